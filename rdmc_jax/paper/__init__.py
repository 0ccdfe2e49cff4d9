"""The constructions of Tall and Tomsovic, arXiv:2311.06478, one function each."""

from .._core import omega
from .._integrands import gaussian_overlap
from .._reduction import GaussianSplit, gaussian_split, initial_decay
from .._results import after_initial_decay
from ._decomposition import (
    Decomposition,
    decompose,
    diagonalise_symplectic,
    homogeneity_degrees,
    local_coordinates,
    poisson_bracket,
)
from ._terms import expectation_terms

__all__ = [
    "Decomposition",
    "GaussianSplit",
    "after_initial_decay",
    "decompose",
    "diagonalise_symplectic",
    "expectation_terms",
    "gaussian_overlap",
    "gaussian_split",
    "homogeneity_degrees",
    "initial_decay",
    "local_coordinates",
    "omega",
    "poisson_bracket",
]
