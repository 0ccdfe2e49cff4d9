"""The default method: picks the unbiased way that needs the fewest trajectories."""

import equinox as eqx
import jax
import numpy as np

from .._core import PhaseFunction, Table
from .._dynamics import ConstantsArgument, as_constants
from .._results import Choice
from .._sampling import Centre, Ensemble
from .._states import Gaussian, Subspace, is_vast
from .._tracing import degree
from .auto_frame import affordable_ranking
from .auto_mean import mean_plan
from .auto_overlap import overlap_plan
from .auto_step import with_budgeted_step
from .method import Method, Request
from .plan import Plan, PlanChoice, Route
from .problem import Problem


class Auto(Method):
    """Pick the unbiased way that suits the problem. The result's summary says which, and why.

    For a quadratic H, an overlap or the mean of a cubic is exact. Otherwise the stability matrix
    aligns Sobol points. For a mean, a pilot on points of its own may prefer `Spherical`, unless a
    sampler is given. An overlap of many modes is sampled from a mixture of the density and its
    square, and one of few is integrated along the flow if `ts` is even and close enough.

    Unless `ode_tol` or `solver` is given, the step is as long as the sampling error allows.

    The choice does not depend on the key. `constants` are conserved, commuting functions I(p, q)
    beside H, whose gradients start the search for the frame.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        alpha, quantity, dims = problem.alpha, problem.quantity, 2 * problem.alpha.dof
        if not isinstance(alpha, Gaussian):
            whole = problem.sampled(alpha.prepared(), request.sampler)
            return _with_step(Plan(whole, whole.starts.sampled_dims), Choice(), request)
        is_linear = degree(problem.dynamics.flow.H) <= 2 and not problem.is_open
        if is_linear and quantity.exact_if_linear and not is_vast(alpha):
            centroid = Subspace(alpha.centroid, jax.device_put(np.zeros((dims, 0))))
            integrand = quantity.linear_integrand(alpha)
            exact = Ensemble(problem.dynamics, problem.ts, centroid, integrand, Centre())
            return _with_step(Plan(exact, 0), Choice(exact=True), request)
        variance: Table | float = np.nan
        if quantity.is_overlap:
            ranking = affordable_ranking(problem, request)
            plan, chosen = overlap_plan(problem, ranking, request.sampler)
        else:
            mean = mean_plan(problem, request)
            plan, ranking, chosen, variance = (
                Plan(mean.ensemble, dims),
                mean.ranking,
                mean.chosen,
                mean.variance,
            )
        valid = problem.constants_hold(ranking.nodes)
        choice = _with_step(plan, chosen._replace(ranked=ranking.found), request, variance)
        return choice._replace(valid=valid)


def _with_step(
    plan: Plan, chosen: Choice, request: Request, variance: Table | float = np.nan
) -> PlanChoice:
    ensemble, step_error = plan.ensemble, None
    # A grid has no standard error for the step to follow.
    if ensemble is not None and request.step_is_open and request.sampler.is_random:
        ensemble, chosen, step_error = with_budgeted_step(ensemble, chosen, request, variance)
    route = Route(True, lambda: plan._replace(ensemble=ensemble))
    return PlanChoice([route], chosen=chosen, step_error=step_error)
