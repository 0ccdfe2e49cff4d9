"""The exact mean of an open system's outcome, to second order in its start and its noise.

The lanes are sigma points: the noiseless orbit comes last, and each column of a factor of the
covariance has a lane a small nudge to either side of it. The pairs' differences then carry the
covariance, and their sums the shift of the mean. A step's noise adds columns, and a Cholesky factor
folds those back into the first n. So any solver, drive, sequence and observable serves as it is.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from .._capture import evaluate, in_layout_of, stacked
from .._core import (
    Batch,
    Coordinates,
    Count,
    LaneFlags,
    Matrix,
    Scalar,
    as_coordinates,
    as_points,
)
from .flow import Flow
from .integrand import Carry, Chunk, Derived, Intervals, Observer
from .means import ProductWithOrigin
from .noisy import NoiseNormals, NoisySolver
from .sums import Interleaved, Tally, real_rows

_Columns = Float[Array, "*rows columns"]
_Lanes = Float[Array, "*rows lanes"]


def sigma_points(flow: Flow) -> int:
    """Count the lanes. Noise that is the same at every point needs none of its own."""
    solver, system = cast(NoisySolver, flow.solver), flow.system
    noises = 0 if solver.has_kicks else 4 * max(map(solver.rows, system.parts))
    return 2 * (2 * system.H.dof + noises) + 1


def _parted(lanes: _Lanes) -> tuple[_Lanes, _Columns, _Lanes]:
    """Return the centre, the pairs' odd parts, and the sum of their even parts."""
    centre = lanes[..., -1:]
    ahead, behind = jnp.split(lanes[..., :-1] - centre, 2, -1)
    return centre, (ahead - behind) / 2, jnp.sum(ahead + behind, -1, keepdims=True) / 2


def _joined(centre: _Lanes, odd: _Columns, even: _Lanes | float, lanes: int) -> _Lanes:
    pairs = lanes // 2
    odd = jnp.pad(odd, [(0, 0)] * (odd.ndim - 1) + [(0, pairs - odd.shape[-1])])
    shift = even / pairs
    return centre + jnp.concatenate([shift + odd, shift - odd, jnp.zeros_like(centre)], -1)


def _refactored(batch: Batch, variances: Array | float = 0.0) -> Batch:
    """Fold the columns into the first n, with these variances added to the coordinates.

    Outcomes are linear in the tangents and the integrals, so only their means and their covariances
    with the point are kept.
    """
    centre, odd, even = _parted(as_points(stacked(batch.y)))
    covariance = jnp.matmul(odd, odd.T, precision="highest") + variances * jnp.eye(len(odd))
    factor = lax.linalg.cholesky(covariance, symmetrize_input=False)

    def turned(lanes: _Lanes) -> _Lanes:
        centre, own, even = _parted(lanes)
        turn = solve_triangular(factor, odd, lower=True).T
        return _joined(centre, jnp.matmul(own, turn, precision="highest"), even, batch.lanes)

    y = in_layout_of(batch.y, as_coordinates(_joined(centre, factor, even, batch.lanes)))
    tangents = batch.tangents and in_layout_of(
        batch.tangents, jax.tree.map(turned, stacked(batch.tangents))
    )
    return batch._replace(y=y, tangents=tangents, integrals=jax.tree.map(turned, batch.integrals))


class _UnitNoise(eqx.Module):
    """Stands for a `Noise`. Each of a step's normals nudges one pair of the spare lanes."""

    nudge: Scalar
    dims: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)

    def for_step(self, steps: Any, is_halved: Any, rows: int, *_: Any) -> NoiseNormals:
        units = self.nudge * jnp.eye(4 * rows, self.lanes // 2, self.dims)
        parts = _joined(jnp.zeros((4 * rows, 1)), units, 0.0, self.lanes)
        return lax.complex(*parts.reshape(2, 2, rows, self.lanes))


class _SigmaFlow(Flow):
    nudge: Scalar = eqx.field(kw_only=True)

    def _step(self, batch: Batch, h: Array, member: int = -1) -> Batch:
        if self.noise is not None:
            return _refactored(super()._step(batch, h, member))
        kicks = as_points(cast(Any, self.system.jumps).damping.kicks(h))
        kicked = partial(_refactored, variances=(self.nudge * kicks) ** 2)
        return kicked(super()._step(kicked(batch), h, member))


class SecondOrder(Derived):
    """The mean of the inner integrand to second order, the size of its terms, and the growth.

    The growth is that of the coordinate whose spread has grown the most. The ensemble has one
    trajectory, which starts at the centroid. A product of two times has its lanes carry g as an
    integral, so that g is refactored with them. That serves no time before the origin.

    Attributes:
        factor: that of the state's covariance.
        nudge: in widths. Linear motion allows any.
    """

    factor: Matrix
    nudge: Scalar

    @property
    def width(self) -> int:
        return super().width + 1

    def _spread_out(self, chunk: Chunk) -> Chunk:
        flow, lanes = chunk.dynamics.flow, sigma_points(chunk.dynamics.flow)
        has_kicks = cast(NoisySolver, flow.solver).has_kicks
        noise: Any = None if has_kicks else _UnitNoise(self.nudge, len(self.factor), lanes)
        flow = _SigmaFlow(**vars(dataclasses.replace(flow, noise=noise)), nudge=self.nudge)
        points = _joined(as_points(chunk.start), self.nudge * self.factor, 0.0, lanes)
        weights = _SecondDifferences(cast(Interleaved, chunk.weights).weights, self.nudge)
        return chunk.with_lanes(as_coordinates(points), flow, weights)

    def initial_carry(self, chunk: Chunk) -> Carry:
        return super().initial_carry(self._spread_out(chunk))

    def walk(
        self, chunk: Chunk, carry: Carry, intervals: Intervals, count: Count | None
    ) -> tuple[Carry, Tally]:
        walk = partial(super().walk, self._spread_out(chunk), count=count)
        if count is not None:
            return walk(carry, intervals)
        # Reverse mode would keep all the sigma points at every output, so it walks in blocks.
        size = math.isqrt(total := len(intervals.duration))

        def in_blocks(leaf: Array) -> Array:
            return jnp.append(leaf, jnp.zeros(-total % size, leaf.dtype)).reshape(-1, size)

        block = jax.checkpoint(walk, prevent_cse=False)
        carry, tallies = lax.scan(block, carry, jax.tree.map(in_blocks, intervals))
        return carry, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:total], tallies)

    def begin(self, chunk: Chunk) -> Batch:
        batch = self.inner.begin(chunk)
        if not isinstance(self.inner, ProductWithOrigin):
            return batch
        return batch._replace(integrals=jax.tree.map(jnp.zeros_like, self._g(chunk.start)))

    def arrived(self, batch: Batch, is_origin: Array) -> Batch:
        if not isinstance(self.inner, ProductWithOrigin):
            return batch
        carried = lax.cond(is_origin, lambda: self._g(batch.y), lambda: batch.integrals)
        return self.inner.arrived(batch, is_origin)._replace(integrals=carried)

    def _g(self, y: Coordinates) -> PyTree[Array]:
        values = evaluate(cast(ProductWithOrigin, self.inner).g, y)
        return jax.tree.map(lambda leaf: 1.0 * leaf, values)

    def observer(self, chunk: Chunk) -> Observer:
        inner, spreads = self.inner.observer(chunk), jnp.linalg.norm(self.factor, axis=1)

        def observe(batch: Batch, alive: LaneFlags, _: PyTree[Array]) -> Tally:
            total, weight, scatter = inner(batch, alive, (batch.integrals, alive))
            odd = _parted(as_points(stacked(batch.y)))[1]
            growth = jnp.max(jnp.linalg.norm(odd, axis=1) / spreads) / self.nudge
            total = jnp.c_[total, lax.stop_gradient(weight * growth)]
            return Tally(total, weight, scatter)

        return observe


class _SecondDifferences(NamedTuple):
    weight: Float[Array, " 1"]
    nudge: Scalar

    def tally(self, values: PyTree[Array], alive: LaneFlags) -> Tally:
        centre, odd, even = _parted(jnp.concatenate(list(real_rows(values))))
        mean, shift = centre[:, 0], even[:, 0] / self.nudge**2
        size = jnp.abs(mean) + jnp.abs(shift) + jnp.linalg.norm(odd, axis=1) / self.nudge
        both = jnp.concatenate([mean + shift, lax.stop_gradient(size)])
        total = jnp.where(alive.all(), self.weight[:, None] * both, jnp.nan)
        return Tally(total, self.weight, jnp.zeros(0))
