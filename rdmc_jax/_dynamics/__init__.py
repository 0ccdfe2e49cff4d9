"""The Hamiltonian flow and its derivatives.

Solvers take the steps, the step search sets their size, and `Flow` joins the two. Single orbits,
their stability matrices and the constants of the motion are here too.
"""

from .clock import Driven, is_plain, schedule_in, scheduled
from .coarsening import Stepping, cheapest_stepping, stepped
from .constants import (
    Constants,
    ConstantsArgument,
    as_constants,
    capture_constants,
    capture_generator,
    constant_names,
    energy_first,
    no_constant,
    scattered,
    scattered_times,
    verify_constants,
)
from .dynamics import Dynamics
from .faults import KINK, Fault
from .flow import Flow, Linearised
from .lyapunov import lyapunov_exponents
from .output_times import extremes, tour_of
from .section import crossings, on_energy_shell
from .solvers import (
    BipartiteModes,
    Eigenmodes,
    Extrapolation,
    PlaneWaves,
    SolverArgument,
    Split,
    Watch,
)
from .stability import linearised_orbit, stability_matrix, trajectory
from .step import packet_dynamics
from .step_control import LOST_DRIFT
from .tolerance import tolerance_from

__all__ = [
    "scattered_times",
    "Driven",
    "is_plain",
    "scheduled",
    "schedule_in",
    "no_constant",
    "BipartiteModes",
    "Eigenmodes",
    "PlaneWaves",
    "Split",
    "Watch",
    "KINK",
    "LOST_DRIFT",
    "Constants",
    "ConstantsArgument",
    "Dynamics",
    "Extrapolation",
    "Fault",
    "Flow",
    "Linearised",
    "SolverArgument",
    "Stepping",
    "as_constants",
    "capture_constants",
    "capture_generator",
    "cheapest_stepping",
    "constant_names",
    "crossings",
    "energy_first",
    "extremes",
    "linearised_orbit",
    "lyapunov_exponents",
    "on_energy_shell",
    "packet_dynamics",
    "scattered",
    "stability_matrix",
    "stepped",
    "tolerance_from",
    "tour_of",
    "trajectory",
    "verify_constants",
]
