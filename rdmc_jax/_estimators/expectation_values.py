"""Expectation values, and the raw trajectories that they average."""

from typing import ClassVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .. import _checks as checks
from .._capture import TracedFunction, capture_composed, compiled, rounding_error
from .._core import Numbers, PhaseFunction, activity, as_coordinates, exact_products
from .._kernel import Average, BlockSampler, CubicAverage, Integrand, Sampler
from .._physics import Gaussian, State, SystemArgument, probe_normals, through_disorder
from .._planning import Quantity, Route, SolverArgument, captured_observable, captured_physics
from .._reduction import EXPECTATION_TERMS, Reduction, ReductionOptions, expectation_routes
from .._results import Estimate
from .._running import Keywords, Paths, one_call, run_for_points, run_options_from, sampler_from
from .accumulation import Accumulated, integral_of
from .pipeline import estimate, with_given_starts

_RAW_SAMPLES = 1024


class Expectation(Quantity):
    """The mean of f at time t."""

    name: ClassVar[str] = "expectation"
    suits_groups: ClassVar[bool] = True

    f: TracedFunction
    # Whether a reduced estimate keeps the terms of the paper's `int3` apart.
    separate_terms: bool = eqx.field(static=True)

    def __init__(self, f: PhaseFunction, alpha: State, separate_terms: bool = False) -> None:
        self.f, self.separate_terms = captured_observable("f", f, alpha), separate_terms

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        whole = self.f.outputs
        return dict.fromkeys(EXPECTATION_TERMS, whole) if self.separate_terms else whole

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {"f": self.f}

    @property
    def exact_if_linear(self) -> bool:
        return self.degree <= 3

    def rounding(self, alpha: State) -> PyTree[Array]:
        return _rounding(self.f, alpha)

    def why_unchecked(self, ts: np.ndarray) -> None:
        return None

    def integrand(self) -> Integrand:
        if self.separate_terms:
            return Average(capture_composed("f", _as_first_term, self.f))
        return Average(self.f)

    def to_expand(self) -> Integrand:
        return self.integrand()

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return CubicAverage(alpha.factor, self.f)

    def reduced_routes(self, reduction: Reduction, options: ReductionOptions) -> list[Route]:
        return expectation_routes(reduction, options, self.f, self.separate_terms)


@through_disorder
def mean_of(f: PhaseFunction, alpha: State) -> Quantity:
    return integral_of(f, alpha) if isinstance(f, Accumulated) else Expectation(f, alpha)


@compiled()
def _rounding(f: TracedFunction, alpha: State) -> PyTree[Array]:
    y = as_coordinates(alpha.points(probe_normals(1, alpha.sampled_dims).T))
    return rounding_error(f.at(0), y.p[:, 0], y.q[:, 0])


def _as_first_term(value: PyTree[Array]) -> dict[str, PyTree[Array]]:
    first, *others = EXPECTATION_TERMS
    return {first: value} | dict.fromkeys(others, jax.tree.map(jnp.zeros_like, value))


def expectation(
    H: SystemArgument, alpha: State, f: PhaseFunction, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """Estimate the mean of an observable, over trajectories that start from alpha's Wigner
    function.

    H and `f` depend on time if they have a required parameter named `t` after the point. The
    function is pure, so jit, vmap and grad go through it.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        f: the observable's Weyl symbol, as a JAX function of (p, q), or of `s` for spins. It may
            return an array or a pytree, and may be complex. Or it comes from `rd.accumulated`.
        ts: the output times.
        **settings: any of the keywords below.

    Keyword Args:
        method: `Auto()` (default), `Reduced()`, `Aligned()` or `Full()`; or for spins `Clusters()`.
        plan: the `plan` of an earlier result, for the same kind of problem. Nothing is then
            searched for, so jit, vmap and grad compile far sooner. See `rd.Plan`.
        sampler: `Sobol()`, `Spherical()`, `Orthogonal()`, `Random()` or `Grid()`. By default `Auto`
            picks one of the first three, and the other methods take `Sobol()`.
        samples: the total number of trajectories; 16,384 by default.
        key: a JAX key or an integer seed; 0 by default.
        start: the time at which the state is alpha; 0 by default.
        breaks: the times at which a driven H jumps, or has a pulse. Steps land on them.
        ode_tol: the relative energy drift to stay under. Without it `Auto` takes steps as long as
            the sampling error allows, and reports `step_error`. The other methods take 1e-8. With
            `rd.lindblad` every method does as `Auto`, and this bounds the mean's relative error.
        solver: a single-step diffrax solver: for ODEs, or with `rd.lindblad` for SDEs. By default
            it is picked from the form of H.
        precision: "double" (default), or "single" to step the trajectories in float32. A pilot then
            adds the rounding's effect to `step_error`, and refuses a problem that it spoils.
        check: whether an eager call measures the Wigner method's own error, and any bias of
            `Reduced`; True by default. Without it the default never runs spins in clusters.
        target_stderr: stop once no standard error is larger, with `samples` as the cap.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.
        gradient: "path" differentiates the trajectories. "score" differentiates alpha's density
            instead, which survives chaos; `Reduced` cannot.
        chunk_size: trajectories run at once on each core or device. It changes only rounding.
        checkpoint: a NetCDF file to keep the run in. The same call resumes or extends it.
        checkpoint_seconds: the time between writes; 30 by default.

    Returns:
        An `Estimate` whose value has time first, and then the shape of f.

    Example:
        >>> H, alpha = rd.models.harmonic(), rd.WavePacket(p=0, q=2)
        >>> mean = rd.expectation(H, alpha, lambda p, q: q[0] ** 2, [0, np.pi / 2])
        >>> print(np.round(mean.value, 4))
        [4.5 0.5]
    """
    return estimate(H, alpha, mean_of(f, alpha), ts, settings)


class _Moments(eqx.Module):
    """The observables for which an open system's step is chosen, when raw points are asked for."""

    is_its_own_symbol: ClassVar[bool] = True  # These are the points' own squares.

    def __call__(self, *point: Array) -> tuple[Array, ...]:
        return *point, *(each * each for each in point)


def ensemble(
    H: SystemArgument,
    alpha: State,
    ts: Numbers,
    *,
    samples: int | None = None,
    key: PRNGKeyArray | int | None = None,
    sampler: Sampler | None = None,
    start: ArrayLike = 0.0,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
    chunk_size: int | None = None,
) -> tuple[Paths, ...] | Paths:
    """Follow trajectories from alpha's Wigner function, and return them without averaging.

    They have equal weights, and start where those of `rd.Full()` do for the same key. One that
    fails is NaN from then on. The function is pure, so jit, vmap and grad go through it.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        ts: the output times.
        samples: how many to run. The default is 1,024, or an empirical state's own starts in their
            order.
        key, start, breaks, ode_tol, solver, chunk_size: as in `expectation`.
        sampler: the default's Sobol points are not independent of one another. For error bars of
            your own, or for single shots, pass `rd.Random()`.

    Returns:
        (p, q), each of shape (times, samples, D). For spins it is s, of shape (times, samples, N,
        3), and for a product state it is (p, q, s).

    Example:
        >>> p, q = rd.ensemble(rd.models.quartic(), rd.WavePacket(p=1, q=0), [0, 1], samples=64)
        >>> q.shape
        (2, 64, 1)
    """
    keywords = Keywords(
        key=key,
        sampler=sampler,
        ode_tol=ode_tol,
        solver=solver,
        chunk_size=chunk_size,
    )
    if samples is not None:
        keywords["samples"] = samples
    keywords = {"samples": _RAW_SAMPLES, **with_given_starts(keywords, H, alpha, 0)}
    sampler, options = sampler_from(keywords), run_options_from(keywords)
    is_even = sampler is None or (sampler.is_random and not isinstance(sampler, BlockSampler))
    rule = "be rd.Sobol() or Random(), whose points have equal weights"
    checks.require(is_even, "sampler", rule, type(sampler))
    with (
        activity("compiling and following the trajectories"),
        exact_products(),
        one_call(options) as call,
    ):
        physics = captured_physics(H, alpha, mean_of(_Moments(), alpha))
        problem = call.posed(*physics, ts, False, breaks, start)
        paths = run_for_points(problem, sampler, call)
    if not alpha.space.spins:
        return paths
    parts = jax.vmap(jax.vmap(alpha.space.arguments))(*paths)
    return parts if alpha.space.modes else parts[0]
