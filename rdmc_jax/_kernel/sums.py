"""Running sums over trajectories, each lane's weight in them, and the errors that they give.

The sums are kept as a table, with a column for each real number that is observed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._capture import xp
from .._core import AnyArray, Flag, LaneFlags, Lanes, Table

FEW_FAILED, NO_POINT = 8, 2**31 - 1
_MOST_ROUNDS_TO_ADD = 16
_Rows = Float[Array, "rows lanes"]
_Factors = Float[Array, "columns lanes"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Columns:
    """Lays a pytree of real or complex arrays out as one row of real columns, and back."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[bool, ...]

    @classmethod
    def of(cls, example: PyTree[jax.ShapeDtypeStruct]) -> "Columns":
        leaves, tree = jax.tree.flatten(example)
        kinds = tuple(np.dtype(leaf.dtype).kind == "c" for leaf in leaves)
        return cls(tree, tuple(tuple(leaf.shape) for leaf in leaves), kinds)

    @property
    def width(self) -> int:
        return sum(map(self._leaf_width, self.shapes, self.complex_leaves))

    @staticmethod
    def _leaf_width(shape: tuple[int, ...], is_complex: bool) -> int:
        return math.prod(shape) * (1 + is_complex)

    @property
    def spans(self) -> list[slice]:
        """The columns of each leaf."""
        ends = accumulate(map(self._leaf_width, self.shapes, self.complex_leaves), initial=0)
        return [slice(*both) for both in pairwise(ends)]

    def parts(self, table: Table) -> list[AnyArray]:
        """Each leaf's columns, with shape (1 or 2, times, *leaf shape): real, then imaginary."""
        leaves = zip(self.spans, self.shapes, self.complex_leaves, strict=True)
        return [
            table[:, span].reshape(len(table), 1 + is_complex, *shape).swapaxes(0, 1)
            for span, shape, is_complex in leaves
        ]

    def values(self, table: Table) -> PyTree[Array]:
        """The pytree that a (times, columns) table stands for."""
        parts = self.parts(table)
        return self.tree.unflatten([x[0] + 1j * x[1] if len(x) == 2 else x[0] for x in parts])

    def by_replicate(self, tables: Float[AnyArray, "times replicates columns"]) -> PyTree[Array]:
        """Rebuild the pytree, with the replicates as each leaf's second axis."""
        flat = self.values(tables.reshape(-1, tables.shape[-1]))
        return jax.tree.map(lambda leaf: leaf.reshape(*tables.shape[:2], *leaf.shape[1:]), flat)

    def row(self, sizes: PyTree[Array]) -> Float[np.ndarray, " columns"]:
        """Lay out real sizes, one for each number, as the columns are laid out."""
        pairs = zip(jax.tree.leaves(sizes), self.complex_leaves, strict=True)
        return np.concatenate(
            [np.tile(np.ravel(leaf), 1 + is_complex) for leaf, is_complex in pairs]
        )

    def largest_in_each(self, sizes: Float[AnyArray, " columns"]) -> Float[AnyArray, " columns"]:
        """Give each number the size of its whole array, since it may be 0 but for rounding."""
        return xp.concatenate(
            [0 * sizes[own] + xp.max(sizes[own], initial=0) for own in self.spans]
        )

    def errors(self, variances: Table) -> PyTree[Array]:
        """Standard errors. That of a complex number is real: the root of the summed variances."""
        return self.tree.unflatten([_root(part.sum(0)) for part in self.parts(variances)])


def _root(variance: AnyArray) -> AnyArray:
    zero = variance == 0  # The root's slope is infinite there.
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))


class Tally(NamedTuple):
    """Weighted sums at one output time, or at all with time first."""

    total: Float[AnyArray, "*times replicates columns"]
    weight: Float[AnyArray, "*times replicates"]
    # The sum of squares about the mean. It is empty unless all the points are independent.
    scatter: Float[AnyArray, "*times columns_or_0"]


def ratio(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """Divide, but return `top` itself where `bottom` is 0."""
    return top / xp.where(bottom == 0, 1, bottom)


class Sums(NamedTuple):
    """The running sums, which are all that is kept of the trajectories run so far."""

    tally: Tally
    energy_drift: Float[AnyArray, ""]
    failed: Int[AnyArray, ""]
    samples: Int[AnyArray, ""]
    # The numbers of the first few that failed, padded with NO_POINT. Files do not keep them.
    first_failed: Int[AnyArray, " few"] = np.full(FEW_FAILED, NO_POINT)

    def joined(self, other: "Sums") -> "Sums":
        a, b = self.tally, other.tally
        scatter = a.scatter
        if scatter.size:  # Chan's update does not cancel, as a sum of squares would.
            n, m = a.weight.sum(1, keepdims=True), b.weight.sum(1, keepdims=True)
            gap = ratio(a.total.sum(1), n) - ratio(b.total.sum(1), m)
            scatter = scatter + b.scatter + ratio(gap**2 * n * m, n + m)
        return Sums(
            Tally(a.total + b.total, a.weight + b.weight, scatter),
            xp.maximum(self.energy_drift, other.energy_drift),
            self.failed + other.failed,
            self.samples + other.samples,
            xp.sort(xp.concatenate([self.first_failed, other.first_failed]))[:FEW_FAILED],
        )

    def mean(self) -> Table:
        """The mean is NaN where every trajectory has failed."""
        weight = self.tally.weight.sum(1, keepdims=True)
        return self.tally.total.sum(1) / xp.where(weight == 0, np.nan, weight)

    def deviations(self) -> Float[AnyArray, "times replicates columns"]:
        """Each replicate's share of the error of the mean. Their squares sum to its variance."""
        total, weight = self.tally.total, self.tally.weight
        groups = (weight != 0).sum(1)[:, None, None]
        unbiased = xp.sqrt(groups / xp.where(groups > 1, groups - 1, np.nan))
        residual = total - self.mean()[:, None] * weight[:, :, None]
        return ratio(unbiased * residual, weight.sum(1)[:, None, None])


class Interleaved(eqx.Module):
    """Weights for lanes that belong to the replicates in turn, lane i to replicate i mod R."""

    weights: Lanes
    replicates: int = eqx.field(static=True)
    with_scatter: bool = eqx.field(static=True)

    def times(self, factors: Lanes) -> "Interleaved":
        return Interleaved(self.weights * factors, self.replicates, self.with_scatter)

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool) -> Tally:
        """Reduce a pytree whose leaves have lanes last. A lane of weight 0 may hold NaN."""
        weights, replicates = jnp.where(alive, self.weights, 0), self.replicates
        weight = weights.reshape(-1, replicates).sum(0)
        totals, scatters = [], [jnp.zeros(0)]
        for part in real_rows(values):
            rows = jnp.where(weights != 0, part, 0)
            total = _by_replicate(rows * weights, replicates)
            totals.append(total.T)
            if self.with_scatter:
                mean = ratio(total.sum(1), weight.sum())
                scatters.append(jnp.sum(weights * (rows - mean[:, None]) ** 2, 1))
        return Tally(jnp.concatenate(totals, 1), weight, jnp.concatenate(scatters))

    def tally_products(self, values: _Rows, factors: _Factors) -> Tally:
        """Tally each row of finite `values` times each row of `factors`, with no scatter."""
        weighted = (factors * self.weights).reshape(len(factors), -1, self.replicates)
        total = jnp.einsum(
            "tlr,slr->trs",
            values.reshape(len(values), -1, self.replicates),
            weighted,
            precision="highest",
        )
        weight = self.weights.reshape(-1, self.replicates).sum(0)
        return Tally(total, jnp.tile(weight, (len(values), 1)), jnp.zeros((len(values), 0)))


class Centred(NamedTuple):
    """Weights for lanes of any replicate. The last is the centre, which all replicates share."""

    shares: Float[Array, "lanes replicates"]
    # Whether the lanes are interleaved after all, with nothing at the centre, and so sum faster.
    interleaved: Flag

    @classmethod
    def of(
        cls, weights: Lanes, wanted: LaneFlags, replicate: Int[Array, " lanes"], replicates: int
    ) -> "Centred":
        """Weigh the lanes. The centre takes what each point's weight lacks of 1."""
        member = jax.nn.one_hot(replicate, replicates) * wanted[:, None]
        centre = jnp.sum(member * (1 - weights[:, None]), 0, keepdims=True)
        in_turn = ~wanted | (replicate == jnp.arange(len(weights)) % replicates)
        shares = jnp.concatenate([member * weights[:, None], centre])
        return cls(shares, in_turn.all() & ~centre.any())

    def times(self, factors: Lanes) -> "Centred":
        return self._replace(shares=self.shares * factors[:, None])

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool) -> Tally:
        (lanes, replicates), weights = self.shares.shape, self.shares.sum(1)
        counts, is_point = alive & self.shares.any(1), jnp.arange(lanes) < lanes - 1

        def in_turn(parts: list[_Rows]) -> Array:
            each = (_by_replicate((rows * weights)[:, :-1], replicates) for rows in parts)
            return jnp.concatenate(list(each))

        def by_shares(parts: list[_Rows]) -> Array:
            # XLA's product with a lone row is ten times slower.
            return jnp.matmul(jnp.concatenate(parts), self.shares, precision="highest")

        # The centre's weight has a mean of 0, so any value may stand in for one that it lacks.
        parts = [
            jnp.where(counts & (is_point | jnp.isfinite(rows)), rows, 0)
            for rows in (*real_rows(values), jnp.ones((1, lanes)))
        ]
        totals = lax.cond(self.interleaved, in_turn, by_shares, parts)
        return Tally(totals[:-1].T, totals[-1], jnp.zeros(0))

    def tally_products(self, values: _Rows, factors: _Factors) -> Tally:
        return lax.map(lambda row: self.tally(row * factors, True), values)


Weights: TypeAlias = Interleaved | Centred


def _by_replicate(rows: _Rows, replicates: int) -> Float[Array, "rows replicates"]:
    """Sum each replicate's lanes. A few rounds are added one by one, which is faster."""
    rounds = rows.shape[1] // replicates
    if rounds > _MOST_ROUNDS_TO_ADD:
        return rows.reshape(len(rows), rounds, replicates).sum(1)
    return reduce(jnp.add, (rows[:, i * replicates : (i + 1) * replicates] for i in range(rounds)))


def real_rows(values: PyTree[Array]) -> Iterator[_Rows]:
    """Yield the rows leaf by leaf, since stacking before reducing is many times slower."""
    for leaf in jax.tree.leaves(values):
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            yield part.reshape(-1, leaf.shape[-1])
