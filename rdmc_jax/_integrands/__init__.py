"""What one trajectory adds to an estimate, with or without directions integrated beforehand.

The closed forms that need no ensemble, the initial decay and the sum over a torus, are here too.
"""

from .average import TERMS, Average, CorrectedAverage
from .carried_overlap import CarriedOverlap
from .gaussian_integral import gaussian_overlap
from .initial_decay import decay_with_share, initial_decay
from .overlap import Density, Overlap
from .recurrences import Recurrences
from .torus import find_torus, lattice_sum

__all__ = [
    "TERMS",
    "Average",
    "CarriedOverlap",
    "CorrectedAverage",
    "Density",
    "Overlap",
    "Recurrences",
    "decay_with_share",
    "find_torus",
    "gaussian_overlap",
    "initial_decay",
    "lattice_sum",
]
