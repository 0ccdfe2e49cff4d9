"""From points to sums.

A sampler numbers the points, an ensemble runs them a chunk at a time, and running sums give the
mean with its standard error.
"""

from .chunk import Chunk, Followed, Health, Integrand
from .chunk_size import chunk_lanes, lanes_per_device
from .columns import Columns
from .ensemble import Ensemble, run_chunk, starting_points
from .samplers import (
    Centre,
    Contest,
    Grid,
    Random,
    Sampler,
    Sobol,
    Spherical,
    sampler_named,
    spherical_gain,
)
from .sums import NO_POINT, Sums, Tally

__all__ = [
    "NO_POINT",
    "Centre",
    "Chunk",
    "Columns",
    "Contest",
    "Ensemble",
    "Followed",
    "Grid",
    "Health",
    "Integrand",
    "Random",
    "Sampler",
    "Sobol",
    "Spherical",
    "Sums",
    "Tally",
    "chunk_lanes",
    "lanes_per_device",
    "run_chunk",
    "sampler_named",
    "spherical_gain",
    "starting_points",
]
