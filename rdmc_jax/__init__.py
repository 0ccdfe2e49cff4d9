"""The classical Wigner method with reduced-dimensional Monte Carlo (arXiv:2311.06478), in JAX."""

from . import losses, models, observables, paper, plots
from ._core import AccuracyWarning, GradientNoiseWarning, LinearizationWarning
from ._dynamics import lyapunov_exponents, stability_matrix, trajectory
from ._estimators import (
    amplitude,
    autocorrelation,
    correlation,
    ensemble,
    expectation,
    find_frame,
    otoc,
    return_probability,
    transport,
)
from ._methods import Auto, Full
from ._reduction import Aligned, Frame, Reduced
from ._results import Estimate, merge, spectrum
from ._sampling import Grid, Orthogonal, Random, Sobol, Spherical
from ._states import (
    GaussianState,
    WavePacket,
    coherent_state,
    custom_state,
    empirical_state,
    number_state,
    product_state,
    spin_state,
    thermal_state,
)
from ._storage import load
from ._system import lindblad, pulse, sequence, spin_bath
from ._tuning import fit, gradient, minimize, tune_shape

__version__ = "0.2.0"  # pyproject.toml reads it from here.
__all__ = [
    "AccuracyWarning",
    "Aligned",
    "Auto",
    "Estimate",
    "Frame",
    "Full",
    "GaussianState",
    "GradientNoiseWarning",
    "Grid",
    "LinearizationWarning",
    "Orthogonal",
    "Random",
    "Reduced",
    "Sobol",
    "Spherical",
    "WavePacket",
    "__version__",
    "amplitude",
    "autocorrelation",
    "coherent_state",
    "correlation",
    "custom_state",
    "empirical_state",
    "ensemble",
    "expectation",
    "find_frame",
    "fit",
    "gradient",
    "lindblad",
    "load",
    "losses",
    "lyapunov_exponents",
    "merge",
    "minimize",
    "models",
    "number_state",
    "observables",
    "otoc",
    "paper",
    "plots",
    "product_state",
    "pulse",
    "return_probability",
    "sequence",
    "spectrum",
    "spin_bath",
    "spin_state",
    "stability_matrix",
    "thermal_state",
    "trajectory",
    "transport",
    "tune_shape",
]
