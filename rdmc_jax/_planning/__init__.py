"""All that decides: pilots, the search for a step, and the methods. The outcome is a `Plan`.

`search` is the one search for a step. Its measure of error is the `drift` of the energy, the
`phase` of an amplitude, or the `mean_error` itself. `pilots` runs the first one's trajectories.
"""

from .auto import Auto
from .clusters import (
    REALISATIONS,
    Clusters,
    has_bath,
    in_groups,
    realised_couplings,
    states_in,
    why_not_in_groups,
    why_not_observed,
)
from .correction import correction_ensemble, is_exact, why_unchecked
from .disorder import captured_physics, pose_any
from .mean_error import FEWEST_PLANNED
from .method import Decided, Full, Method, Pilot, Request, method_described
from .orbit import central_orbit, linearised_orbit, lyapunov_exponents, stability_matrix, trajectory
from .patch_errors import Moments, Reading, Tried, errors_in, spans_of
from .patches import Cover, cover_of, doubts_of, on_patch
from .phase import fitted_to_phase
from .planner import Planned, adapt_plan, follow_plan, make_plan, misfits
from .problem import Problem, captured_for, captured_observable, pose
from .quantity import Quantity, Sampling
from .routes import ClosedForm, Recipe, Route, Routes, open_routes
from .solver_choice import SolverArgument, pick_solver, under_strong_decay
from .steps import packet_dynamics
