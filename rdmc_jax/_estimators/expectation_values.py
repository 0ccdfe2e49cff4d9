"""Expectation values."""

from typing import ClassVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core import Numbers, PhaseFunction, as_halves
from .._dynamics import scattered
from .._integrands import EXPECTATION_TERMS, Average, CubicAverage
from .._methods import (
    Quantity,
    Reduction,
    ReductionOptions,
    Route,
    System,
    captured_observable,
    expectation_routes,
)
from .._results import Estimate
from .._sampling import Integrand
from .._states import Gaussian, State, factor_of
from .._tracing import TracedFunction, capture, compiled, composed, degree, rounding_error
from .keywords import Keywords
from .pipeline import estimate


class Expectation(Quantity):
    name: ClassVar[str] = "expectation"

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
        return degree(self.f) <= 3

    def rounding(self, alpha: State) -> PyTree[Array]:
        return _rounding(self.f, alpha)

    def integrand(self) -> Integrand:
        if self.separate_terms:
            return Average(
                capture("f", composed(_as_first_term, self.f), self.f.dof, may_be_timed=True)
            )
        return Average(self.f)

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return CubicAverage(factor_of(alpha), self.f)

    def reduced_routes(self, reduction: Reduction, options: ReductionOptions) -> list[Route]:
        return expectation_routes(reduction, options, self.f, self.separate_terms)


@compiled()
def _rounding(f: TracedFunction, alpha: State) -> PyTree[Array]:
    y = as_halves(alpha.points(scattered(1, alpha.sampled_dims).T))
    return rounding_error(f.at(0), y.p[:, 0], y.q[:, 0])


def _as_first_term(value: PyTree[Array]) -> dict[str, PyTree[Array]]:
    first, *others = EXPECTATION_TERMS
    return {first: value} | dict.fromkeys(others, jax.tree.map(jnp.zeros_like, value))


def expectation(
    H: System, alpha: State, f: PhaseFunction, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """The mean of f(p_t, q_t) over trajectories that start from alpha's Wigner function at t = 0.

    `f` is a Weyl symbol. It may return an array or a pytree, complex too. `ts` may have any order
    and sign. H and `f` depend on time if they have a required third parameter named `t`. The result
    is pure: jit, vmap and grad go through it.

    Keyword Args:
        method: `Auto()` (default), `Reduced()`, `Aligned()` or `Full()`.
        sampler: `Sobol()`, `Spherical()`, `Random()` or `Grid()`. By default `Auto` picks one of
            the first two, and the other methods take `Sobol()`.
        samples: the total number of trajectories; 16,384 by default.
        key: a JAX key or an integer seed; 0 by default.
        breaks: the times at which a driven H jumps, or has a pulse. Steps land on them.
        ode_tol: the relative energy drift to stay under. Without it `Auto` takes steps as long as
            the sampling error allows, and reports `step_error`. The other methods take 1e-8. With
            `rd.lindblad` every method does as `Auto`, and this bounds the mean's relative error.
        solver: a single-step diffrax solver: for ODEs, or with `rd.lindblad` for SDEs. By default
            it is picked from the form of H.
        check: whether an eager `Reduced` call measures its bias; True by default.
        target_stderr: stop once no standard error is larger, with `samples` as the cap.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.
        gradient: "path" differentiates the trajectories. "score" differentiates alpha's density
            instead, which survives chaos; `Reduced` cannot.
        chunk_size: trajectories run at once on each core or device. It changes only rounding.
        checkpoint: a NetCDF file to keep the run in. The same call resumes or extends it.
        checkpoint_seconds: the time between writes; 30 by default.
    """
    return estimate(H, alpha, Expectation(f, alpha), ts, settings)
