"""Where the points come from, one sampler to a module.

Point i belongs to replicate i mod R, and depends on the key and i alone. So chunks and devices
change nothing, and a longer run begins with the points of a shorter one.
"""

from .grid import Grid
from .random import Random
from .sampler import Sampler, sampler_named
from .sobol import Sobol

__all__ = ["Grid", "Random", "Sampler", "Sobol", "sampler_named"]
