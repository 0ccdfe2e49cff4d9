"""The Hamiltonian flow and its derivatives.

Solvers take the steps, the step search sets their size, and `Flow` joins the two. Single orbits,
their stability matrices and the constants of the motion are here too.
"""

from .constants import (
    Constants,
    as_constants,
    capture_constants,
    independent_constants,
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
    "Dynamics",
    "Extrapolation",
    "Flow",
    "Linearised",
    "SolverArgument",
    "Visit",
    "as_constants",
    "capture_constants",
    "crossings",
    "independent_constants",
    "linearised_orbit",
    "lyapunov_exponents",
    "on_energy_shell",
    "packet_dynamics",
    "stability_matrix",
    "tolerance_from",
    "trajectory",
    "verify_constants",
    "visit",
]
