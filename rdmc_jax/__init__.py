"""The classical Wigner method with reduced-dimensional Monte Carlo (arXiv:2311.06478), in JAX."""

import os

from . import _precision  # noqa: F401  # First, so that no array is made in float32.

# isort: split
from . import losses, models, observables, paper, plots
from ._estimate import Estimate
from ._estimators import expectation, return_probability, transport
from ._frame import Frame, find_frame
from ._gradient import gradient
from ._merge import merge
from ._methods import Aligned, Full, Reduced
from ._packets import GaussianState, WavePacket, coherent_state
from ._samplers import Grid, Random, Sobol
from ._stability import lyapunov_exponents, stability_matrix, trajectory
from ._tuning import tune_shape
from ._warnings import AccuracyWarning, GradientNoiseWarning, LinearizationWarning

__all__ = [
    "AccuracyWarning",
    "Aligned",
    "Estimate",
    "Frame",
    "Full",
    "GaussianState",
    "GradientNoiseWarning",
    "Grid",
    "LinearizationWarning",
    "Random",
    "Reduced",
    "Sobol",
    "WavePacket",
    "coherent_state",
    "expectation",
    "find_frame",
    "gradient",
    "load",
    "losses",
    "lyapunov_exponents",
    "merge",
    "models",
    "observables",
    "paper",
    "plots",
    "return_probability",
    "stability_matrix",
    "trajectory",
    "transport",
    "tune_shape",
]


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a file that `Estimate.save`, a checkpoint or the `rdmc` command wrote."""
    from . import _files  # Late, since xarray is slow to import.

    return _files.load(path)
