"""What a trajectory adds to the mean of an observable, at one time or between two."""

from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._capture import TracedFunction, evaluate, known, on_host, over_lanes, with_own_numbers, xp
from .._core import Batch, Coordinates, Half, LaneFlags, Scalar, Times, hamiltonian_field
from .._physics import as_entries
from .integrand import Carry, Chunk, Integrand, Observer, OutputSchedule
from .sums import Columns, Tally

# g's values, and which trajectories had not failed by then.
_AtOrigin = tuple[PyTree[Array], LaneFlags]


class Average(Integrand):
    """f at the trajectory's end."""

    f: TracedFunction

    @property
    def width(self) -> int:
        return Columns.of(self.f.outputs).width

    def observer(self, chunk: Chunk) -> Observer:
        return lambda batch, alive, _: chunk.tally(evaluate(self.f, batch.y), alive)


class AverageOfIntegral(Integrand):
    """The integrals that the trajectory has made, or a function of their real numbers."""

    then: TracedFunction | None
    columns: int = eqx.field(static=True)

    @property
    def width(self) -> int:
        return self.columns

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            if self.then is None:
                return chunk.tally(batch.integrals, alive)
            entries = over_lanes(as_entries)(batch.integrals)
            return chunk.tally(evaluate(self.then, Coordinates(entries, entries)), alive)

        return observe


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


class ProductWithOrigin(Product):
    """f at the trajectory's end, times g where it is at the time `origin`.

    The outputs that come before the origin are visited a second time, once g is known. Both passes
    take the same steps, so an open system's noise is the same too.
    """

    origin: Scalar

    def output_schedule(self, ts: Times, per_time: None) -> OutputSchedule:
        stops = xp.concatenate([on_host(self.origin)[None], on_host(ts)])
        first, places = super().output_schedule(stops, np.arange(len(stops)) == 0)
        count = len(ts) if known(places[0]) is None else int(known(places[0]))
        is_early, again = np.arange(count) < places[0], jax.tree.map(lambda x: x[:count], first)
        again = again._replace(
            duration=xp.where(is_early, again.duration, 0), entry=np.zeros(count, bool)
        )
        both = jax.tree.map(lambda *passes: xp.concatenate(passes), first, again)
        return OutputSchedule(both, places[1:] + len(stops) * (places[1:] < places[0]))

    def initial_carry(self, chunk: Chunk) -> Carry:
        unknown = jax.tree.map(jnp.zeros_like, evaluate(self.g, chunk.start))
        return super().initial_carry(chunk)._replace(memory=(unknown, jnp.zeros(chunk.lanes, bool)))

    def recalled(
        self, memory: _AtOrigin, batch: Batch, alive: LaneFlags, is_origin: Array
    ) -> tuple[_AtOrigin, _AtOrigin]:
        memory = lax.cond(is_origin, lambda: (evaluate(self.g, batch.y), alive), lambda: memory)
        return memory, memory

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, at_origin: _AtOrigin) -> Tally:
            values = over_lanes(products)(evaluate(self.f, batch.y), at_origin[0])
            return chunk.tally(values, alive & at_origin[1])

        return observe


class OrderedProduct(ProductWithOrigin):
    """The same product, plus i hbar / 2 times the Poisson bracket, which stands for the commutator.

    From the origin on, each real number of g has a tangent along the motion that it generates.
    """

    hbar: Scalar

    @property
    def tangents(self) -> int:
        return Columns.of(self.g.outputs).width

    @property
    def width(self) -> int:
        leaves = jax.tree.leaves(jax.eval_shape(products, self.f.outputs, self.g.outputs))
        return 2 * sum(leaf.size for leaf in leaves)

    def begin(self, chunk: Chunk) -> Batch:
        none = jax.tree.map(lambda x: jnp.zeros((self.tangents, *x.shape)), chunk.start)
        return chunk.departure._replace(tangents=none)

    def arrived(self, batch: Batch, is_origin: Array) -> Batch:
        def generated() -> Coordinates:
            return with_own_numbers(type(self)._generated, self, [-1], -1)(batch.y)

        return batch._replace(tangents=lax.cond(is_origin, generated, lambda: batch.tangents))

    def _generated(self, y: Coordinates) -> Coordinates:
        return _generated(self.g, self.hbar, y)

    def _summed(self, changes: Array) -> Array:
        """What the changes of f along all the tangents add to the product."""
        return 0.5j * changes.sum(0)

    def observer(self, chunk: Chunk) -> Observer:
        columns = Columns.of(self.g.outputs)
        units = columns.values(
            jnp.tile(jnp.eye(columns.width), (self.tangents // columns.width, 1))
        )

        def observe(batch: Batch, alive: LaneFlags, at_origin: _AtOrigin) -> Tally:
            def bracket(tangent: Coordinates, unit: PyTree[Array]) -> PyTree[Array]:
                change = jax.jvp(partial(evaluate, self.f), (batch.y,), (tangent,))[1]
                return over_lanes(partial(products, first=unit))(change)

            values = jax.tree.map(
                lambda product, brackets: product + self._summed(brackets),
                over_lanes(products)(evaluate(self.f, batch.y), at_origin[0]),
                jax.vmap(bracket)(cast(Coordinates, batch.tangents), units),
            )
            return chunk.tally(values, alive & at_origin[1])

        return observe


class SolvedProduct(OrderedProduct):
    """The product for spins that are solved exactly, whose one trajectory is their state rho.

    Each number of g has a second tangent, along {g - <g>, rho} / 2. That gives the symmetrised
    covariance, which otherwise comes from the scatter of the trajectories.
    """

    is_ordered: bool = eqx.field(static=True)

    @property
    def tangents(self) -> int:
        return (1 + self.is_ordered) * super().tangents

    @property
    def width(self) -> int:
        return super().width if self.is_ordered else Product(self.f, self.g).width

    def begin(self, chunk: Chunk) -> Batch:
        """The times before the start set out with the tangents of an origin there."""
        return self.arrived(super().begin(chunk), jnp.asarray(True))

    def _generated(self, y: Coordinates) -> Coordinates:
        turning = super()._generated(y)  # It is -i g times each ket.
        means = -turning.p @ y.q

        def symmetrised(rates: Array, ket: Array) -> Array:
            real, imag = jnp.split(rates, 2, 1)
            own = (jnp.concatenate([-imag, real], 1) - means[:, None] * ket) / 2
            return jnp.concatenate([own, rates]) if self.is_ordered else own

        return jax.tree.map(symmetrised, turning, y)

    def _summed(self, changes: Array) -> Array:
        if not self.is_ordered:
            return changes.sum(0)
        symmetrised, brackets = jnp.split(changes, 2)
        return symmetrised.sum(0) + super()._summed(brackets)


def _generated(g: TracedFunction, hbar: Scalar, y: Coordinates) -> Coordinates:
    """hbar times the Hamiltonian vector field of each real number of g, at one point."""

    def parts(p: Half, q: Half) -> Array:
        leaves = (
            (x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in jax.tree.leaves(g(p, q))
        )
        return hbar * jnp.concatenate([part.ravel() for own in leaves for part in own])

    by = jax.jacrev(parts, (0, 1))(*y)
    return jax.vmap(lambda p, q: hamiltonian_field(p, q, at=y, spins=g.spins))(*by)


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
        batch = chunk.departure
        if chunk.dynamics.system.kicks:  # g is measured after any that come at the start.
            batch = chunk.dynamics.flow.advance(batch, jnp.zeros(()))
        generated = with_own_numbers(_generated, self.g, [None, -1], -1)
        return batch._replace(tangents=generated(self.hbar, batch.y))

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
