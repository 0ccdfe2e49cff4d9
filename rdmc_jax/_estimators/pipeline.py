"""The one pipeline of all estimators: it checks, poses, plans and runs a call."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .. import _checks as checks
from .._capture import one_by_one, plain_batch_size, with_each_function
from .._core import Numbers, Scalar, Times, activity, exact_products, platform_in_use
from .._kernel import Extrapolation, Grid, InTurn
from .._physics import State, SystemArgument, has_jumps, require_state
from .._planning import Auto, Captured, Method, Quantity, SolverArgument, captured_for, pose
from .._reduction import Reduced
from .._results import Estimate, ran_as_written
from .._running import (
    DEFAULT_SAMPLES,
    Keywords,
    RunOptions,
    one_call,
    require_known,
    run_options_from,
    run_problem,
    sampler_from,
)

# Each call costs tens of milliseconds, so a great many short runs are better batched.
_FEW_MEMBERS, _MANY_SAMPLES = 256, 2**12


def method_from(
    method: Method | None, keywords: Keywords, quantity: Quantity, found: Estimate | None
) -> Method:
    """Check the method, or pick the default. `found` is what the checkpoint holds."""
    gradient = keywords.get("gradient", "path")
    if method is None:
        resumes_reduced = found is not None and found.method == Reduced.__name__
        # A grid resolves only a few dimensions, and has no standard error to say when it fails.
        on_grid = isinstance(keywords.get("sampler"), Grid)
        method = Reduced() if resumes_reduced or on_grid else Auto()
    checks.require_type("method", method, Method, "rd.Auto(), Reduced(), Aligned() or Full()")
    checks.require(gradient in ("path", "score"), "gradient", "be 'path' or 'score'", gradient)
    method.require_serves(quantity, gradient)
    return method


def solver_from(keywords: Keywords, found: Estimate | None) -> SolverArgument:
    """Pick the solver. A run that was begun by extrapolation goes on with it."""
    stored = found.record.settings.get("solver") if found and found.record else None
    given = keywords.get("solver")
    return Extrapolation() if given is None and stored == Extrapolation.__name__ else given


def start_from(keywords: Keywords) -> Scalar:
    return checks.scalar("start", keywords.get("start", 0.0))


def with_given_starts(keywords: Keywords, H: SystemArgument, alpha: State, usual: int) -> Keywords:
    """Set an empirical state's sampler and count. Only noise makes a start worth a second run."""
    require_state("alpha", alpha)
    if (starts := alpha.given_starts) is None:
        return keywords
    sampler = keywords.get("sampler")
    rule = "be None for an empirical state, whose starts are taken in turn"
    checks.require(sampler is None, "sampler", rule, type(sampler))
    samples = checks.whole_number("samples", keywords.get("samples", max(starts, usual)))
    samples = samples if has_jumps(H) else min(samples, starts)
    return {**keywords, "sampler": InTurn(starts), "samples": samples}


def estimate(
    H: SystemArgument, alpha: State, quantity: Quantity, ts: Numbers, keywords: Keywords
) -> Estimate:
    """Estimate a quantity. Every public estimator is a call of this."""
    return estimate_by_each([keywords.get("method")], H, alpha, quantity, ts, keywords)[0]


def estimate_by_each(
    given: Sequence[Method | None],
    H: SystemArgument,
    alpha: State,
    quantity: Quantity,
    ts: Numbers,
    keywords: Keywords,
) -> list[Estimate]:
    """Pose a problem once, and run it by each method. They must have the same constants."""
    require_known(keywords)
    keywords = with_given_starts(keywords, H, alpha, DEFAULT_SAMPLES)
    sampler, options = sampler_from(keywords), run_options_from(keywords)
    with (
        activity("compiling and planning", quiet=options.progress is False),
        exact_products(),
        one_call(options) as call,
        options.checkpoint or contextlib.nullcontext(),
    ):
        methods = [method_from(each, keywords, quantity, options.found) for each in given]

        def run(physics: Physics, options: RunOptions) -> list[Estimate]:
            problem = pose(
                physics.captured,
                physics.alpha,
                physics.quantity,
                physics.ts,
                ode_tol=keywords.get("ode_tol"),
                solver=solver_from(keywords, options.found),
                score=keywords.get("gradient") == "score",
                breaks=physics.breaks,
                start=physics.start,
            )
            return [run_problem(problem, method, sampler, options, call) for method in methods]

        captured = captured_for(alpha, H, methods[0].conserved)
        times, start = checks.times(ts), start_from(keywords)
        physics = Physics(captured, alpha, quantity, times, keywords.get("breaks"), start)
        physics = call.to_pose(physics.as_begun(options.found))
        estimates = unbatched_if_faster(run, physics, call.options)
        return [dataclasses.replace(each, value=call.marked(each.value)) for each in estimates]


class Physics(NamedTuple):
    """The inputs that may differ between the members of a vmap, beside the key."""

    captured: Captured
    alpha: State
    quantity: Quantity
    ts: Times
    breaks: Numbers | None
    start: Scalar

    def as_begun(self, found: Estimate | None) -> "Physics":
        """Let a checkpoint go on with its functions as written, if it was begun so.

        In real arithmetic they may prove to be polynomials, whose plan its sums would not fit.
        """
        if found is None or found.record is None or not ran_as_written(found.record.settings):
            return self
        return with_each_function(lambda function: function.as_written, self)


def unbatched_if_faster(
    run: Callable[[Physics, RunOptions], list[Estimate]], physics: Physics, options: RunOptions
) -> list[Estimate]:
    """Under a plain vmap, run each member of the batch as an eager call would.

    A batched program compiles anew for each size of batch, keeps to one core, and makes every
    member take the steps of the slowest. If any member raises, the batched program runs after all.
    It gives NaN for a member whose values are refused, and raises any other error again.
    """

    def member(inputs: tuple[Physics, PRNGKeyArray]) -> list[Estimate]:
        own = options._replace(key=inputs[1], check_bias=False, progress=False)
        return [dataclasses.replace(each, record=None) for each in run(inputs[0], own)]

    members = plain_batch_size((physics, options.key))
    if members and platform_in_use() == "cpu":
        options.require_traceable()
        if members <= _FEW_MEMBERS or options.samples >= _MANY_SAMPLES:
            with contextlib.suppress(ValueError):
                return one_by_one(member, (physics, options.key))
    return run(physics, options)
