"""Runs a problem eagerly, or as a pure loop if it is being traced."""

from .._methods import Method, Problem
from .._results import Estimate
from .._sampling import Sampler
from .._tracing import is_traced
from .eager import EagerRun
from .options import RunOptions
from .statistics import as_estimate
from .traced import run_traced


def run_problem(
    problem: Problem, method: Method, sampler: Sampler, options: RunOptions
) -> Estimate:
    choice = method.plan(problem, sampler)
    if is_traced(problem, options.key):
        return as_estimate(problem, method, sampler, run_traced(choice, problem.valid, options))
    eager = EagerRun(problem, choice.routes[0].build(), method, sampler, options)
    return eager.run(choice.control if options.check_bias else None)
