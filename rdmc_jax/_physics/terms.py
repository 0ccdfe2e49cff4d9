"""Hamilton's equations for a batch, and the terms of a Hamiltonian that have an exact flow."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, Protocol, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._capture import TracedFunction, at_time, fields, powers, separates, values
from .._core import (
    Batch,
    Coordinates,
    Half,
    Lanes,
    PhaseFunction,
    Scalar,
    add_scaled,
    hamiltonian_field,
    turning,
    without_spins,
)
from .accrual import accrued, accruing

# Gauss and Legendre's rule on [0, 1], whose order is that of the finest splitting.
NODES, WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


def rates(H: TracedFunction, batch: Batch, accrual: TracedFunction | None = None) -> Batch:
    """The rate of change of everything in the batch."""
    if batch.tangents is not None:
        found = pushed(partial(rates, H, accrual=accrual), batch._replace(action=None))
        return found._replace(action=batch.action and _lagrangian(H, batch, found.y))
    t, work = batch.reading, None
    if batch.work is not None:  # The work only checks the steps, so it needs no derivative.
        work = unless_held(batch, powers(*lax.stop_gradient((H, batch.y, t))))
    window, steps = jax.tree.map(jnp.zeros_like, (batch.window, batch.steps))
    found = Batch(fields(H, batch.y, t), jax.tree.map(jnp.ones_like, t), window, work, steps)
    return found._replace(integrals=accruing(accrual, batch))


def generated(gradient: Coordinates, batch: Batch, spins: int) -> Batch:
    """The motion of the points and of any Bloch vectors, under a function with this gradient."""
    bloch = batch.bloch and turning(without_spins(gradient, spins)[1], batch.bloch)
    return Batch(hamiltonian_field(*gradient, at=batch.y, spins=spins), bloch=bloch)


def unless_held(batch: Batch, work: Lanes) -> Lanes:
    """Return the work, or 0 where a window of no width holds H still."""
    return work if batch.window is None else jnp.where(batch.window[0] == batch.window[1], 0, work)


def power_of(
    energy: Callable[[PyTree[Array], Scalar], Scalar], held: PyTree[Array], t: Array
) -> Lanes:
    """How fast the time alone changes an energy of `held`, whose lanes are its last axis."""

    def rate(own: PyTree[Array], t: Scalar) -> Scalar:
        return jax.jvp(partial(energy, own), (t,), (jnp.ones_like(t),))[1]

    rates = jax.vmap(rate, (-1, lane_axis(t)))(*lax.stop_gradient((held, t)))
    # The root of a drive that is still 0 has the slope 0 times infinity.
    return jnp.where(jnp.isnan(rates), 0, rates)


def lane_axis(clock: Array | None) -> int | None:
    """The axis of a time or a duration to map over, unless the lanes share it."""
    return 0 if clock is not None and clock.ndim else None


def held_at(function: PhaseFunction, t: Scalar | None) -> PhaseFunction:
    """Hold a term's function at t. One that is captured stays in real arithmetic."""
    return function.at(t) if isinstance(function, TracedFunction) else at_time(function, t)


def _lagrangian(H: TracedFunction, batch: Batch, velocity: Coordinates) -> tuple[Lanes, Lanes]:
    """If H separates, the first part reads only q and t, and the second only p."""
    y, t = batch.y, batch.reading

    def times_p(vector: Coordinates) -> Lanes:
        if not y.in_rows:
            return jnp.sum(y.p * vector.q, 0)
        first, *rest = (p * each for p, each in zip(y.p, vector.q, strict=True))
        return sum(rest, first)

    if not separates(H):
        return -values(H, y, t), times_p(velocity)
    at_rest = y._replace(p=jax.tree.map(jnp.zeros_like, y.p))
    return -values(H, at_rest, t), (times_p(velocity) - times_p(fields(H, at_rest, t))) / 2


def pushed(move: Callable[[Batch], Batch], batch: Batch) -> Batch:
    """Apply a map that knows nothing of tangents, and push them through its derivative."""

    def of_points(y: Coordinates) -> tuple[Coordinates, Batch]:
        moved = move(batch._replace(y=y, tangents=None))
        return moved.y, moved

    def along(tangent: Coordinates) -> tuple[Batch, Coordinates]:
        _, image, moved = jax.jvp(of_points, (batch.y,), (tangent,), has_aux=True)
        return moved, image

    moved, tangents = jax.vmap(along, out_axes=(None, 0))(cast(Coordinates, batch.tangents))
    return moved._replace(tangents=tangents)


class Layout(eqx.Module):
    """The form in which a splitting keeps the points between its stages. This is the plain one."""

    def packed(self, y: Coordinates) -> PyTree[Array]:
        return y

    def unpacked(self, packed: PyTree[Array]) -> Coordinates:
        return packed


class Term(eqx.Module):
    """A part of a Hamiltonian whose flow is known exactly.

    A new term defines `energy` and `flow`, and sets `is_timed` if they read t. Drives, losses,
    tangents and gradients then work with it. One that has a faster way to move a whole batch
    defines `advanced` in place of `flow`.
    """

    @property
    def is_timed(self) -> bool:
        return False

    @property
    def layout(self) -> Layout | None:
        """The form that this term wants the points in, if it minds."""
        return self if isinstance(self, Layout) else None

    @abc.abstractmethod
    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar: ...

    def flow(self, p: Half, q: Half, t: Scalar | None, duration: Scalar) -> tuple[Half, Half]:
        """Move one point by this term alone for `duration`, while the time is held at t."""
        raise NotImplementedError

    def captured(self, dof: int) -> "Term":
        """Capture any Python function that the term holds, so that it can go through jit."""
        return self

    def propagators(self, durations: Float[Array, "stages ..."]) -> PyTree[Array]:
        """Work out what `advanced` needs for each of these durations, once before any loop."""
        return durations

    def advanced(self, batch: Batch, propagator: PyTree[Array], layout: Layout) -> Batch:
        """Move a batch whose points are packed in `layout`, and add up the work that is done."""

        def on_lanes(function: Callable[..., PyTree[Array]]) -> PyTree[Array]:
            clock = batch.reading, propagator
            axes = map(lane_axis, clock)
            return jax.vmap(function, (-1, -1, *axes), -1)(*layout.unpacked(batch.y), *clock)

        moved = batch._replace(y=layout.packed(Coordinates(*on_lanes(self.flow))))
        if batch.work is None or not self.is_timed:
            return moved
        return moved._replace(work=batch.work + unless_held(batch, on_lanes(self._work)))

    def _work(self, p: Half, q: Half, t: Scalar, duration: Scalar) -> Scalar:
        """The integral of the energy's derivative in time along the flow, by quadrature."""

        def power(share: Scalar) -> Scalar:
            return jax.grad(self.energy, 2)(*self.flow(p, q, t, share * duration), t)

        return duration * (WEIGHTS @ jax.vmap(power)(jnp.asarray(NODES, float)))


class _Later(Term):
    """A term whose time is `start` ahead of the batch's clock."""

    term: Term
    start: Scalar

    @property
    def is_timed(self) -> bool:
        return True

    @property
    def layout(self) -> Layout | None:
        return self.term.layout

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return self.term.energy(p, q, self.start + cast(Array, t))

    def propagators(self, durations: Float[Array, "stages ..."]) -> PyTree[Array]:
        return self.term.propagators(durations)

    def advanced(self, batch: Batch, propagator: PyTree[Array], layout: Layout) -> Batch:
        t, window = jax.tree.map(lambda time: time + self.start, (batch.t, batch.window))
        moved = self.term.advanced(batch._replace(t=t, window=window), propagator, layout)
        return moved._replace(t=batch.t, window=batch.window)


def as_pair(batch: Batch) -> list[PyTree[Array]]:
    """Split a batch into what a kick changes and what a drift changes, such as work and time."""
    none = None, None
    pairs = batch.y, (batch.work, batch.t), batch.tangents or none, batch.action or none
    return list(zip(*pairs, (batch.integrals, None), strict=True))


def from_pair(model: Batch, pair: Sequence[PyTree[Array]]) -> Batch:
    y, (work, t), tangents, action, (integrals, _) = zip(*pair, strict=True)
    return model._replace(
        y=Coordinates(*y),
        t=t,
        work=work,
        tangents=model.tangents and Coordinates(*tangents),
        action=model.action and action,
        integrals=integrals,
    )


def half_rate(
    H: TracedFunction, batch: Batch, half: int, accrual: TracedFunction | None = None
) -> PyTree[Array]:
    """The rate of one half of the pair. H separates, so that half itself is not read."""
    pair = as_pair(batch)
    pair[half] = jax.tree.map(jnp.zeros_like, pair[half])
    return as_pair(rates(H, from_pair(batch, pair), accrual))[half]


class Kick(Term):
    """The potential of H = T(p) + V(q, t), which changes p. It moves tangents and action too.

    It makes the integral of any `accrual`, which must not read p.
    """

    half: ClassVar[int] = 0
    H: TracedFunction
    accrual: TracedFunction | None = None

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return self.H.at(0.0 if t is None else t)(0 * p, q)

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        pair = as_pair(batch)
        rate = half_rate(self.H, batch, self.half, self.accrual)
        pair[self.half] = add_scaled(pair[self.half], propagator, rate)
        return from_pair(batch, pair)._replace(t=batch.t)


class Drift(Kick):
    """The kinetic energy of H = T(p) + V(q, t), which changes q."""

    half: ClassVar[int] = 1

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return self.H.at(0.0)(p, q) - self.H.at(0.0)(0 * p, q)


class Accrual(Term):
    """A term that moves nothing, and adds to the integrals. A splitting keeps its order with it."""

    g: TracedFunction

    @property
    def is_timed(self) -> bool:
        return self.g.is_timed

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return jnp.zeros(())

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        plain = batch._replace(y=layout.unpacked(batch.y))
        return accrued(self.g, plain, propagator)._replace(y=batch.y)


class RangeCheck(eqx.Module):
    """Looks at the pilot trajectories for signs that a model is outside its range of validity."""

    @abc.abstractmethod
    def readings(self, y: Coordinates) -> Float[Array, "readings lanes"]: ...

    @abc.abstractmethod
    def report(self, readings: Float[Array, "snapshots readings lanes"], inflation: float) -> None:
        """Warn of what the readings show. The pilots' variance is `inflation` times the state's."""


class Split(eqx.Module):
    """The terms that a model's Hamiltonian is the sum of.

    Attributes:
        terms: in the order of a splitting. The last takes the fewest stages, so it should be the
            costliest.
        check: of the model's range of validity, if it has one.
        tightest: the tolerance below which a general solver of higher order is faster.
    """

    terms: tuple[Term, ...]
    check: RangeCheck | None = None
    tightest: float = eqx.field(static=True, default=0.0)

    def captured(self, dof: int) -> "Split":
        return dataclasses.replace(self, terms=tuple(term.captured(dof) for term in self.terms))

    @property
    def bare_terms(self) -> tuple[Term, ...]:
        """The terms, without any start that their clocks are ahead by."""
        return tuple(term.term if isinstance(term, _Later) else term for term in self.terms)

    def with_each(self, change: Callable[[Term], Term]) -> "Split":
        both = zip(self.terms, map(change, self.bare_terms), strict=True)
        terms = (_Later(new, old.start) if isinstance(old, _Later) else new for old, new in both)
        return dataclasses.replace(self, terms=tuple(terms))

    def starting_at(self, start: Scalar) -> "Split":
        terms = (_Later(term, start) if term.is_timed else term for term in self.terms)
        return dataclasses.replace(self, terms=tuple(terms))


@runtime_checkable
class Splits(Protocol):
    """A model that may know its own terms."""

    def split_form(self) -> Split | None: ...


class _Sum(eqx.Module):
    terms: tuple[Term, ...]

    def __call__(self, p: Half, q: Half) -> Scalar:
        return self.at(p, q, None)

    def at(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return sum((term.energy(p, q, t) for term in self.terms), jnp.zeros(()))

    def split_form(self) -> Split:
        return Split(self.terms)


class _TimedSum(_Sum):
    def __call__(self, p: Half, q: Half, t: Scalar) -> Scalar:  # type: ignore[override]
        return self.at(p, q, t)


def sum_of(*terms: Term) -> _Sum:
    """The Hamiltonian that is the sum of these terms, and is stepped by their exact flows."""
    return (_TimedSum if any(term.is_timed for term in terms) else _Sum)(terms)
