"""From points to sums.

A sampler numbers the points, an ensemble runs them a chunk at a time, and running sums give the
mean with its standard error.
"""

from .ensemble import Drawn, Ensemble, Numbering, draw_chunk, run_chunk, starting_points
from .integrand import Carry, Chunk, Integrand, Intervals, Observer, OutputSchedule
from .orthogonal import Orthogonal
from .sampler import BlockSampler, Centre, Grid, InTurn, Random, Sampler, sampler_named
from .sobol import Sobol
from .sobol_or_spherical import SobolOrSpherical, spherical_gain, spherical_variance
from .spherical import Spherical
from .sums import FEW_FAILED, NO_POINT, Columns, Sums, Tally
