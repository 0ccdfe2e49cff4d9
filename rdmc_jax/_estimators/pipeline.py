"""The keywords that all estimators take, and their one pipeline: check, pose, plan and run."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypedDict

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import _checks as checks
from .._core import Numbers, Times, activity, exact_products, is_double, platform_in_use
from .._dynamics import tolerance_from
from .._methods import Auto, Captured, Method, Quantity, captured_for, pose
from .._reduction import Reduced
from .._results import Estimate
from .._running import Checkpoint, RunOptions, run_problem
from .._sampling import Grid, Sampler
from .._solvers import Extrapolation, SolverArgument
from .._states import State
from .._system import SystemArgument
from .._tracing import one_by_one, plain_batch_size

DEFAULT_SAMPLES = 2**14
# Two scrambles of 32-bit Sobol points hold 2^33.
MOST_SAMPLES = 2**33
# Each call costs tens of milliseconds, so a great many short runs are better batched.
_FEW_MEMBERS, _MANY_SAMPLES = 256, 2**12


class Keywords(TypedDict, total=False):
    """`expectation` describes them."""

    method: Method | None
    sampler: Sampler | None
    samples: int
    key: PRNGKeyArray | int | None
    breaks: Numbers | None
    ode_tol: float | None
    solver: SolverArgument
    check: bool
    target_stderr: float | None
    progress: bool | None
    gradient: Literal["path", "score"]
    chunk_size: int | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float


def require_known(keywords: Keywords) -> None:
    for name in keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(
            f"Unknown keyword {name!r}.{checks.nearest(name, Keywords.__annotations__)}"
        )


def method_from(keywords: Keywords, quantity: Quantity, found: Estimate | None) -> Method:
    """Pick the method. `found` is what the checkpoint holds."""
    method, gradient = keywords.get("method"), keywords.get("gradient", "path")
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
    """A run that was begun by extrapolation goes on with it, though H may now be split."""
    stored = found.record.settings.get("solver") if found and found.record else None
    given = keywords.get("solver")
    return Extrapolation() if given is None and stored == Extrapolation.__name__ else given


def sampler_from(keywords: Keywords) -> Sampler | None:
    sampler, target = keywords.get("sampler"), keywords.get("target_stderr")
    if sampler is not None:
        rule = "rd.Sobol(), Spherical(), Random() or Grid()"
        checks.require_type("sampler", sampler, Sampler, rule)
        rule = "be None with a grid, which has no standard error"
        checks.require(sampler.is_random or target is None, "target_stderr", rule, target)
    return sampler


def run_options_from(keywords: Keywords) -> RunOptions:
    samples, chunk_size = keywords.get("samples", DEFAULT_SAMPLES), keywords.get("chunk_size")
    ode_tol = keywords.get("ode_tol")
    return RunOptions(
        samples=checks.whole_number("samples", samples, 1, MOST_SAMPLES if is_double() else 2**30),
        key=as_key(keywords.get("key")),
        ode_tol=None if ode_tol is None else tolerance_from(ode_tol),
        step_is_open=ode_tol is None and keywords.get("solver") is None,
        target_stderr=checks.optional_positive("target_stderr", keywords.get("target_stderr")),
        progress=keywords.get("progress"),
        chunk_size=None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        check_bias=checks.flag("check", keywords.get("check", True) or False),
        checkpoint=_checkpoint(keywords.get("checkpoint"), keywords.get("checkpoint_seconds", 30)),
    )


def as_key(key: Any) -> PRNGKeyArray:
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(checks.whole_number("key", key or 0, 0, 2**63 - 1))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg")
    if dtype is None or shape != () or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be one JAX key or an integer seed, but got {key!r}.")
    return key


def _checkpoint(path: Any, seconds: float) -> Checkpoint | None:
    if path is None:
        return None
    checks.require_type("checkpoint", path, str | os.PathLike, "a path")
    return Checkpoint(path, float(checks.positive("checkpoint_seconds", seconds)))


def estimate(
    H: SystemArgument, alpha: State, quantity: Quantity, ts: Numbers, keywords: Keywords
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
                physics.captured,
                physics.alpha,
                physics.quantity,
                physics.ts,
                ode_tol=keywords.get("ode_tol"),
                solver=solver_from(keywords, options.found),
                score=keywords.get("gradient") == "score",
                breaks=physics.breaks,
            )
            return run_problem(problem, method, sampler, options)

        captured = captured_for(alpha, H, method.conserved)
        return unbatched_if_faster(
            run,
            Physics(captured, alpha, quantity, checks.times(ts), keywords.get("breaks")),
            options,
        )


class Physics(NamedTuple):
    """All that a batch may vary, beside the key."""

    captured: Captured
    alpha: State
    quantity: Quantity
    ts: Times
    breaks: Numbers | None


def unbatched_if_faster(
    run: Callable[[Physics, RunOptions], Estimate], physics: Physics, options: RunOptions
) -> Estimate:
    """Under a plain vmap, run each member of the batch as an eager call would.

    A batched program compiles anew for each size of batch, keeps to one core, and makes every
    member take the steps of the slowest. If any member raises, the batched program runs after all.
    It gives NaN for a member whose values are refused, and raises any other error again.
    """

    def member(inputs: tuple[Physics, PRNGKeyArray]) -> Estimate:
        own = options._replace(key=inputs[1], check_bias=False, progress=False)
        return dataclasses.replace(run(inputs[0], own), record=None)

    members = plain_batch_size((physics, options.key))
    if members and platform_in_use() == "cpu":
        options.require_traceable()
        if members <= _FEW_MEMBERS or options.samples >= _MANY_SAMPLES:
            with contextlib.suppress(ValueError):
                return one_by_one(member, (physics, options.key))
    return run(physics, options)
