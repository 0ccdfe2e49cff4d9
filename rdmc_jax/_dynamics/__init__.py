"""The Hamiltonian flow and its derivatives.

Solvers take the steps, the step search sets their size, and `Flow` joins the two. Single orbits,
their stability matrices and the constants of the motion are here too.
"""

from .constants import Constants, as_tuple, capture_constants, independent_constants, verify
from .flow import Flow, as_points, as_state, column_tangents, tangent_columns, visit
from .section import crossings, on_energy_shell
from .solvers import Extrapolation
from .stability import lyapunov_exponents, orbit_with_stability, stability_matrix, trajectory
from .step import Dynamics, packet_dynamics, tolerance_from

__all__ = [
    "Constants",
    "Dynamics",
    "Extrapolation",
    "Flow",
    "as_points",
    "as_state",
    "as_tuple",
    "capture_constants",
    "column_tangents",
    "crossings",
    "independent_constants",
    "lyapunov_exponents",
    "on_energy_shell",
    "orbit_with_stability",
    "packet_dynamics",
    "stability_matrix",
    "tangent_columns",
    "tolerance_from",
    "trajectory",
    "verify",
    "visit",
]
