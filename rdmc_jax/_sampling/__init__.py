"""From points to sums.

A sampler numbers the points, an ensemble runs them a chunk at a time, and running sums give the
mean with its standard error.
"""

from .chunk import Chunk, Followed, Health, Integrand
from .chunk_size import chunk_lanes, lanes_per_device
from .columns import Columns
from .ensemble import Ensemble, run_chunk, starting_points
from .samplers import Grid, Random, Sampler, Sobol, sampler_named
from .sums import NO_POINT, Sums, Tally

__all__ = [
    "NO_POINT",
    "Chunk",
    "Columns",
    "Ensemble",
    "Followed",
    "Grid",
    "Health",
    "Integrand",
    "Random",
    "Sampler",
    "Sobol",
    "Sums",
    "Tally",
    "chunk_lanes",
    "lanes_per_device",
    "run_chunk",
    "sampler_named",
    "starting_points",
]
