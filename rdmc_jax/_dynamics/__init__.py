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
from .stability import linearised_orbit, stability_matrix, trajectory
from .step import fixed_dynamics, packet_dynamics
from .step_control import LOST_DRIFT
from .tolerance import MOST_STEPS, tolerance_from
from .trial import watch_of
