"""Plain Monte Carlo over the whole state (the paper's `wmexp` and `wmtc`)."""

from .._sampling import Sampler
from .method import Method
from .plan import PlanChoice
from .problem import Problem


class Full(Method):
    """Sample all 2D directions. Unbiased."""

    def plan(self, problem: Problem, sampler: Sampler) -> PlanChoice:
        return PlanChoice.only(problem.sampled(problem.alpha.prepared(), sampler))
