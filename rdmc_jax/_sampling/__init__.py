"""From points to sums.

A sampler numbers the points, an ensemble runs them a chunk at a time, and running sums give the
mean with its standard error.
"""

from .ensemble import (
    Alive,
    Chunk,
    Contribution,
    Ensemble,
    Followed,
    Health,
    chunk_lanes,
    round_up,
    run_chunk,
    run_traced,
)
from .samplers import Grid, Random, Sampler, Sobol
from .sums import Columns, Sums, Tally

__all__ = [
    "Alive",
    "Chunk",
    "Columns",
    "Contribution",
    "Ensemble",
    "Followed",
    "Grid",
    "Health",
    "Random",
    "Sampler",
    "Sobol",
    "Sums",
    "Tally",
    "chunk_lanes",
    "round_up",
    "run_chunk",
    "run_traced",
]
