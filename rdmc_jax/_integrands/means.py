"""What a trajectory adds to the mean of an observable, at one time or between two."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core import Batch, Coordinates, Half, LaneFlags, Scalar, hamiltonian_field
from .._sampling import Chunk, Columns, Integrand, Observer, Tally
from .._tracing import TracedFunction, evaluate, over_lanes


class Average(Integrand):
    """f at the trajectory's end."""

    f: TracedFunction

    @property
    def width(self) -> int:
        return Columns.of(self.f.outputs).width

    def observer(self, chunk: Chunk) -> Observer:
        return lambda batch, alive, _: chunk.tally(evaluate(self.f, batch.y), alive)


def products(later: PyTree[Array], first: PyTree[Array]) -> PyTree[Array]:
    """Multiply leaf by leaf, with broadcasting. A lone array goes with every leaf of the other."""
    if jax.tree_util.all_leaves([first]):
        return jax.tree.map(lambda leaf: leaf * first, later)
    if jax.tree_util.all_leaves([later]):
        return jax.tree.map(lambda leaf: later * leaf, first)
    return jax.tree.map(jnp.multiply, later, first)


class Product(Integrand):
    """f at the trajectory's end, times g at its start."""

    f: TracedFunction
    g: TracedFunction

    @property
    def width(self) -> int:
        return Columns.of(jax.eval_shape(products, self.f.outputs, self.g.outputs)).width

    def observer(self, chunk: Chunk) -> Observer:
        first = evaluate(self.g, chunk.start)

        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            return chunk.tally(over_lanes(products)(evaluate(self.f, batch.y), first), alive)

        return observe


class SquaredBracket(Integrand):
    """hbar^2 |{f(x_t), g(x_0)}|^2. The bracket is grad f . M Omega grad g, up to its sign.

    So the one tangent is g's Hamiltonian vector field. A complex g has one for each of its parts.
    """

    f: TracedFunction
    g: TracedFunction
    hbar: Scalar

    @property
    def tangents(self) -> int:
        return 1 + (self.g.outputs.dtype.kind == "c")

    @property
    def width(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.f.outputs))

    def begin(self, chunk: Chunk) -> Batch:
        def parts(p: Half, q: Half) -> Array:
            value = self.g(p, q).reshape(())
            return jnp.stack([value.real, value.imag][: self.tangents])

        by_p, by_q = over_lanes(jax.jacrev(parts, (0, 1)))(*chunk.start)
        return chunk.departure._replace(
            tangents=hamiltonian_field(self.hbar * by_p, self.hbar * by_q)
        )

    def observer(self, chunk: Chunk) -> Observer:
        def squared(parts: Array) -> Array:
            bracket = parts[0] + 1j * parts[1] if self.tangents > 1 else parts[0]
            return bracket.real**2 + bracket.imag**2

        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            def along(tangent: Coordinates) -> PyTree[Array]:
                return jax.jvp(lambda y: evaluate(self.f, y), (batch.y,), (tangent,))[1]

            return chunk.tally(
                jax.tree.map(squared, jax.vmap(along)(cast(Coordinates, batch.tangents))), alive
            )

        return observe
