"""The public estimators: check the arguments, then plan, run and report."""

import os
from functools import partial
from typing import Any, Literal, TypedDict, Unpack

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import _checks as checks
from .._core import PhaseFunction, is_double
from .._dynamics import SolverArgument, tolerance_from
from .._methods import Method, Outcome, Problem, Reduced, plan, pose, traced_outcome
from .._results import Estimate, describe_physics
from .._running import Checkpoint, Driver, Orders
from .._sampling import Columns, Sampler, Sobol
from .._states import Gaussian
from .._tracing import is_traced

DEFAULT_SAMPLES = 2**14
# Two scrambles of 32-bit Sobol points hold 2^33.
MOST_SAMPLES = 2**33


class Settings(TypedDict, total=False):
    """The keywords that all estimators take. `expectation` describes them."""

    method: Method | None
    sampler: Sampler | None
    samples: int
    key: PRNGKeyArray | int | None
    ode_tol: float | None
    solver: SolverArgument
    check: bool
    target_stderr: float | None
    progress: bool | None
    gradient: Literal["path", "score"]
    chunk_size: int | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float


def expectation(
    H: PhaseFunction, alpha: Gaussian, f: PhaseFunction, ts: Any, **settings: Unpack[Settings]
) -> Estimate:
    """The mean of f(p_t, q_t) over trajectories that start from alpha's Wigner function at t = 0.

    `f` is a Weyl symbol. It may return an array or a pytree, complex too. `ts` may have any order
    and sign. The result is pure: jit, vmap and grad go through it.

    Keyword Args:
        method: `Reduced()` (default), `Aligned()` or `Full()`.
        sampler: `Sobol()` (default), `Random()` or `Grid()`.
        samples: the total number of trajectories; 16,384 by default.
        key: a JAX key or an integer seed; 0 by default.
        ode_tol: the relative energy drift to stay under; 1e-8 by default.
        solver: any diffrax solver. By default it is picked from the form of H.
        check: whether an eager `Reduced` call measures its bias; True by default.
        target_stderr: stop once no standard error is larger, with `samples` as the cap.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.
        gradient: "path" differentiates the trajectories. "score" differentiates alpha's density
            instead, which survives chaos; it needs `Full` or `Aligned`.
        chunk_size: trajectories run at once on each core or device. It changes only rounding.
        checkpoint: a NetCDF file to keep the run in. The same call resumes or extends it.
        checkpoint_seconds: the time between writes; 30 by default.
    """
    return estimate("expectation", H, alpha, f, ts, **_recognised(settings))


def transport(
    H: PhaseFunction, alpha: Gaussian, beta: Gaussian, ts: Any, **settings: Unpack[Settings]
) -> Estimate:
    """|<beta|alpha(t)>|^2, as (2 pi hbar)^D times the mean of beta's Wigner function.

    It takes the keywords of `expectation`.
    """
    return estimate("transport", H, alpha, beta, ts, **_recognised(settings))


def return_probability(
    H: PhaseFunction, alpha: Gaussian, ts: Any, **settings: Unpack[Settings]
) -> Estimate:
    """|<alpha|alpha(t)>|^2: the transport from alpha to itself.

    It takes the keywords of `expectation`.
    """
    return estimate("return_probability", H, alpha, alpha, ts, **_recognised(settings))


def _recognised(settings: Any) -> Any:
    for name in settings.keys() - Settings.__annotations__.keys():
        raise TypeError(
            f"Unknown keyword {name!r}.{checks.nearest(name, Settings.__annotations__)}"
        )
    return settings


def estimate(
    quantity: str,
    H: PhaseFunction,
    alpha: Gaussian,
    target: Any,
    ts: Any,
    *,
    method: Method | None = None,
    sampler: Sampler | None = None,
    samples: int = DEFAULT_SAMPLES,
    key: PRNGKeyArray | int | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
    check: bool = True,
    target_stderr: float | None = None,
    progress: bool | None = None,
    gradient: str = "path",
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
    separate_terms: bool = False,
) -> Estimate:
    """`target` is the observable of an expectation value, or the final packet of a transport."""
    method, sampler = _strategy(quantity, method, sampler, gradient, target_stderr)
    orders = Orders(
        samples=checks.whole_number("samples", samples, 1, MOST_SAMPLES if is_double() else 2**30),
        key=as_key(key),
        tolerance=tolerance_from(ode_tol),
        target_stderr=checks.optional_positive("target_stderr", target_stderr),
        progress=progress,
        chunk_size=None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        checkpoint=_open_checkpoint(checkpoint, checkpoint_seconds),
    )
    problem, valid = pose(quantity, H, alpha, target, ts, method, ode_tol, solver)
    columns = problem.columns(separate_terms)
    checks.require(columns.width, "f", "return at least one number", target)
    options = plan(problem, method, sampler, gradient == "score", separate_terms)
    build = partial(_build, quantity, problem, columns, method, sampler)
    if is_traced(problem, orders.key):
        for name, value in (("target_stderr", target_stderr), ("checkpoint", checkpoint)):
            checks.require(value is None, name, "be None under jit, vmap or grad", value)
        valid = valid & options.valid
        return build(traced_outcome(options, valid, orders.key, orders.samples, orders.chunk_size))
    settings = _settings(quantity, problem, method, sampler, orders)
    driver = Driver(options.plans[0](), orders, columns, settings, build)
    return driver.run(options.control if check else None)


def _strategy(
    quantity: str, method: Any, sampler: Any, gradient: str, target_stderr: Any
) -> tuple[Method, Sampler]:
    method = Reduced() if method is None else method
    sampler = Sobol() if sampler is None else sampler
    checks.require_type("method", method, Method, "rd.Reduced(), rd.Aligned() or rd.Full()")
    checks.require_type("sampler", sampler, Sampler, "rd.Sobol(), rd.Random() or rd.Grid()")
    checks.require(gradient in ("path", "score"), "gradient", "be 'path' or 'score'", gradient)
    if isinstance(method, Reduced):
        rule = "be 'path' with Reduced: the score needs rd.Aligned() or rd.Full()"
        checks.require(gradient == "path", "gradient", rule, gradient)
        if quantity == "expectation":
            rule = "be False for an expectation value, where shear spreads the whole orbit"
            checks.require(not method.integrate_constants, "integrate_constants", rule, True)
    if not sampler.is_random:
        rule = "be None with a grid, which has no standard error"
        checks.require(target_stderr is None, "target_stderr", rule, target_stderr)
    return method, sampler


def as_key(key: Any) -> PRNGKeyArray:
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(checks.whole_number("key", key or 0, 0, 2**63 - 1))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or shape != () or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be one JAX key or an integer seed, but got {key!r}.")
    return key


def _open_checkpoint(path: Any, seconds: float) -> Any:
    if path is None:
        return None
    checks.require_type("checkpoint", path, str | os.PathLike, "a path")
    return Checkpoint(path, float(checks.positive("checkpoint_seconds", seconds)))


def _build(
    quantity: str,
    problem: Problem,
    columns: Columns,
    method: Method,
    sampler: Sampler,
    outcome: Outcome,
) -> Estimate:
    curves = (columns.values(outcome.mean), columns.errors(outcome.variance))
    counts = outcome[2:]
    if not is_traced(outcome):
        curves, counts = jax.device_put(curves), tuple(np.asarray(c).item() for c in counts)
    return Estimate(
        problem.ts,
        *curves,
        *counts,
        quantity=quantity,
        method=type(method).__name__,
        sampler=type(sampler).__name__,
        dims=2 * problem.alpha.dof,
        replicates=sampler.replicates,
    )


def _settings(
    quantity: str, problem: Problem, method: Method, sampler: Sampler, orders: Orders
) -> dict[str, Any]:
    *constants, H = problem.constants
    functions = {"H": H, **{f"constants[{i}]": constant for i, constant in enumerate(constants)}}
    functions |= {"f": problem.f} if problem.f else {}
    packets = {"alpha": problem.alpha} | ({"beta": problem.beta} if quantity == "transport" else {})
    return {
        "quantity": quantity,
        **describe_physics(functions, packets, problem.ts),
        "method": method.describe(),
        "sampler": sampler.describe(orders.samples),
        "ode_tol": orders.tolerance,
        "solver": problem.dynamics.flow.solver.name,
    }
