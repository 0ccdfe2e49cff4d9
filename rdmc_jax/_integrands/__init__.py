"""What one trajectory adds to an estimate, where all directions are sampled or H is quadratic.

The paper's integrands, which have directions integrated beforehand, are in `_reduction`.
"""

from .along_flow import DensityAlongFlow, flow_stride
from .angles import Periods, checked_periods, require_narrow, require_periodic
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
from .means import Average, OrderedProduct, Product, ProductWithOrigin, SquaredBracket, products
from .overlap import (
    Blocks,
    FinalDensity,
    ReweightedDensity,
    dot,
    gaussian_overlap,
    integrate_out,
    mixture_variances,
    offset_from,
    orthogonalise,
    overlaps,
    tally_overlaps,
    transformed,
    whitened_overlaps,
)
