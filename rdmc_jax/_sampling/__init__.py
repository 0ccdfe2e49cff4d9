"""From points to sums.

A sampler numbers the points, an ensemble runs them a chunk at a time, and running sums give the
mean with its standard error.
"""

from .chunk import Alive, Chunk, Followed, Health, Integrand
from .columns import Columns
from .ensemble import Ensemble, chunk_lanes, round_up, run_chunk
from .samplers import Grid, Random, Sampler, Sobol, sampler_named
from .sums import Sums, Tally

__all__ = [
    "Alive",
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
    "round_up",
    "run_chunk",
    "sampler_named",
]
