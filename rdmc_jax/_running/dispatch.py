"""Runs a problem eagerly, or as a pure loop if it is being traced."""

import jax

from .._core import AccuracyWarning, warn
from .._dynamics import KINK
from .._methods import Method, PlanChoice, Problem, Request, plan_with
from .._results import Estimate
from .._sampling import Columns, Sampler
from .._tracing import is_traced, known
from .diagnostics import many_mode_doubt
from .eager import EagerRun
from .options import RunOptions
from .pilot import PilotRunner
from .statistics import Labels, as_estimate
from .traced import run_traced


def request_for(
    problem: Problem, method: Method, sampler: Sampler | None, options: RunOptions
) -> Request:
    return Request(
        sampler=sampler or method.usual_sampler(problem.quantity),
        sampler_is_open=sampler is None,
        step_is_open=options.step_is_open,
        samples=options.samples,
        target_stderr=options.target_stderr,
        run_pilot=PilotRunner(
            Columns.of(problem.quantity.outputs).width,
            str(jax.random.key_impl(options.key)),
            options.samples,
            options.chunk_size,
        ),
        earlier=None if options.found is None else options.found.choice,
        ode_tol=options.ode_tol,
        resumes=options.found is not None,
    )


def run_problem(
    problem: Problem, method: Method, sampler: Sampler | None, options: RunOptions
) -> Estimate:
    columns = Columns.of(problem.quantity.outputs)
    request = request_for(problem, method, sampler, options)
    choice = plan_with(method, problem, request)
    left_open = sampler is None and choice.chosen is not None
    step_error = None if choice.step_error is None else columns.errors(choice.step_error**2)
    labels = Labels(method, request.sampler, left_open, choice.chosen, step_error)
    if is_traced(problem, options.key):
        _warn_beforehand(problem, choice, options.samples)
        statistics = run_traced(choice, problem.valid, options, request.sampler.replicates)
        return as_estimate(problem, labels, statistics)
    eager = EagerRun(problem, choice.routes[0].build(), labels, options)
    return eager.run(choice.control if options.check_bias else None)


def _warn_beforehand(problem: Problem, choice: PlanChoice, samples: int) -> None:
    """No values are known under a trace, but their number and dimension may be enough to tell."""
    chosen = choice.chosen
    spared = choice.control is not None or (chosen is not None and (chosen.exact or chosen.mixture))
    if (
        problem.quantity.is_overlap
        and not spared
        and (doubt := many_mode_doubt(problem, 2 * problem.alpha.dof, samples))
    ):
        warn(doubt, AccuracyWarning)
    if known(problem.dynamics.kinked) and not problem.score:
        warn(
            f"Path derivatives are NaN, since {KINK}. For the packet's, pass gradient='score'.",
            AccuracyWarning,
        )
