"""Where the points come from, one sampler to a module.

Point i depends on the key and i alone, and so does its replicate. So chunks and devices change
nothing, and a longer run begins with the points of a shorter one.
"""

from .centre import Centre
from .contest import Contest, spherical_gain, spherical_variance
from .grid import Grid
from .random import Random
from .sampler import BlockSampler, Sampler, sampler_named
from .sobol import Sobol
from .spherical import Spherical

__all__ = [
    "BlockSampler",
    "Centre",
    "Contest",
    "Grid",
    "Random",
    "Sampler",
    "Sobol",
    "Spherical",
    "sampler_named",
    "spherical_gain",
    "spherical_variance",
]
