"""What one trajectory adds to an estimate, with or without directions integrated beforehand.

The closed forms that need no ensemble, the initial decay and the sum over a torus, are here too.
"""

from .angles import Periods, checked_periods, require_narrow, require_periodic
from .average import Average
from .carried_overlap import CarriedOverlap
from .decay import DECAYED, ClosedForm, after_initial_decay, fading_decay, initial_decay
from .gaussian_integral import gaussian_overlap
from .overlap import FinalDensity
from .recurrences import Recurrences
from .reduced_average import EXPECTATION_TERMS, ReducedAverage
from .reduced_overlap import ReducedOverlap
from .torus import find_torus, lattice_sum

__all__ = [
    "DECAYED",
    "EXPECTATION_TERMS",
    "Average",
    "CarriedOverlap",
    "ClosedForm",
    "FinalDensity",
    "Periods",
    "Recurrences",
    "ReducedAverage",
    "ReducedOverlap",
    "after_initial_decay",
    "checked_periods",
    "fading_decay",
    "find_torus",
    "gaussian_overlap",
    "initial_decay",
    "lattice_sum",
    "require_narrow",
    "require_periodic",
]
