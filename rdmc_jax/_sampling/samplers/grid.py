"""An even grid, as in the paper's figures."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ... import _checks as checks
from ..._core import AccuracyWarning, Count, Description, Table, library_of, warn
from ..sums import Sums
from .sampler import Draw, Indices, Sampler

# With fewer, the spacing passes 1.25 standard deviations and even the variance comes out wrong.
_FEWEST_POINTS = 9


class Grid(Sampler):
    """An even grid over +-`extent` standard deviations, weighted by the density.

    It takes the largest number of points per axis that `samples` allows. A grid has no standard
    error: `stderr` is NaN.
    """

    is_random: ClassVar[bool] = False
    extent: float = eqx.field(static=True)

    def __init__(self, extent: float = 5.0) -> None:
        self.extent = float(checks.positive("extent", extent))

    def points_per_axis(self, samples: int, dims: int) -> int:
        return math.floor((samples + 0.5) ** (1 / dims)) if dims else 1

    def usable(self, samples: int, dims: int) -> int:
        per_axis = self.points_per_axis(samples, dims)
        if dims and per_axis < _FEWEST_POINTS:
            warn(
                f"{samples:,} samples give a grid of only {per_axis} points on {dims} axes, "
                f"which cannot resolve the packet. It needs {_FEWEST_POINTS**dims:,} or more.",
                AccuracyWarning,
            )
        return per_axis**dims

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        per_axis = jnp.round(samples ** (1 / max(dims, 1))).astype(int)
        digits = index // per_axis ** jnp.arange(dims)[:, None] % per_axis
        normals = self.extent * (2 * digits - (per_axis - 1)) / jnp.maximum(per_axis - 1, 1)
        return Draw(normals, jnp.exp(-jnp.sum(normals**2, 0) / 2))

    def variance(self, sums: Sums) -> Table:
        mean = sums.mean()
        return library_of(mean).full_like(mean, np.nan)

    def allow_padding(self) -> None:
        raise ValueError(
            "sampler must not be Grid under jit or vmap unless the number of sampled "
            "directions is known. Pass Reduced(frame=rd.find_frame(...)), found outside."
        )

    def describe(self, samples: int) -> Description:
        # A larger grid does not contain a smaller one.
        return {**super().describe(samples), "samples": samples}
