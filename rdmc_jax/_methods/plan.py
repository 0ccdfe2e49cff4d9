"""From a problem and a method to the ensemble that estimates it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import Matrix, Point
from .._frames import Layout, Survey, choose_layout, euler_weights
from .._integrands import Average, Density, find_torus, lattice_sum
from .._sampling import Ensemble, Sampler
from .._states import Gaussian, Subspace, factored, same_density
from .._tracing import compiled, degree, known
from .method import Aligned, Method, Reduced
from .preparation import prepare_carried, prepare_shared
from .problem import Problem


class Plan(NamedTuple):
    """The estimate is share * curve + (1 - share) * the ensemble's mean. Either may be absent."""

    ensemble: Ensemble | None
    sampled_dims: Any
    curve: Float[Array, " times"] | None = None
    share: Float[Array, " times"] | None = None


# Ways to build a plan, each with the flag that calls for it.
_Routes = list[tuple[Any, Callable[[], Plan]]]


class Options(NamedTuple):
    """Plans to choose from by the first true flag. Unless the flags are traced there is one."""

    flags: list[Any]
    plans: list[Callable[[], Plan]]
    # False where an eager call would have raised an error.
    valid: Any = True
    # The unbiased ensemble to check a reduced one against.
    control: Callable[[Sampler], Ensemble] | None = None


def plan(
    problem: Problem, method: Method, sampler: Sampler, score: bool, separate_terms: bool
) -> Options:
    size = 2 * problem.alpha.dof
    if not isinstance(method, Reduced):
        found, valid = problem.survey() if isinstance(method, Aligned) else (None, True)
        ensemble = _unbiased(problem, found, sampler, score)
        return Options([True], [lambda: Plan(ensemble, size)], valid)
    found, valid = problem.survey()
    layout = layout_for(problem, found, method)
    weights = None
    if method.paper_frame:
        weights, homogeneous = paper_weights(problem, found)
        valid = valid & homogeneous
    common = (problem, found, layout, sampler)
    shared = partial(_shared_images, *common, weights, layout.sampled_dims)
    if problem.f is not None:
        routes: _Routes = [(True, partial(shared, separate_terms))]
    else:
        routes = _transport_routes(common, method, partial(shared, False))
    flags, plans = [], []
    for flag, build in routes:
        settled = known(flag)
        if settled is None or settled:
            flags.append(flag)
            plans.append(build)
        if settled:
            break
    return Options(flags, plans, valid, partial(_unbiased, problem, found, score=False))


def layout_for(problem: Problem, found: Survey, method: Reduced) -> Layout:
    if isinstance(method.frame, str):
        exact = problem.f is None or degree(problem.f) <= 3
        linear_H = degree(problem.constants[-1]) <= 2
        wishes = method.wishes(problem.alpha.dof, exact)
        if linear_H and method.sampled_dims is None and not method.paper_frame:
            return _linear_layout(problem, integrated=exact)
        return choose_layout(found, problem.ts, wishes).fixed()
    layout = method.frame.layout
    found_for = (len(layout.sampled) // 2, len(layout.flowing), method.frame.integrate_constants)
    asked = (problem.alpha.dof, len(problem.constants), method.integrate_constants)
    rule = f"be found for the same (D, number of constants, integrate_constants) = {asked}"
    checks.require(found_for == asked, "frame", rule, found_for)
    return layout


def _linear_layout(problem: Problem, integrated: bool) -> Layout:
    """For a quadratic H, integrate everything where that is exact, and else sample everything."""
    every = np.full(2 * problem.alpha.dof, integrated)
    no_flows, no = np.zeros(len(problem.constants), bool), np.array(False)
    return Layout(~every, every, no_flows, ~no, no, no)


def paper_weights(problem: Problem, found: Survey) -> tuple[Array, Any]:
    *others, H = problem.constants
    alpha, active = problem.alpha, known(found.active)
    rule = "lie where every constant has its own non-zero gradient, for frame='paper'"
    checks.require(active is None or active.all(), "alpha", rule, alpha.centroid)
    names = ["H", *(f"constants[{i}]" for i in range(len(others)))]
    scale = jnp.abs(alpha.centroid) + 10 * jnp.linalg.norm(alpha.factor, axis=1)
    weights, homogeneous = euler_weights((H, *others), names, alpha.centroid, scale)
    return weights, homogeneous & found.active.all()


def _transport_routes(
    common: tuple[Problem, Survey, Layout, Sampler], method: Reduced, shared: Callable[[], Plan]
) -> _Routes:
    problem, _, layout, _ = common
    routes: _Routes = []
    carried = partial(_carried_images, *common, layout.sampled_dims)
    if method.integrate_constants:
        if 1 < problem.alpha.dof <= len(problem.constants):
            routes += _torus_route(problem, layout)
        return [
            *routes,
            (layout.recurrent, partial(carried, True)),
            (True, partial(carried, False)),
        ]
    carry: Any = method.carry
    if carry is None:
        carry = not method.paper_frame and (layout.needs_tangents | ~_returns(problem))
    return [(carry, partial(carried, False)), (True, shared)]


def _torus_route(problem: Problem, layout: Layout) -> _Routes:
    _, constants, alpha, ts, _, beta = problem
    integrable = layout.recurrent & (layout.flowing.sum() == alpha.dof)
    if known(integrable) is not None and not integrable:
        return []
    torus = find_torus(constants, alpha, beta, problem.dynamics.flow.step)
    # Unbounded motion has no lattice, and falls back on closest approaches.
    return [(integrable & torus.found, lambda: Plan(None, 0, lattice_sum(torus, alpha, beta, ts)))]


def _returns(problem: Problem) -> Any:
    """Whether beta is alpha."""
    if problem.beta is problem.alpha:
        return np.array(True)
    return same_density(problem.alpha, problem.beta)


@compiled()
def _prepare_unbiased(
    alpha: Gaussian, beta: Gaussian, bases: Array | None
) -> tuple[Point, Matrix, Density]:
    directions = alpha.factor if bases is None else alpha.factor @ bases[0]
    return alpha.centroid, directions, Density(factored(beta))


def _unbiased(problem: Problem, found: Survey | None, sampler: Sampler, score: bool) -> Ensemble:
    dynamics, _, alpha, ts, f, beta = problem
    origin, directions, density = _prepare_unbiased(alpha, beta, found and found.bases)
    integrand = density if f is None else Average(f)
    return Ensemble(
        dynamics, ts, Subspace(origin, directions), integrand, sampler, alpha if score else None
    )


def _shared_images(
    problem: Problem,
    found: Survey,
    layout: Layout,
    sampler: Sampler,
    weights: Array | None,
    count: int | None,
    separate_terms: bool,
) -> Plan:
    """No tangents: G comes from the central orbit and each trajectory's own flows."""
    origin, start, integrand, decay = prepare_shared(
        problem, found, layout, weights, count, separate_terms
    )
    ensemble = Ensemble(problem.dynamics, problem.ts, Subspace(origin, start), integrand, sampler)
    return Plan(ensemble, layout.sampled.sum(), *decay)


def _carried_images(
    problem: Problem,
    found: Survey,
    layout: Layout,
    sampler: Sampler,
    count: int | None,
    recurrent: bool,
) -> Plan:
    origin, integrand = prepare_carried(problem, found, layout, count, recurrent)
    ensemble = Ensemble(
        problem.dynamics, problem.ts, Subspace(origin, integrand.start), integrand, sampler
    )
    return Plan(ensemble, layout.sampled.sum())
