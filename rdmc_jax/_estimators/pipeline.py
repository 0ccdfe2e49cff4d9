"""The one pipeline behind every estimator: check, pose, plan and run."""

import contextlib

from .. import _checks as checks
from .._core import Numbers, activity, exact_products
from .._methods import Quantity, System, captured_for, pose
from .._results import Estimate
from .._running import RunOptions, run_problem
from .._states import State
from .batches import Physics, unbatched_if_faster
from .keywords import (
    Keywords,
    method_from,
    require_known,
    run_options_from,
    sampler_from,
    solver_from,
)


def estimate(
    H: System, alpha: State, quantity: Quantity, ts: Numbers, keywords: Keywords
) -> Estimate:
    require_known(keywords)
    sampler, options = sampler_from(keywords), run_options_from(keywords)
    with (
        activity("compiling and planning", quiet=options.progress is False),
        exact_products(),
        options.checkpoint or contextlib.nullcontext(),
    ):
        method = method_from(keywords, quantity, options.found)

        def run(physics: Physics, options: RunOptions) -> Estimate:
            problem = pose(
                physics.constants,
                physics.alpha,
                physics.quantity,
                physics.ts,
                ode_tol=keywords.get("ode_tol"),
                solver=solver_from(keywords, options.found),
                score=keywords.get("gradient") == "score",
                breaks=physics.breaks,
            )
            return run_problem(problem, method, sampler, options)

        constants = captured_for(alpha, H, method.conserved)
        return unbatched_if_faster(
            run,
            Physics(constants, alpha, quantity, checks.times(ts), keywords.get("breaks")),
            options,
        )
