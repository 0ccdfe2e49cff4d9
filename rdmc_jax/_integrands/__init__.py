"""What one trajectory adds to an estimate, with or without directions integrated beforehand.

The closed forms that need no ensemble, the initial decay and the sum over a torus, are here too.
"""

from .along_flow import DensityAlongFlow, flow_stride
from .angles import Periods, checked_periods, require_narrow, require_periodic
from .gaussian_integral import (
    Blocks,
    dot,
    gaussian_overlap,
    integrate_out,
    orthogonalise,
    overlaps,
    whitened_overlaps,
)
from .herman_kluk import (
    Amplitudes,
    FrozenGaussians,
    HermanKluk,
    Propagator,
    ThawedGaussian,
    amplitudes_of,
    exponential,
    frozen_gaussians,
)
from .linear_motion import CubicAverage, CubicProduct, GaussianOverlap
from .means import Average, Product, SquaredBracket, products
from .overlap import (
    FinalDensity,
    ReweightedDensity,
    mixture_variances,
    offset_from,
    tally_overlaps,
    transformed,
)
