"""What a trajectory contributes to an expectation value (the paper's `int3`)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._carriage import Carriage, arc
from ._constants import Constants
from ._ensemble import Chunk, Contribution, Health
from ._flow import as_points, over_lanes
from ._functions import Captured
from ._sums import Tally
from ._symplectic import joined
from ._types import Point, State

TERMS = ("f_j", "mean_shift", "mean_square", "variance")


class Average(Contribution):
    """f at the trajectory's end."""

    f: Captured

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        return chunk.follow(lambda y, alive, _: chunk.tally(over_lanes(self.f)(*y), alive))


class CorrectedAverage(Contribution):
    """f, with its first and second derivatives along G averaged over the integrated variables."""

    f: Captured
    constants: Constants
    carriage: Carriage
    # With a constant Hessian, the part that `rest` adds is the same for every trajectory.
    quadratic: bool = eqx.field(static=True)
    separate_terms: bool = eqx.field(static=True)

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        def observe(y: State, alive: Array, entry: Any) -> Tally:
            carriage, shared = entry
            terms = over_lanes(lambda x, normals: self._terms(carriage, shared, x, normals))
            return chunk.tally(terms(as_points(y), chunk.normals), alive)

        shared = None
        if self.quadratic:
            origin = jnp.zeros(self.carriage.rest.shape[1])
            shared = jax.lax.map(lambda rest: self._straight(rest, origin), self.carriage.rest)
        return chunk.follow(observe, (self.carriage, shared))

    def _straight(self, rest: Array, x: Point) -> Any:
        f = joined(self.f)
        each = jax.vmap(lambda column: _twice(f, lambda _: column)(x), 1)(rest)
        return jax.tree.map(lambda leaf: leaf.sum(0), each)

    def _terms(self, carriage: Carriage, shared: Any, x: Point, normals: Array) -> Any:
        f = joined(self.f)
        seconds = [self._straight(carriage.rest, x) if shared is None else shared]
        for along, beside in zip(carriage.along.T, carriage.beside.T, strict=True):
            seconds.append(_twice(f, arc(self.constants, along, beside))(x))
        value, variance = f(x), jax.tree.map(lambda *parts: sum(parts) / 2, *seconds)
        if carriage.mean_along is None or carriage.mean_beside is None:
            shift = square = jax.tree.map(jnp.zeros_like, value)
        else:
            field = arc(
                self.constants, carriage.mean_along @ normals, carriage.mean_beside @ normals
            )
            shift = _once(f, field)(x)
            square = jax.tree.map(lambda leaf: leaf / 2, _twice(f, field)(x))
        terms = (value, shift, square, variance)
        if self.separate_terms:
            return dict(zip(TERMS, terms, strict=True))
        return jax.tree.map(lambda *parts: sum(parts), *terms)


def _once(f: Callable[[Point], Any], field: Callable[[Point], Point]) -> Callable[[Point], Any]:
    """The derivative of f along a vector field."""
    return lambda x: jax.jvp(f, (x,), (field(x),))[1]


def _twice(f: Callable[[Point], Any], field: Callable[[Point], Point]) -> Callable[[Point], Any]:
    return _once(_once(f, field), field)
