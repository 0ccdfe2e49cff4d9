"""The Hamiltonian flow and its derivatives.

Solvers take the steps, the step search sets their size, and `Flow` joins the two. Single orbits,
their stability matrices and the constants of the motion are here too.
"""

from .clock import Driven, is_plain, paced, schedule_in, scheduled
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
    verify_constants,
)
from .dynamics import Dynamics
from .faults import KINK, Fault
from .flow import Flow, Linearised
from .lyapunov import lyapunov_exponents
from .member_search import landing_steps
from .output_times import extremes, tour_of
from .phase_pilot import Turning, fitted_to_phase
from .reality import require_real
from .schedule import schedule_of, telling_times
from .section import crossings, on_energy_shell
from .semiclassical import Semiclassical
from .solvers import (
    BipartiteModes,
    BlanesMoan,
    Eigenmodes,
    Extrapolation,
    PlaneWaves,
    Solver,
    SolverArgument,
    Split,
    SplitHamiltonian,
    SplitStep,
    Watch,
    add_scaled,
    cos_sin,
    pushed,
)
from .stability import linearised_orbit, stability_matrix, trajectory
from .step import fixed_dynamics, packet_dynamics
from .step_control import LOST_DRIFT
from .tolerance import MOST_STEPS, tolerance_from
from .trial import watch_of

__all__ = [
    "KINK",
    "LOST_DRIFT",
    "MOST_STEPS",
    "BipartiteModes",
    "BlanesMoan",
    "Constants",
    "ConstantsArgument",
    "Driven",
    "Dynamics",
    "Eigenmodes",
    "Extrapolation",
    "Fault",
    "Flow",
    "Linearised",
    "PlaneWaves",
    "Semiclassical",
    "Solver",
    "SolverArgument",
    "Split",
    "SplitHamiltonian",
    "SplitStep",
    "Stepping",
    "Turning",
    "Watch",
    "add_scaled",
    "as_constants",
    "capture_constants",
    "capture_generator",
    "cheapest_stepping",
    "constant_names",
    "cos_sin",
    "crossings",
    "energy_first",
    "extremes",
    "fitted_to_phase",
    "fixed_dynamics",
    "is_plain",
    "landing_steps",
    "linearised_orbit",
    "lyapunov_exponents",
    "no_constant",
    "on_energy_shell",
    "paced",
    "packet_dynamics",
    "pushed",
    "require_real",
    "scattered",
    "schedule_in",
    "schedule_of",
    "scheduled",
    "stability_matrix",
    "stepped",
    "telling_times",
    "tolerance_from",
    "tour_of",
    "trajectory",
    "verify_constants",
    "watch_of",
]
