"""The keywords that all estimators take, and the options for a run that they become."""

import os
from typing import Any, Literal, NamedTuple, TypedDict

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .. import _checks as checks
from .._core import Numbers, is_double
from .._kernel import Sampler, tolerance_from
from .._planning import Method, SolverArgument
from .._results import Estimate, Plan
from .checkpoint import Checkpoint

DEFAULT_SAMPLES = 2**14
# Two scrambles of 32-bit Sobol points hold 2^33.
MOST_SAMPLES = 2**33


class Keywords(TypedDict, total=False):
    """The keywords of every estimator. The docstring of `expectation` describes them."""

    method: Method | None
    plan: Plan | None
    sampler: Sampler | None
    samples: int
    key: PRNGKeyArray | int | None
    start: ArrayLike
    breaks: Numbers | None
    ode_tol: float | None
    solver: SolverArgument
    precision: Literal["double", "single"]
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


class RunOptions(NamedTuple):
    """The options that say how to run, as opposed to what to compute."""

    samples: int
    key: PRNGKeyArray
    ode_tol: float | None
    solver: SolverArgument
    plan: Plan | None
    # Whether trajectories are to be stepped in float32, while JAX is in float64.
    is_single: bool
    target_stderr: float | None
    progress: bool | None
    chunk_size: int | None
    check: bool
    # Whether the default may run spins in groups. An optimiser leaves this as the user set it.
    may_group: bool
    checkpoint: Checkpoint | None

    @property
    def tolerance(self) -> float:
        return tolerance_from(self.ode_tol)

    @property
    def found(self) -> Estimate | None:
        """The result that the checkpoint held when it was opened."""
        return None if self.checkpoint is None else self.checkpoint.found

    def require_traceable(self) -> None:
        path = None if self.checkpoint is None else self.checkpoint.path
        for name, value in {"target_stderr": self.target_stderr, "checkpoint": path}.items():
            checks.require(value is None, name, "be None under jit, vmap or grad", value)


def sampler_from(keywords: Keywords) -> Sampler | None:
    sampler, target = keywords.get("sampler"), keywords.get("target_stderr")
    if sampler is not None:
        rule = "rd.Sobol(), Spherical(), Orthogonal(), Random() or Grid()"
        checks.require_type("sampler", sampler, Sampler, rule)
        rule = "be None with a grid, which has no standard error"
        checks.require(sampler.is_random or target is None, "target_stderr", rule, target)
    return sampler


def run_options_from(keywords: Keywords) -> RunOptions:
    samples, chunk_size = keywords.get("samples", DEFAULT_SAMPLES), keywords.get("chunk_size")
    ode_tol, precision = keywords.get("ode_tol"), keywords.get("precision", "double")
    is_known = isinstance(precision, str) and precision in ("double", "single")
    checks.require(is_known, "precision", "be 'double' or 'single'", precision)
    check = checks.flag("check", keywords.get("check", True) or False)
    return RunOptions(
        samples=checks.whole_number("samples", samples, 1, MOST_SAMPLES if is_double() else 2**30),
        key=as_key(keywords.get("key")),
        ode_tol=None if ode_tol is None else tolerance_from(ode_tol),
        solver=keywords.get("solver"),
        plan=keywords.get("plan"),
        is_single=precision == "single" and is_double(),
        target_stderr=checks.optional_positive("target_stderr", keywords.get("target_stderr")),
        progress=keywords.get("progress"),
        chunk_size=None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        check=check,
        may_group=check,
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
