"""An overlap that is integrated along the flow without bias, as a convolution in time.

The flow keeps volume, so the point x_s on a sampled orbit may stand in for its start x_0. With
shifts s = -K..K, a trajectory adds

    sum_s  rho(x_s) W(x_(s + t)) / sum_s' rho(x_(s - s'))

which has the overlap's mean for any K and any spacing. It no longer matters where along the orbit
the trajectory began. On evenly spaced output times the values W(x_(s + t)) are there already.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, Halves, LaneFlags, Rows, Times, vector_field
from .._sampling import Chunk, Followed, Integrand
from .._states import FactoredGaussian, Gaussian
from .._tracing import TracedFunction, compiled, is_differentiated
from .overlap import log_overlap

_SHIFTS = 3  # K
# In units of the time that the packet takes to move by one width.
_BEST_SPACING, _WIDEST_SPACING, _LEAST_REACH = 1.5, 3.0, 1.5
# Enough for times that were printed and read again. It is a hundredth of what the solver may slip.
_UNEVENNESS = 1e-5
# With fewer the further stops cost too much, and with more the values take too much memory.
FEWEST_TIMES, MOST_TIMES = 64, 2**13


def _longest_stride(times: int) -> int:
    """So that the times added at both ends come to about an eighth."""
    return max(times // (16 * _SHIFTS), 1)


@compiled()
def flow_stride(H: TracedFunction, alpha: Gaussian, ts: Times) -> Count:
    """How many output times lie between shifts; or 0, where the convolution would not help."""
    # It mixes neighbouring times, so its derivative in any one of them would be wrong.
    fixed = ~is_differentiated(ts)
    H, alpha, ts = lax.stop_gradient((H, alpha, ts))
    unevenness = jnp.max(jnp.abs(ts - jnp.linspace(ts[0], ts[-1], len(ts))))
    speed = jnp.linalg.norm(alpha.whitening @ vector_field(H, alpha.centroid))
    even = unevenness * speed <= _UNEVENNESS
    spacing = jnp.abs(ts[-1] - ts[0]) / (len(ts) - 1) * speed
    stride = jnp.clip(jnp.round(_BEST_SPACING / spacing), 1, _longest_stride(len(ts)))
    helps = (spacing <= _WIDEST_SPACING) & (_SHIFTS * stride * spacing >= _LEAST_REACH)
    return jnp.where(fixed & even & helps, stride, 0).astype(int)


class DensityAlongFlow(Integrand):
    """With a stride of 0 it adds just what `FinalDensity` does."""

    beta: FactoredGaussian
    alpha: FactoredGaussian | None  # None if it is beta.
    stride: Count

    def __call__(self, chunk: Chunk) -> Followed:
        count, margin = len(chunk.ts), _SHIFTS * _longest_stride(len(chunk.ts))

        def observe(y: Halves | Rows, alive: LaneFlags, _: None) -> tuple[Array, ...]:
            densities = (self.beta,) if self.alpha is None else (self.beta, self.alpha)
            return alive, *(jnp.where(alive, jnp.exp(log_overlap(d, y)), 0) for d in densities)

        stops, health = chunk._replace(ts=self._stops(chunk.ts, margin)).record(observe)
        alive, arriving, leaving = stops[0], stops[1], stops[-1][count + 2 * margin :]
        values = sum(
            weight * lax.dynamic_slice_in_dim(arriving, margin + shift * self.stride, count)
            for shift, weight in enumerate(_shares(leaving), -_SHIFTS)
        )
        # One that is lost only outside the output times has not failed.
        drift = jnp.where(health.alive, health.drift, 0)
        drift = jnp.where(alive[margin : margin + count].all(0), drift, jnp.inf)
        return Followed(jax.vmap(chunk.tally)(values), health._replace(drift=drift))

    def _stops(self, ts: Times, margin: int) -> Times:
        """The output times with a margin at each end, and then the shifts from -2K to 2K."""
        spacing = lax.stop_gradient(ts[-1] - ts[0]) / (len(ts) - 1)
        beyond = spacing * jnp.minimum(np.arange(1, margin + 1), _SHIFTS * self.stride)
        shifts = spacing * self.stride * np.arange(-2 * _SHIFTS, 2 * _SHIFTS + 1)
        return jnp.concatenate([ts[0] - beyond[::-1], ts, ts[-1] + beyond, shifts])


def _shares(density: Float[Array, "double_shifts lanes"]) -> Float[Array, "shifts lanes"]:
    """For each shift, alpha's density there over its sum within K shifts of there."""
    width = 2 * _SHIFTS + 1
    around = sum(density[first : first + width] for first in range(width))
    return density[_SHIFTS:-_SHIFTS] / jnp.where(around > 0, around, 1)
