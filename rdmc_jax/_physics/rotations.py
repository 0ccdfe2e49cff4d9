"""The terms of spins: one that holds a single component turns each spin about that axis.

The component does not change, so neither do the angles, and the flow is exact. It keeps the length
of every spin. `split_by_axis` finds these terms in a user's own function.
"""

import abc
import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._capture import (
    TracedFunction,
    compiled,
    has_fixed_curvature,
    largest_array,
    products_between,
)
from .._core import Batch, Components, Coordinates, Half, Scalar, cos_sin, with_spins, without_spins
from .terms import Layout, Split, Term, lane_axis, power_of, unless_held

Component = Float[Array, " N"]


class Rotation(Term, Layout):
    """An energy of one component of the spins. Its layout has an array for each component.

    Attributes:
        is_linear: whether the energy is only a field, so that the lanes share their angles.
    """

    axis: int = eqx.field(static=True)
    is_linear: bool = eqx.field(static=True)

    @abc.abstractmethod
    def of_component(self, component: Component, t: Scalar | None) -> Scalar: ...

    def rates(self, component: Component, t: Scalar | None) -> Component:
        """The angular velocity of each spin."""
        return jax.grad(self.of_component)(component, t)

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return self.of_component(self.packed(Coordinates(p, q))[self.axis], t)

    def packed(self, y: Coordinates) -> Components:
        return without_spins(y, len(y.q) // 2)[1]

    def unpacked(self, packed: Components) -> Coordinates:
        return with_spins(None, packed)

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        s, t = cast(Components, batch.y), batch.reading if self.is_timed else None
        at = along = s[self.axis]
        if self.is_linear:
            at = jnp.zeros((len(along), 1 if t is None else t.size), along.dtype)
        rates = jax.vmap(self.rates, (1, lane_axis(t)), 1)(at, t)
        turned = partial(self._turned, *cos_sin(rates * propagator))
        moved = batch._replace(y=turned(s), bloch=batch.bloch and turned(batch.bloch))  # type: ignore[arg-type]
        if batch.work is None or t is None:
            return moved
        work = propagator * power_of(lax.stop_gradient(self).of_component, along, t)
        return moved._replace(work=batch.work + unless_held(batch, work))

    def _turned(self, cos: Array, sin: Array, vectors: Components) -> Components:
        s, first, second = list(vectors), (self.axis + 1) % 3, (self.axis + 2) % 3
        s[first], s[second] = cos * s[first] - sin * s[second], sin * s[first] + cos * s[second]
        return s[0], s[1], s[2]


def split_of(rotations: Iterable[Rotation]) -> Split | None:
    """Put the couplings first and last, where a stage takes them once, and mere fields between."""
    terms = sorted(rotations, key=lambda term: term.is_linear)
    terms[1:] = sorted(terms[1:], key=lambda term: not term.is_linear)
    return Split(tuple(terms)) if terms else None


class _AlongAxis(Rotation):
    """A whole Hamiltonian with two components at 0. Only one such term may keep its constant."""

    H: TracedFunction
    has_constant: bool = eqx.field(static=True)
    # The second derivatives, if they are fixed. One product with them is two to ten times faster
    # than the gradient of a function that holds a matrix.
    couplings: Float[Array, "N N"] | None = None

    @property
    def is_timed(self) -> bool:
        return self.H.is_timed

    def of_component(self, component: Component, t: Scalar | None) -> Scalar:
        held, zeros = self.H.at(t), [jnp.zeros_like(component)] * 3
        energy = held(*with_spins(None, [*zeros[: self.axis], component, *zeros][:3]))
        return energy if self.has_constant else energy - held(*with_spins(None, zeros))

    def rates(self, component: Component, t: Scalar | None) -> Component:
        if self.couplings is None:
            return super().rates(component, t)
        return super().rates(jnp.zeros(len(component)), t) + self.couplings @ component


@compiled()
def _couplings_of(term: _AlongAxis) -> Float[Array, "N N"]:
    def row(number: Array) -> Component:
        unit, t = jax.nn.one_hot(number, term.H.spins), jnp.zeros(())
        return jax.jvp(lambda component: term.rates(component, t), (0 * unit,), (unit,))[1]

    return lax.map(row, jnp.arange(term.H.spins), batch_size=8)


def split_by_axis(H: TracedFunction) -> Split | None:
    """Return the rotations of an H of spins alone, if it never multiplies two unlike components."""
    if 2 * H.spins != H.dof:
        return None
    groups = np.repeat(np.eye(3, 4, dtype=bool)[:, [1, 3, 0, 2]], H.spins, 1)
    found = products_between(H, groups)
    if found is None or np.any(found[1] & ~np.eye(3, dtype=bool)):
        return None
    axes, is_coupled = np.flatnonzero(found[0]).tolist(), found[1].diagonal()
    terms = [_AlongAxis(a, not is_coupled[a], H, a == axes[0]) for a in axes]
    if 2 * largest_array(H) < H.spins**2 or not has_fixed_curvature(H):
        return split_of(terms)
    return split_of(
        term if term.is_linear else dataclasses.replace(term, couplings=_couplings_of(term))
        for term in terms
    )
