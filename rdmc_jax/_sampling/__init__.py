"""From points to sums.

A sampler numbers the points, an ensemble runs them a chunk at a time, and running sums give the
mean with its standard error.
"""

from .chunk import Chunk
from .chunk_size import chunk_lanes, lanes_per_device
from .columns import Columns
from .ensemble import Drawn, Ensemble, Numbering, draw_chunk, run_chunk, starting_points
from .integrand import Integrand, Itinerary, Legs, Observer, Walked
from .samplers import (
    BlockSampler,
    Centre,
    Contest,
    Grid,
    Random,
    Sampler,
    Sobol,
    Spherical,
    sampler_named,
    spherical_gain,
    spherical_variance,
)
from .sums import NO_POINT, Sums, Tally

__all__ = [
    "NO_POINT",
    "BlockSampler",
    "Centre",
    "Chunk",
    "Columns",
    "Contest",
    "Drawn",
    "Ensemble",
    "Grid",
    "Integrand",
    "Itinerary",
    "Legs",
    "Numbering",
    "Observer",
    "Random",
    "Sampler",
    "Sobol",
    "Spherical",
    "Sums",
    "Tally",
    "Walked",
    "chunk_lanes",
    "draw_chunk",
    "lanes_per_device",
    "run_chunk",
    "sampler_named",
    "spherical_gain",
    "spherical_variance",
    "starting_points",
]
