"""The one pipeline behind every estimator: check, pose, plan and run."""

import contextlib

from .._core import Numbers, PhaseFunction, activity
from .._methods import Quantity, pose
from .._results import Estimate
from .._running import run_problem
from .._states import State
from .keywords import Keywords, method_from, require_known, run_options_from, sampler_from


def estimate(
    H: PhaseFunction, alpha: State, quantity: Quantity, ts: Numbers, keywords: Keywords
) -> Estimate:
    require_known(keywords)
    sampler, options = sampler_from(keywords), run_options_from(keywords)
    with (
        activity("compiling and planning", quiet=options.progress is False),
        options.checkpoint or contextlib.nullcontext(),
    ):
        method = method_from(keywords, quantity, options.found)
        problem = pose(
            H,
            alpha,
            quantity,
            ts,
            method.conserved,
            ode_tol=keywords.get("ode_tol"),
            solver=keywords.get("solver"),
            score=keywords.get("gradient") == "score",
        )
        return run_problem(problem, method, sampler, options)
