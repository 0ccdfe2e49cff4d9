"""How much each lane of a chunk counts, and towards which replicate."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._core import LaneFlags, Lanes
from .sums import Tally, ratio


class Interleaved(NamedTuple):
    """Lane i belongs to replicate i mod R."""

    weights: Lanes
    replicates: int
    with_scatter: bool

    def times(self, factors: Lanes) -> "Interleaved":
        return self._replace(weights=self.weights * factors)

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool) -> Tally:
        """Reduce a pytree whose leaves have lanes last. A lane of weight 0 may hold NaN."""
        weights, replicates = jnp.where(alive, self.weights, 0), self.replicates
        lanes = len(weights)
        weight = weights.reshape(-1, replicates).sum(0)
        totals, scatters = [], [jnp.zeros(0)]
        for part in _real_rows(values):
            rows = jnp.where(weights != 0, part, 0)
            total = (rows * weights).reshape(len(rows), lanes // replicates, replicates).sum(1)
            totals.append(total.T)
            if self.with_scatter:
                mean = ratio(total.sum(1), weight.sum())
                scatters.append(jnp.sum(weights * (rows - mean[:, None]) ** 2, 1))
        return Tally(jnp.concatenate(totals, 1), weight, jnp.concatenate(scatters))


class Centred(NamedTuple):
    """Any lane may belong to any replicate. The last is the centre, which they all share."""

    shares: Float[Array, "lanes replicates"]

    @classmethod
    def of(
        cls, weights: Lanes, wanted: LaneFlags, replicate: Int[Array, " lanes"], replicates: int
    ) -> "Centred":
        """The centre takes what each point's weight lacks of 1."""
        member = jax.nn.one_hot(replicate, replicates) * wanted[:, None]
        centre = jnp.sum(member * (1 - weights[:, None]), 0, keepdims=True)
        return cls(jnp.concatenate([member * weights[:, None], centre]))

    def times(self, factors: Lanes) -> "Centred":
        return Centred(self.shares * factors[:, None])

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool) -> Tally:
        lanes = len(self.shares)
        counts = alive & self.shares.any(1)
        is_point = jnp.arange(lanes) < lanes - 1

        def summed(rows: Float[Array, "rows lanes"]) -> Float[Array, "replicates rows"]:
            # The centre's weight has a mean of 0, so any value may stand in for one that it lacks.
            rows = jnp.where(counts & (is_point | jnp.isfinite(rows)), rows, 0)
            return jnp.matmul(rows, self.shares, precision="highest").T

        totals = jnp.concatenate([summed(part) for part in _real_rows(values)], 1)
        return Tally(totals, summed(jnp.ones((1, lanes)))[:, 0], jnp.zeros(0))


def _real_rows(values: PyTree[Array]) -> Iterator[Float[Array, "rows lanes"]]:
    """Leaf by leaf: stacking before reducing is many times slower."""
    for leaf in jax.tree.leaves(values):
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            yield part.reshape(-1, leaf.shape[-1])
