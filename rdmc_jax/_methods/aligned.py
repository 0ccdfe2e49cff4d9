"""Monte Carlo over the whole packet, along the frame's directions."""

import equinox as eqx

from .._core import PhaseFunction
from .._dynamics import ConstantsArgument, as_constants
from .._frames import OrbitSurvey
from .._sampling import Ensemble, Sampler
from .._states import Gaussian, Subspace
from .._tracing import compiled
from .method import Method, Request
from .plan import PlanChoice
from .problem import Problem


class Aligned(Method):
    """Sample all 2D directions, giving the best Sobol coordinates to the frame's sampled ones.

    Unbiased. `constants` are conserved functions I(p, q) beside H.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        survey = problem.survey()
        valid = problem.constants_hold(survey.nodes)
        return PlanChoice.only(aligned_ensemble(problem, survey, request.sampler), valid)


def aligned_ensemble(problem: Problem, survey: OrbitSurvey, sampler: Sampler) -> Ensemble:
    return problem.sampled(_starts(problem.packet, survey), sampler)


@compiled()
def _starts(alpha: Gaussian, survey: OrbitSurvey) -> Subspace:
    return Subspace(alpha.centroid, alpha.factor @ survey.bases[0])
