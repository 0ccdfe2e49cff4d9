"""The constructions of Tall and Tomsovic, arXiv:2311.06478, one function each."""

from typing import Any, Unpack

from ._decomposition import (
    Decomposition,
    decompose,
    diagonalise_symplectic,
    homogeneity_degrees,
    local_coordinates,
)
from ._estimate import Estimate
from ._estimators import Settings, estimate
from ._gaussian_integral import gaussian_overlap
from ._initial_decay import initial_decay
from ._methods import Reduced
from ._packets import Gaussian
from ._split import GaussianSplit, gaussian_split
from ._symplectic import omega, poisson_bracket
from ._types import PhaseFunction

__all__ = [
    "Decomposition",
    "GaussianSplit",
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


def expectation_terms(
    H: PhaseFunction, alpha: Gaussian, f: PhaseFunction, ts: Any, **settings: Unpack[Settings]
) -> Estimate:
    """The four terms of the paper's `int3`, whose sum is the reduced expectation value.

    The value is a dict. "f_j" is f on the sampled trajectories. "mean_shift" and "mean_square" are
    of first and second order in the conditional mean, which is 0 in the numeric frame. "variance"
    is the trace term. It takes the keywords of `expectation`, but defaults to the paper's frame and
    does not check the bias.
    """
    method = settings.get("method") or Reduced(frame="paper")
    if not isinstance(method, Reduced):
        raise TypeError(f"method must be an rd.Reduced, but got {type(method).__name__}.")
    fixed: Any = {**settings, "method": method, "check": False, "separate_terms": True}
    return estimate("expectation", H, alpha, f, ts, **fixed)
