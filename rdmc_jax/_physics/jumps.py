"""Jump operators: how users give them, and what they do to a trajectory.

Linear loss and gain only damp and shake each coordinate by itself. They are recognised, since their
part of a step can then be taken exactly.
"""

from collections.abc import Iterable
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    capture,
    capture_composed,
    degree,
    entries_read,
    evaluate,
    on_host_if_short,
    possibly,
    require_gradient,
    with_typical_numbers,
    without_gradient,
)
from .._core import (
    Batch,
    Coordinates,
    Count,
    Flag,
    PhaseFunction,
    PhaseSpace,
    Scalar,
    as_coordinates,
    as_points,
    hamiltonian_field,
    safe_root,
)
from .disorder import example_of, through_disorder
from .local_bath import Bath, SpinBath
from .local_jumps import generator_of_all, parted
from .lone_spins import warn_of_few_spins
from .sequences import Sequence
from .terms import generated

_NUMBERS_AT_ONCE = 2**16


class Lindblad(eqx.Module):
    """An open system. Make one with `lindblad`."""

    H: PhaseFunction
    jumps: tuple[PhaseFunction | SpinBath, ...]

    # What a call that needs a closed system says of it.
    refusal: ClassVar[str] = (
        "an open system, whose trajectories are random. Pass its .H, or draw some with rd.ensemble"
    )

    @property
    def parts(self) -> tuple[PhaseFunction, ...]:
        return self.H, *filter(callable, self.jumps)  # type: ignore[return-value]


def has_jumps(H: object) -> bool:
    """Whether the user's system is open, or has an open stage."""
    H = example_of(H)
    return isinstance(H, Lindblad) or (isinstance(H, Sequence) and any(map(has_jumps, H.systems)))


@through_disorder
def lindblad(
    H: PhaseFunction | Lindblad | Sequence,
    jumps: PhaseFunction | SpinBath | Iterable[PhaseFunction | SpinBath],
) -> Lindblad | Sequence:
    """Make an open system, which follows the master equation

        d rho/dt = -(i/hbar) [H, rho] + sum_k (L_k rho L_k^+ - {L_k^+ L_k, rho} / 2).

    With real Wiener processes W and V, each trajectory follows, in Stratonovich's sense,

        dx = Omega grad H dt + hbar Omega sum_k [grad Re L_k (Im L_k dt + dW_k)
                                                 + grad Im L_k (-Re L_k dt + dV_k)].

    That is exact for linear jumps and a quadratic H. Otherwise it needs well-filled modes, or jumps
    that many spins share. Whatever damps one spin 1/2 by itself is found, however it is written,
    and is treated as `spin_bath` is.

    Args:
        H: the Hamiltonian. If it is a sequence, every stage gets the jumps.
        jumps: a function of the point that returns the complex Weyl symbols of all the L_k, with
            the roots of their rates, as an array or a pytree. It may take a time `t`. It may also
            be a `spin_bath`, or a list of these and of such functions.

    Returns:
        A system that stands where H does, in the estimators and in `ensemble`.

    Example:
        >>> loss = lambda p, q: 0.5**0.5 * rd.observables.mean_field(p, q)  # L = sqrt(0.5) a
        >>> cavity = rd.lindblad(rd.models.harmonic(), loss)
    """
    given = tuple(jumps) if isinstance(jumps, list | tuple) else (jumps,)
    rule = "be a function of (p, q) that returns the jump operators' symbols, or a list of such"
    suits = all(callable(each) or isinstance(each, SpinBath) for each in given)
    checks.require(given and suits, "jumps", rule, jumps)
    if isinstance(H, Sequence):
        return H.with_each_system(partial(lindblad, jumps=given))  # type: ignore[arg-type]
    if isinstance(H, Lindblad):
        return Lindblad(H.H, H.jumps + given)  # type: ignore[operator]
    checks.require(callable(H), "H", "be a function of (p, q)", H)
    return Lindblad(H, given)  # type: ignore[arg-type]


class Parts(NamedTuple):
    """The two parts of each jump operator's symbol, or the two noises that go with it."""

    real: Float[Array, "*leading jumps"]
    imag: Float[Array, "*leading jumps"]


def _move(
    jumps: TracedFunction, hbar: Scalar, batch: Batch, duration: ArrayLike, increments: Parts
) -> Batch:
    """Return the drift plus the push of the noise, which one pullback gives together."""
    L, pull = jax.vjp(lambda y: evaluate(jumps, y, batch.reading), batch.y)
    (by,) = pull(Parts(L.imag * duration + increments.real, increments.imag - L.real * duration))
    return generated(Coordinates(hbar * by.p, hbar * by.q), batch, jumps.spins)


class Damping(NamedTuple):
    """dx = -rate x dt + sqrt(diffusion) dW for each coordinate. Both have a last axis of 1."""

    rate: Coordinates
    diffusion: Coordinates

    def decay(self, duration: Array) -> Coordinates:
        return jax.tree.map(lambda rate: jnp.exp(-rate * duration), self.rate)

    def kicks(self, h: Array) -> Coordinates:
        """The size of two normal kicks, before and after the decay, that make a step exact."""

        def size(rate: Array, diffusion: Array) -> Array:
            is_slow = jnp.abs(x := rate * h) < 1e-4
            share = jnp.where(is_slow, 1 - x * x / 3, jnp.tanh(x) / jnp.where(is_slow, 1, x))
            return safe_root(diffusion * h / 2 * share)

        return jax.tree.map(size, self.rate, self.diffusion)


def has_additive_noise(jumps: TracedFunction) -> bool:
    """Whether the noise is the same at every point. The spins' bracket makes theirs vary."""
    return degree(jumps) <= 1 and not jumps.spins


def _damping_of(jumps: TracedFunction, hbar: Scalar) -> Damping | None:
    """Return the jumps as a `Damping`, if they only damp and shake each coordinate by itself.

    A traced number is tried at a typical value as well as at its own. One that is 0 may couple two
    modes in the gradient, though it does not in the value.
    """
    if jumps.is_timed or not has_additive_noise(jumps):
        return None
    if (typical := with_typical_numbers(jumps)) is None:
        return None
    if not _only_damps(typical):
        return None
    fits = typical is jumps or _only_damps(without_gradient(jumps))
    if not possibly(fits):
        return None
    return _read_off(jumps, hbar, fits)


def _images(
    jumps: TracedFunction, hbar: Scalar, y: Coordinates
) -> tuple[Damping, tuple[Parts, Parts]]:
    """The matrices of the loss and of the diffusion applied to y, and what each pulls back."""
    # The noise pushes by B dW. Its transpose reads the jumps' slopes along Omega^T y.
    L, slopes = jax.jvp(
        partial(evaluate, jumps), (y,), (hamiltonian_field(-hbar * y.p, -hbar * y.q),)
    )
    drift = _move(jumps, hbar, Batch(y), -1.0, jax.tree.map(jnp.zeros_like, slopes)).y
    return Damping(drift, _move(jumps, hbar, Batch(y), 0.0, Parts(*slopes)).y), (L, slopes)


@on_host_if_short
def _read_off(jumps: TracedFunction, hbar: Scalar, fits: Flag | bool) -> Damping:
    """Read off the damping, or NaN unless it `fits`. p and q are read apart, as one may hide."""
    apart = as_coordinates(jnp.repeat(jnp.eye(2), jumps.dof, 0))
    poison = jnp.where(fits, 1, jnp.nan)
    both = _images(jumps, hbar, apart)[0]
    return Damping(*(Coordinates(poison * each.p[:, :1], poison * each.q[:, 1:]) for each in both))


@on_host_if_short
def _only_damps(jumps: TracedFunction) -> Flag:
    """Whether a coordinate that is 0 feels no drift, and shares no noise, whatever the others are.

    Each probe fills some coordinates and leaves the rest at 0. Between them they part every pair.
    What reaches an empty coordinate is judged against the terms that add up to it, which have its
    own units. So no scale enters.
    """
    dof, one = jumps.dof, jnp.ones(())
    bits = (dof - 1).bit_length() + 1
    labels = np.r_[np.arange(dof), np.arange(dof) + 2 ** (bits - 1)]
    rng = np.random.default_rng(1)
    values = rng.uniform(0.5, 1, len(labels))
    signs = rng.normal(size=(3, 2, jumps.outputs.real.size, 1))

    def stays_empty(probe: Count) -> Flag:
        # The last probe is empty throughout, and finds a constant term.
        is_filled = ((labels >> (probe // 2)) % 2 == probe % 2) & (probe < 2 * bits)
        y, is_empty = (as_coordinates(each[:, None]) for each in (values * is_filled, ~is_filled))

        def is_rounding(image: Coordinates, pulled: Parts) -> Flag:
            size = jnp.hypot(*pulled)
            terms = jax.vmap(lambda r: _move(jumps, one, Batch(y), 0.0, Parts(*(r * size))).y)(
                signs
            )
            slack = 1e3 * jnp.finfo(one.dtype).eps * jnp.abs(as_points(terms)).sum(0)
            return jnp.all((jnp.abs(as_points(image)) <= slack) | ~as_points(is_empty))

        return jnp.stack(list(map(is_rounding, *_images(jumps, one, y)))).all()

    at_once = max(_NUMBERS_AT_ONCE // dof, 1)
    return lax.map(stays_empty, jnp.arange(2 * bits + 1), batch_size=at_once).all()


class Jumps(NamedTuple):
    """The jump operators of a system, captured.

    Attributes:
        symbols: returns the `Parts` of all their Weyl symbols.
        damping: all that they do, if they are so simple.
        bath: that of any spins. It may have no channels.
    """

    symbols: TracedFunction
    hbar: Scalar
    damping: Damping | None
    bath: Bath | None = None

    @classmethod
    def of(
        cls, given: tuple[PhaseFunction | SpinBath, ...], space: PhaseSpace, hbar: Scalar
    ) -> "Jumps":
        baths = [each for each in given if isinstance(each, SpinBath)]
        functions = [each for each in given if callable(each)]
        written = [capture("jumps", function, space, may_be_timed=True) for function in functions]
        sizes = [leaf.size for function in written for leaf in jax.tree.leaves(function.outputs)]
        checks.require(sum(sizes) or not functions, "jumps", "return at least one number", given[0])
        parts = [parted(function, space) for function in written]
        generators = [part.generator for part in parts if part.generator]
        bath = Bath.of(baths, generators, space) if baths or space.spins else None
        each = [part.rest for part in parts if part.rest]
        each += [capture("decay", own.shared, space) for own in baths if own.shared]
        symbols = capture_composed("jumps", _as_parts, each or [capture("jumps", no_jumps, space)])
        require_gradient("jumps", symbols)
        if bath and 0.5 in space.spins:
            warn_of_few_spins(each, bath, space)
        return cls(symbols, hbar, _damping_of(symbols, hbar), bath)

    def with_all_in_bath(self, space: PhaseSpace) -> "Jumps":
        """Move the remaining jumps into the bath, if each acts on one spin 1/2."""
        rows = capture_composed("jumps", lambda parts: lax.complex(*parts), self.symbols)
        if self.bath is None or (generator := generator_of_all(rows, space)) is None:
            return self
        none = capture_composed("jumps", _as_parts, [capture("jumps", no_jumps, space)])
        return Jumps(none, self.hbar, None, self.bath.with_generator(generator))

    @property
    def functions(self) -> dict[str, TracedFunction]:
        both = {"jumps": self.symbols} | ({"spin_bath": self.bath.rates} if self.bath else {})
        return {
            name: function
            for name, function in both.items()
            if jax.tree.leaves(function.outputs)[0].size
        }

    @property
    def reach_modes(self) -> bool:
        is_mode = np.tile(
            np.arange(self.symbols.dof) < self.symbols.dof - 2 * self.symbols.spins, 2
        )
        return (read := entries_read(self.symbols, is_mode[None])) is None or bool(read.any())

    def at(self, batch: Batch) -> Parts:
        return evaluate(self.symbols, batch.y, batch.reading)

    def drift(self, batch: Batch, L: Parts) -> Coordinates:
        """The drift, with these values for the symbols where they are not differentiated."""
        return self.move(batch, 0.0, Parts(L.imag, -L.real)).y

    def move(self, batch: Batch, duration: ArrayLike, increments: Parts) -> Batch:
        """The drift over `duration`, plus the push of these Wiener increments."""
        return _move(self.symbols, self.hbar, batch, duration, increments)


def no_jumps(*point: Array) -> Array:
    return jnp.zeros(1, complex)


def _as_parts(symbols: PyTree[Array]) -> Parts:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(symbols)]
    return Parts(
        *(jnp.concatenate([part(leaf) for leaf in leaves]) for part in (jnp.real, jnp.imag))
    )
