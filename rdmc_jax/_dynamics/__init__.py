"""How trajectories move: flows, the search for their step, and single orbits.

A `Flow` joins a system to a solver and a step. `search` is the one search for that step. Its
measure of error is the `drift` of the energy, the phase of a `semiclassical` amplitude or, in
`_methods`, the mean itself. `dynamics` uses it to plan how a state is stepped.
"""

from .drift import landing_steps
from .dynamics import DRIFT_IN_SINGLE, Dynamics, packet_dynamics
from .flow import Flow
from .orbit import central_orbit, linearised_orbit, lyapunov_exponents, stability_matrix, trajectory
from .output_times import blocks_of, output_order, over_times, rejoined, states_at
from .search import MOST_STEPS, Measure, Search, Trial, search_step, tolerance_from
from .semiclassical import Turning, action_of, fitted_to_phase, shape_of, with_prefactor
from .step_control import KINK, LOST_DRIFT, Fault, require_continuous_force
