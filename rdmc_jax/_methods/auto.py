"""The default method: picks the unbiased way that needs the fewest trajectories."""

import equinox as eqx
import jax
import numpy as np

from .._core import PhaseFunction
from .._dynamics import ConstantsArgument, as_constants, verify_constants
from .._results import Choice
from .._sampling import Centre, Ensemble
from .._states import Gaussian, Subspace
from .._tracing import degree
from .auto_frame import affordable_ranking
from .auto_mean import mean_plan
from .auto_overlap import overlap_plan
from .method import Method, Request
from .plan import PlanChoice, Route
from .problem import Problem


class Auto(Method):
    """Pick the unbiased way that suits the problem. The result's summary says which, and why.

    For a quadratic H, an overlap or the mean of a cubic is exact. Otherwise the stability matrix
    aligns Sobol points. For a mean, a pilot on points of its own may prefer `Spherical`, unless a
    sampler is given. An overlap of many modes is sampled from a mixture of the density and its
    square, and one of few is integrated along the flow if `ts` is even and close enough.

    The choice does not depend on the key. `constants` are conserved, commuting functions I(p, q)
    beside H, whose gradients start the search for the frame.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        alpha, quantity = problem.alpha, problem.quantity
        if not isinstance(alpha, Gaussian):
            whole = problem.sampled(alpha.prepared(), request.sampler)
            return PlanChoice.only(whole)._replace(chosen=Choice())
        if degree(problem.dynamics.flow.H) <= 2 and quantity.exact_if_linear:
            centroid = Subspace(alpha.centroid, jax.device_put(np.zeros((2 * alpha.dof, 0))))
            integrand = quantity.linear_integrand(alpha)
            exact = Ensemble(problem.dynamics, problem.ts, centroid, integrand, Centre())
            return PlanChoice.only(exact)._replace(chosen=Choice(exact=True))
        if quantity.is_overlap:
            ranking = affordable_ranking(problem, request)
            plan, chosen = overlap_plan(problem, ranking, request.sampler)
        else:
            plan, ranking, chosen = mean_plan(problem, request)
        valid = verify_constants(problem.constants, ranking.nodes, alpha)
        chosen = chosen._replace(ranked=ranking.found)
        return PlanChoice([Route(True, lambda: plan)], valid, chosen=chosen)
