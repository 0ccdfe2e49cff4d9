"""The Hamiltonian flow and its derivatives.

Solvers take the steps, the step search sets their size, and `Flow` joins the two. Single orbits,
their stability matrices and the constants of the motion are here too.
"""

from .constants import (
    Constants,
    ConstantsArgument,
    as_constants,
    capture_constants,
    capture_generator,
    constant_names,
    energy_first,
    scattered,
    verify_constants,
)
from .flow import Flow, Linearised
from .output_times import Visit, visit
from .section import crossings, on_energy_shell
from .solvers import Extrapolation, SolverArgument
from .stability import linearised_orbit, lyapunov_exponents, stability_matrix, trajectory
from .step import Dynamics, packet_dynamics, tolerance_from

__all__ = [
    "Constants",
    "ConstantsArgument",
    "Dynamics",
    "Extrapolation",
    "Flow",
    "Linearised",
    "SolverArgument",
    "Visit",
    "as_constants",
    "capture_constants",
    "capture_generator",
    "constant_names",
    "crossings",
    "energy_first",
    "linearised_orbit",
    "lyapunov_exponents",
    "on_energy_shell",
    "packet_dynamics",
    "scattered",
    "stability_matrix",
    "tolerance_from",
    "trajectory",
    "verify_constants",
    "visit",
]
