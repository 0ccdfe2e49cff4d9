"""Quartets: four trajectories whose start and noise differ only by a factor.

Let F(c) be the outcome when the start's displacement and all the noise are scaled by c. The mean of
F(1) and F(-1) has no odd orders, and a second difference at a small c gives the orders 0 and 2.
What is left of F begins at order 4. `second_order` has the exact mean of what is taken out.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._capture import xp
from .._core import AnyArray, Count, LaneFlags, Point, Table, Times, as_coordinates, as_points
from .integrand import Carry, Chunk, Derived, Intervals, Observer, OutputSchedule
from .noisy import Noise
from .sampler import Draw, Indices, Sampler
from .sobol import Sobol
from .sums import Tally, real_rows

QUARTET = 4
# The rounding grows as 1 over its square, and the orders from 6 on bias the mean by its square.
NUDGE = 2.0**-6
SCALES = np.array([1, -1, NUDGE, -NUDGE])


def even_and_quadratic(changes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Take the even part and order 2 from F(c) - F(0), which has the `SCALES` on its last axis."""
    even, near = ((changes[..., i] + changes[..., i + 1]) / 2 for i in (0, 2))
    return even, (near - NUDGE**4 * even) / (NUDGE**2 - NUDGE**4)


class Quartets(Sampler):
    """Sobol points, each of which fills four lanes."""

    @classmethod
    def block(cls, dims: int) -> int:
        return QUARTET

    def fewest_to_judge(self, dims: int) -> int:
        return 2 * QUARTET * self.replicates

    def usable(self, samples: int, dims: int) -> int:
        return max(samples - samples % QUARTET, QUARTET)

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        normals = Sobol().draw(key, _of_each(index) // QUARTET, dims, samples).normals
        return Draw(jnp.repeat(normals, QUARTET, -1), jnp.ones(len(index)))


def _of_each(lanes: Array) -> Array:
    """A quartet goes by its last lane, so that a run may be resumed at any count."""
    return lanes[..., QUARTET - 1 :: QUARTET]


class Subtracted(NamedTuple):
    """For each output, the weight of the orders up to 2, and their exact mean times that weight."""

    weights: Table
    mean: Table


class Remainder(Derived):
    """The inner integrand less its weighted orders up to 2, plus their exact mean.

    The ensemble's `per_time` is a `Subtracted`. One more lane follows the noiseless orbit.
    """

    centroid: Point

    def observer(self, chunk: Chunk) -> Observer:
        return self.inner.observer(self._scaled(chunk))

    def initial_carry(self, chunk: Chunk) -> Carry:
        return self.inner.initial_carry(self._scaled(chunk))

    def _scaled(self, chunk: Chunk) -> Chunk:
        flow, numbers = chunk.dynamics.flow, _of_each(chunk.numbers) // QUARTET
        noise = Noise.of(chunk.key, numbers, cast(Noise, flow.noise).sign)._replace(scales=SCALES)
        centre, interleaved = self.centroid[:, None], chunk.weights
        points = centre + noise.copied(_of_each(as_points(chunk.start)) - centre)
        wanted = _of_each(interleaved.weights) > 0  # type: ignore[union-attr]
        shares = _Shares(numbers % Quartets().replicates, wanted)
        return chunk.with_lanes(
            as_coordinates(points), dataclasses.replace(flow, noise=noise), shares
        )

    def output_schedule(self, ts: Times, per_time: Subtracted) -> OutputSchedule:
        intervals, places = self.inner.output_schedule(ts, None)
        # Each interval is given the row of its output. One that has none takes any row.
        order = xp.argsort(places)
        ranks = xp.searchsorted(xp.take(places, order), np.arange(len(intervals.duration)))
        rows = xp.take(order, xp.minimum(ranks, len(order) - 1))
        own = jax.tree.map(lambda table: xp.take(table, rows, 0), per_time)
        return OutputSchedule(intervals._replace(entry=(intervals.entry, own)), places)

    def walk(
        self, chunk: Chunk, carry: Carry, intervals: Intervals, count: Count | None
    ) -> tuple[Carry, Tally]:
        entry, (weights, mean) = intervals.entry
        intervals = intervals._replace(entry=entry)
        carry, tally = self.inner.walk(self._scaled(chunk), carry, intervals, count)
        even, low = jnp.split(tally.total, 2, -1)
        taken = jnp.where(weights[:, None] > 0, weights[:, None] * low, 0)
        return carry, tally._replace(total=even - taken + tally.weight[..., None] * mean[:, None])


class _Shares(NamedTuple):
    """Tallies each quartet's even part, and then its orders up to 2."""

    replicate: Int[Array, " quartets"]
    wanted: Bool[Array, " quartets"]

    def tally(self, values: PyTree[Array], alive: LaneFlags) -> Tally:
        rows = jnp.concatenate(list(real_rows(values)))
        centre, fours = rows[:, -1:], rows[:, :-1].reshape(len(rows), -1, QUARTET)
        even, quadratic = even_and_quadratic(fours - centre[..., None])
        counts = self.wanted & alive[:-1].reshape(-1, QUARTET).all(1)
        both = jnp.where(counts, jnp.concatenate([centre + even, centre + quadratic]), 0)
        member = self.replicate[:, None] == np.arange(Quartets().replicates)
        shares = float(QUARTET) * (member & counts[:, None])
        return Tally(jnp.matmul(both, shares, precision="highest").T, shares.sum(0), jnp.zeros(0))
