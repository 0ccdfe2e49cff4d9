"""Runs a problem eagerly, or as a pure loop if it is being traced."""

from .._core import AccuracyWarning, warn
from .._dynamics import KINK
from .._methods import Method, Problem
from .._results import Estimate
from .._sampling import Sampler
from .._tracing import is_traced, known
from .eager import EagerRun
from .options import RunOptions
from .rare_overlaps import many_mode_doubt
from .statistics import as_estimate
from .traced import run_traced


def run_problem(
    problem: Problem, method: Method, sampler: Sampler, options: RunOptions
) -> Estimate:
    choice = method.plan(problem, sampler)
    if is_traced(problem, options.key):
        # No values are known here, but their number and dimension may be enough to tell.
        if (
            problem.quantity.is_overlap
            and choice.control is None
            and (doubt := many_mode_doubt(problem, 2 * problem.alpha.dof, options.samples))
        ):
            warn(doubt, AccuracyWarning)
        if known(problem.dynamics.kinked) and not problem.score:
            warn(
                f"Path derivatives are NaN, since {KINK}. For the packet's, pass gradient='score'.",
                AccuracyWarning,
            )
        return as_estimate(problem, method, sampler, run_traced(choice, problem.valid, options))
    eager = EagerRun(problem, choice.routes[0].build(), method, sampler, options)
    return eager.run(choice.control if options.check_bias else None)
