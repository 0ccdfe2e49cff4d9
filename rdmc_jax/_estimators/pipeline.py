"""The one pipeline of all estimators: it checks, poses, plans and runs a call."""

import contextlib
from collections.abc import Callable
from typing import cast

from .. import _checks as checks
from .._capture import is_traced
from .._core import Numbers, Scalar, activity, exact_products
from .._kernel import Grid, InTurn, sampler_named
from .._physics import Disordered, State, SystemArgument, example_of, has_jumps, require_state
from .._planning import Auto, Method, Quantity, captured_physics, method_described
from .._reduction import Reduced
from .._results import Estimate, Plan, warn_if_outlasted
from .._running import (
    DEFAULT_SAMPLES,
    Keywords,
    one_call,
    recorded_method,
    require_known,
    run_options_from,
    run_problem,
    sampler_from,
)


def with_plans_keywords(keywords: Keywords) -> Keywords:
    """Take from any plan the keywords that it was made with, unless the call gives its own."""
    if (plan := keywords.get("plan")) is None:
        return keywords
    checks.require_type("plan", plan, Plan, "the `plan` of an eager call's result")
    made_for, sampler = plan.made_for, plan.made_for["sampler"]
    own = {"ode_tol": made_for["ode_tol"], "precision": made_for["precision"]}
    own["method"] = method_described(made_for["method"])
    if sampler and not (kind := sampler_named(sampler.pop("name"))).has_given_starts:
        own["sampler"] = kind(**sampler)
    given = {name: each for name, each in keywords.items() if each is not None or name not in own}
    return cast(Keywords, own | given)


def method_from(keywords: Keywords, quantity: Quantity) -> Method:
    """Check the method, or pick the default."""
    method, gradient = keywords.get("method"), keywords.get("gradient", "path")
    if method is None:
        # A grid resolves only a few dimensions, and has no standard error to say when it fails.
        method = Reduced() if isinstance(keywords.get("sampler"), Grid) else Auto()
    checks.require_type(
        "method", method, Method, "rd.Auto(), Reduced(), Aligned(), Full() or Clusters()"
    )
    checks.require(gradient in ("path", "score"), "gradient", "be 'path' or 'score'", gradient)
    method.require_serves(quantity, gradient)
    return method


def start_from(keywords: Keywords) -> Scalar:
    return checks.scalar("start", keywords.get("start", 0.0))


def with_given_starts(keywords: Keywords, H: SystemArgument, alpha: State, usual: int) -> Keywords:
    """Set an empirical state's sampler and count. Only chance makes a start worth a second run."""
    require_state("alpha", example := example_of(alpha))
    if (starts := example.given_starts) is None:
        return keywords
    sampler = keywords.get("sampler")
    rule = "be None for an empirical state, whose starts are taken in turn"
    checks.require(sampler is None, "sampler", rule, type(sampler))
    samples = checks.whole_number("samples", keywords.get("samples", max(starts, usual)))
    is_random = has_jumps(H) or isinstance(H, Disordered) or isinstance(alpha, Disordered)
    samples = samples if is_random else min(samples, starts)
    return {**keywords, "sampler": InTurn(starts), "samples": samples}


def estimate(
    H: SystemArgument,
    alpha: State,
    quantity: Quantity,
    ts: Numbers,
    keywords: Keywords,
    then: Callable[[Estimate], Estimate] = lambda means: means,
) -> Estimate:
    """Estimate a quantity, and `then` any function of it. Every public estimator calls this."""
    require_known(keywords)
    keywords = with_given_starts(with_plans_keywords(keywords), H, alpha, DEFAULT_SAMPLES)
    sampler, options = sampler_from(keywords), run_options_from(keywords)
    with (
        activity("compiling and planning", quiet=options.progress is False),
        exact_products(),
        one_call(options) as call,
        options.checkpoint or contextlib.nullcontext(),
    ):
        method = method_from(keywords, example_of(quantity))
        physics = captured_physics(H, alpha, quantity, method.conserved)
        times, score = checks.times(ts), keywords.get("gradient") == "score"
        problem = call.posed(*physics, times, score, keywords.get("breaks"), start_from(keywords))
        if keywords.get("method") is None and not is_traced(problem):
            method = recorded_method(options.found, problem) or method
        result = then(run_problem(problem, method, sampler, call))
        warn_if_outlasted(result)
        return call.marked_estimate(result)
