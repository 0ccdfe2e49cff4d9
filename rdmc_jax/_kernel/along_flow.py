"""An overlap that is integrated along the flow without bias, as a convolution in time.

The flow keeps volume, so the point x_s on a sampled orbit may stand in for its start x_0. With
shifts s = -K..K, a trajectory adds

    sum_s  rho(x_s) W(x_(s + t)) / sum_s' rho(x_(s - s'))

which has the overlap's mean for any K and any spacing. It no longer matters where along the orbit
the trajectory began. On evenly spaced output times the values W(x_(s + t)) are there already.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._capture import (
    TracedFunction,
    is_differentiated,
    known,
    on_host,
    on_host_if_short,
    without_gradient,
    xp,
)
from .._core import AnyArray, Batch, Count, LaneFlags, Scalar, Times, vector_field
from .._physics import FactoredGaussian, Gaussian
from .integrand import Carry, Chunk, Integrand, Intervals, Observer, OutputSchedule
from .output_times import output_order
from .overlap import log_overlap
from .sums import Tally

_SHIFTS = 3  # K
# The first intervals lead to the shifts from 0 to 2K, and then to those from -1 to -2K.
_DOUBLE_SHIFTS = np.r_[0 : 2 * _SHIFTS + 1, -1 : -2 * _SHIFTS - 1 : -1]
# Shifts are measured in the time that the packet takes to move by one width.
_BEST_SPACING, _WIDEST_SPACING, _LEAST_REACH = 1.5, 3.0, 1.5
# This allows for times that were printed and read again. It is a hundredth of what the solver may
# slip.
_UNEVENNESS = 1e-5
# With fewer times the further stops cost too much.
_FEWEST_TIMES = 64


def _longest_stride(times: int) -> int:
    """The stride at which the times added at both ends come to about an eighth of all."""
    return max(times // (16 * _SHIFTS), 1)


def flow_stride(H: TracedFunction, alpha: Gaussian, ts: Times) -> Int[AnyArray, ""]:
    """How many output times lie between shifts. It is 0 where the convolution would not help."""
    if len(ts) < _FEWEST_TIMES:
        return np.asarray(0)
    speed = on_host(_speed(H, alpha))
    times = xp.asarray(without_gradient(ts))
    unevenness = xp.max(xp.abs(times - xp.linspace(times[0], times[-1], len(ts))))
    spacing = xp.abs(times[-1] - times[0]) / (len(ts) - 1) * speed
    longest = _longest_stride(len(ts))
    stride = xp.maximum(xp.round(_BEST_SPACING / xp.fmax(spacing, _BEST_SPACING / longest)), 1)
    helps = (spacing <= _WIDEST_SPACING) & (_SHIFTS * stride * spacing >= _LEAST_REACH)
    # The convolution mixes neighbouring times, so its derivative in any one would be wrong.
    suits = (unevenness * speed <= _UNEVENNESS) & ~is_differentiated(ts)
    return xp.where(suits & helps, stride, 0).astype(int)


@on_host_if_short
def _speed(H: TracedFunction, alpha: Gaussian) -> Scalar:
    H, alpha = lax.stop_gradient((H, alpha))
    return jnp.linalg.norm(alpha.whitening_map @ vector_field(H, alpha.centroid))


class DensityAlongFlow(Integrand):
    """Beta's density, convolved along the flow. A stride of 0 makes it `FinalDensity`.

    Each stop is tallied once for every shift, and the shifts are summed when the walk is over. So
    no trajectory's own value is ever formed, and their scatter is not known.
    """

    beta: FactoredGaussian
    alpha: FactoredGaussian | None  # None if it is beta.
    stride: Int[AnyArray, ""]

    def output_schedule(self, ts: AnyArray, per_time: None) -> OutputSchedule:
        ts, stride, count = on_host(ts), on_host(self.stride), len(ts)
        settled = known(stride)
        margin = _SHIFTS * (_longest_stride(count) if settled is None else int(settled))
        spacing = without_gradient((ts[-1] - ts[0]) / max(count - 1, 1))
        beyond = spacing * xp.minimum(np.arange(1, margin + 1), _SHIFTS * stride)
        outputs = output_order(xp.concatenate([ts[0] - beyond[::-1], ts, ts[-1] + beyond]))
        shifts = _DOUBLE_SHIFTS[: 0 if settled == 0 else None]
        none, sides = np.zeros(len(shifts), bool), np.sign(shifts)
        intervals = Intervals(
            restart=xp.concatenate([np.isin(shifts, (0, -1)), outputs.restarts]),
            duration=xp.concatenate([spacing * stride * sides, outputs.durations]).astype(ts.dtype),
            # A trajectory that is lost only outside the output times has not failed.
            counts=xp.concatenate(
                [none, (outputs.order >= margin) & (outputs.order < margin + count)]
            ),
            entry=np.arange(len(none) + len(outputs.order)) < len(none),
        )
        shifted = margin + np.arange(count)[:, None] + stride * np.arange(-_SHIFTS, _SHIFTS + 1)
        return OutputSchedule(intervals, len(none) + xp.take(outputs.places, shifted))

    def initial_carry(self, chunk: Chunk) -> Carry:
        return (
            super().initial_carry(chunk)._replace(memory=jnp.zeros((2 * _SHIFTS + 1, chunk.lanes)))
        )

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, is_shift: Array) -> Array:
            density = self.beta
            if self.alpha is not None:
                density = jax.tree.map(partial(jnp.where, is_shift), self.alpha, self.beta)
            return jnp.where(alive, jnp.exp(log_overlap(density, batch.y)), 0)

        return observe

    def walk(
        self, chunk: Chunk, carry: Carry, intervals: Intervals, count: Count | None
    ) -> tuple[Carry, Tally]:
        carry, densities = self.observed(chunk, carry, intervals, count)
        leaving = densities[np.argsort(_DOUBLE_SHIFTS)]
        shares = jnp.where(intervals.entry[0], _shares(leaving), carry.memory)
        shares = jnp.where(self.stride == 0, 1 / len(shares), shares)
        return carry._replace(memory=shares), chunk.weights.tally_products(densities, shares)

    def gathered(self, tallies: Tally, places: AnyArray) -> Tally:
        total = tallies.total[places, :, np.arange(places.shape[1])].sum(1)[..., None]
        return Tally(total, tallies.weight[places[:, 0]], xp.zeros((len(places), 0)))


def _shares(density: Float[Array, "double_shifts lanes"]) -> Float[Array, "shifts lanes"]:
    """Return alpha's density at each shift, over its sum within K shifts of there."""
    width = 2 * _SHIFTS + 1
    around = sum(density[first : first + width] for first in range(width))
    return density[_SHIFTS:-_SHIFTS] / jnp.where(around > 0, around, 1)
