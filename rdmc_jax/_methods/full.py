"""Plain Monte Carlo over the whole state (the paper's `wmexp` and `wmtc`)."""

from .method import Method, Request
from .plan import PlanChoice
from .problem import Problem


class Full(Method):
    """Sample all 2D directions. Unbiased."""

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        starts = problem.alpha.prepared()
        return PlanChoice.only(problem.sampled(starts, request.sampler, plain=True))
