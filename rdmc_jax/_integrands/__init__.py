"""What one trajectory adds to an estimate, with or without directions integrated beforehand.

The closed forms that need no ensemble, the initial decay and the sum over a torus, are here too.
"""

from .along_flow import DensityAlongFlow, flow_stride
from .angles import Periods, checked_periods, require_narrow, require_periodic
from .average import Average
from .carried_overlap import CarriedOverlap
from .cells import Cells, centre_widths
from .decay import DECAYED, ClosedForm, after_initial_decay, fading_decay, initial_decay
from .frozen import FrozenGaussians, frozen_gaussians
from .gaussian_integral import gaussian_overlap
from .herman_kluk import HermanKluk, ThawedGaussian
from .linear_motion import CubicAverage, CubicProduct, GaussianOverlap
from .overlap import FinalDensity
from .recurrences import Recurrences
from .reduced_average import EXPECTATION_TERMS, ReducedAverage
from .reduced_overlap import ReducedOverlap
from .reweighted_overlap import ReweightedDensity, mixture_variances, purity_at_start
from .torus import find_torus, lattice_sum
from .two_times import Product, SquaredBracket, products

__all__ = [
    "DECAYED",
    "EXPECTATION_TERMS",
    "Average",
    "CarriedOverlap",
    "Cells",
    "ClosedForm",
    "CubicAverage",
    "CubicProduct",
    "DensityAlongFlow",
    "FinalDensity",
    "FrozenGaussians",
    "GaussianOverlap",
    "HermanKluk",
    "Periods",
    "Product",
    "Recurrences",
    "ReducedAverage",
    "ReducedOverlap",
    "ReweightedDensity",
    "SquaredBracket",
    "ThawedGaussian",
    "after_initial_decay",
    "centre_widths",
    "checked_periods",
    "fading_decay",
    "find_torus",
    "flow_stride",
    "frozen_gaussians",
    "gaussian_overlap",
    "initial_decay",
    "lattice_sum",
    "mixture_variances",
    "products",
    "purity_at_start",
    "require_narrow",
    "require_periodic",
]
