"""Shortens the steps toward the times at which a drive is sharp.

A rate such as 1 / (t + 1e-6) or sqrt(t) changes within any fixed step near one time, and slowly
everywhere else. Near such a time a step is cut in proportion to its distance from it. Stops at
distances that halve each time keep that proportion, and one step length scales the whole mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, Flag, Scalar, Times

# Steps are cut within the first share of the whole time from a lone centre. A drive is sharp where
# its time scale is under the second.
_REACH, SHARP = 2.0**-4, 2.0**-9
# A mesh takes up to 6 times the steps of an even one, so it must lengthen them by more.
_WORTH_GRADING = 8
# The core's half width, in roundings of the whole time.
_CORE = 128

Sorted = Float[Array, " times"]  # Times in order, padded with infinity.


def neighbours(times: Sorted, t: Array) -> tuple[Array, Array]:
    """The last of the times at or before each t, and the first after it."""
    padded = jnp.concatenate([jnp.array([-jnp.inf]), times, jnp.array([jnp.inf])])
    place = jnp.searchsorted(times, t, side="right")
    return padded[place], padded[place + 1]


def nearest(times: Sorted, t: Array) -> Array:
    before, after = neighbours(times, t)
    return jnp.where(t - before < after - t, before, after)


class GradedMesh(NamedTuple):
    """A mesh whose steps shorten toward each centre.

    Within `core` of a centre H is held still, since its slope in time may be infinite there.

    Attributes:
        centres: the sharp times.
        reach: the distance from a centre at which the full step is taken.
        core: a few roundings of the time.
        stops: all the times that steps land on, the schedule's breaks among them.
    """

    centres: Sorted
    reach: Scalar
    core: Scalar
    stops: Sorted

    def share(self, t: Array) -> Array:
        """The share of the full step that a step at each time may take."""
        centres, reach, core, t = lax.stop_gradient((self.centres, self.reach, self.core, t))
        return jnp.clip(jnp.abs(t - nearest(centres, t)), core, reach) / reach

    def held(self, t: Array, window: tuple[Array, Array]) -> tuple[Array, Array]:
        """The window, or the nearer edge of the core that t lies in."""
        centre = nearest(self.centres, t)
        is_inside = jnp.abs(t - centre) < self.core
        edge = centre + jnp.where(t < centre, -self.core, self.core)
        return jnp.where(is_inside, edge, window[0]), jnp.where(is_inside, edge, window[1])


def sharp_times(
    scale_at: Callable[[Scalar], Scalar], grid: Times, scales: Times, breaks: Sorted, most: int
) -> Sorted:
    """The `most` sharpest minima of the drive's time scale, which has these values on the grid.

    One that lies beside a break is put on it.
    """
    cell, span = jnp.diff(grid).max(), grid[-1] - grid[0]
    padded = jnp.r_[jnp.inf, scales, jnp.inf]
    is_minimum = (scales < padded[:-2]) & (scales <= padded[2:]) & (scales < SHARP * span)
    sharpness, places = lax.top_k(jnp.where(is_minimum, 1 / scales, 0), most)

    def closer(number: Count, found: Times) -> Times:
        near = jnp.clip(
            found[:, None] + cell / 4**number * np.linspace(-1, 1, 9), grid[0], grid[-1]
        )
        return near[jnp.arange(most), jnp.argmin(jax.vmap(jax.vmap(scale_at))(near), 1)]

    rounds = jnp.where(sharpness.any(), jnp.finfo(grid.dtype).nmant // 2 - 4, 0)
    found = lax.fori_loop(0, rounds, closer, grid[places])
    closest = nearest(breaks, found)
    found = jnp.where(jnp.abs(closest - found) <= 2 * cell, closest, found)
    found = jnp.sort(jnp.where(sharpness > 0, found, jnp.inf))
    return jnp.sort(jnp.where(found > jnp.r_[-jnp.inf, found[:-1]], found, jnp.inf))


def graded_mesh(
    centres: Sorted, grid: Times, scales: Times, breaks: Sorted, horizon: Scalar, is_needed: Flag
) -> GradedMesh:
    """Build the mesh. It keeps its centres only if it is needed, or if it saves many steps."""
    octaves = int(np.log2(_REACH / (_CORE * jnp.finfo(grid.dtype).eps)))
    distances = _REACH * horizon * 2.0 ** -np.arange(octaves + 1)
    reach = distances[0] / jnp.maximum(jnp.isfinite(centres).sum() / 2, 1)
    mesh = GradedMesh(centres, reach, distances[-1], breaks)
    pays = jnp.min(scales / mesh.share(grid)) > _WORTH_GRADING * scales.min()
    centres = jnp.where(pays | is_needed, centres, jnp.inf)
    distances = jnp.where(distances < 2 * reach, distances, jnp.inf)
    stops = jnp.ravel(centres[:, None] + jnp.r_[-distances, 0, distances])
    stops = jnp.where((stops > grid[0]) & (stops < grid[-1]), stops, jnp.inf)
    return mesh._replace(centres=centres, stops=jnp.sort(jnp.r_[breaks, stops]))
