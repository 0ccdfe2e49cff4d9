"""From a problem and a method to the ensemble that estimates it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import _checks as checks
from ._carriage import Carriage, arc_sag, central_images, resolve
from ._compile import compiled
from ._constants import Constants, verify
from ._ensemble import Contribution, Ensemble
from ._expectation import TERMS, Average, CorrectedAverage
from ._functions import Captured
from ._homogeneous import complement_part, conjugate_pairs, euler_weights
from ._initial_decay import decay_with_share
from ._layout import Layout, choose_layout
from ._methods import Aligned, Method, Reduced
from ._overlap import CarriedOverlap, Density, Overlap
from ._packets import Gaussian
from ._recurrences import Recurrences
from ._samplers import Sampler
from ._split import GaussianSplit, padded_split
from ._step import Dynamics
from ._structure import degree
from ._sums import Columns
from ._survey import Survey, survey
from ._symplectic import joined, vector_field
from ._torus import find_torus, lattice_sum
from ._types import Matrix, Point, Times


class Problem(NamedTuple):
    """An expectation value of `f`, or a transport to `beta`."""

    dynamics: Dynamics
    constants: Constants
    alpha: Gaussian
    ts: Times
    f: Captured | None
    beta: Gaussian | None

    def columns(self, separate_terms: bool = False) -> Columns:
        outputs = self.f.program.outputs if self.f else jax.ShapeDtypeStruct((), np.float64)
        return Columns.of(dict.fromkeys(TERMS, outputs) if separate_terms else outputs)

    def survey(self) -> tuple[Survey, Any]:
        """The survey, and whether the constants hold all along it."""
        found = survey(self.dynamics.flow, self.constants, self.alpha, self.ts)
        if len(self.constants) == 1:
            return found, True
        return found, verify(self.constants, found.nodes, self.alpha.factor)


class Plan(NamedTuple):
    """The estimate is share * curve + (1 - share) * the ensemble's mean. Either may be absent."""

    ensemble: Ensemble | None
    sampled_dims: Any
    curve: Float[Array, " times"] | None = None
    share: Float[Array, " times"] | None = None


class Options(NamedTuple):
    """Plans to choose from by the first true flag. There is only one unless the flags are traced."""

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
    shared = partial(_shared_images, *common, weights, layout.count)
    if problem.f is not None:
        routes = [(True, partial(shared, separate_terms))]
    else:
        routes = _transport_routes(common, method, partial(shared, False))
    flags, plans = [], []
    for flag, build in routes:
        settled = checks.known(flag)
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
    alpha, active = problem.alpha, checks.known(found.active)
    rule = "lie where every constant has its own non-zero gradient, for frame='paper'"
    checks.require(active is None or active.all(), "alpha", rule, alpha.centroid)
    names = ["H", *(f"constants[{i}]" for i in range(len(others)))]
    scale = jnp.abs(alpha.centroid) + 10 * jnp.linalg.norm(alpha.factor, axis=1)
    weights, homogeneous = euler_weights((H, *others), names, alpha.centroid, scale)
    return weights, homogeneous & found.active.all()


def _transport_routes(
    common: tuple[Problem, Survey, Layout, Sampler], method: Reduced, shared: Callable[[], Plan]
) -> list[tuple[Any, Callable[[], Plan]]]:
    problem, _, layout, _ = common
    routes: list[tuple[Any, Callable[[], Plan]]] = []
    carried = partial(_carried_images, *common, layout.count)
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


def _torus_route(problem: Problem, layout: Layout) -> list[tuple[Any, Callable[[], Plan]]]:
    _, constants, alpha, ts, _, beta = problem
    integrable = layout.recurrent & (layout.flowing.sum() == alpha.dof)
    if checks.known(integrable) is not None and not integrable:
        return []
    torus = find_torus(constants, alpha, beta, problem.dynamics.flow.step)
    # Unbounded motion has no lattice, and falls back on closest approaches.
    return [(integrable & torus.found, lambda: Plan(None, 0, lattice_sum(torus, alpha, beta, ts)))]


def _returns(problem: Problem) -> Any:
    """Whether beta is alpha."""
    if problem.beta is problem.alpha:
        return np.array(True)
    return _same(problem.alpha, problem.beta)


@compiled()
def _same(alpha: Gaussian, beta: Gaussian) -> Array:
    return (alpha.centroid == beta.centroid).all() & (alpha.factor == beta.factor).all()


@compiled()
def _start_unbiased(alpha: Gaussian, bases: Array | None) -> tuple[Point, Matrix]:
    return alpha.centroid, alpha.factor if bases is None else alpha.factor @ bases[0]


def _unbiased(problem: Problem, found: Survey | None, sampler: Sampler, score: bool) -> Ensemble:
    dynamics, _, alpha, ts, f, beta = problem
    contribution = Density(beta) if f is None else Average(f)
    origin, directions = _start_unbiased(alpha, None if found is None else found.bases)
    return Ensemble(
        dynamics, ts, origin, directions, contribution, sampler, alpha if score else None
    )


def split_along(
    problem: Problem, found: Survey, layout: Layout, weights: Array | None, count: int | None
) -> tuple[GaussianSplit, Array]:
    """The split, trimmed if `count` is known, and the survey's column for each integrated one."""
    alpha, basis = problem.alpha, found.bases[0]
    if weights is not None:
        *others, H = problem.constants
        raising, flows = conjugate_pairs((H, *others), weights, alpha.centroid)
        unstable = alpha.factor @ basis[:, : alpha.dof - len(problem.constants)]
        sampled = jnp.concatenate([complement_part(unstable, raising.T, flows.T), raising], 1)
        basis = basis.at[:, : alpha.dof].set(alpha.whitening @ sampled)
    order = jnp.argsort(~layout.sampled, stable=True)
    start, spread, offset = padded_split(alpha, basis[:, order], jnp.asarray(layout.sampled)[order])
    return GaussianSplit(start[:, :count], spread[:, count:], offset[count:, :count]), order[count:]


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
    origin, start, contribution, decay = _prepare_shared(
        problem, found, layout, weights, count, separate_terms
    )
    ensemble = Ensemble(problem.dynamics, problem.ts, origin, start, contribution, sampler)
    return Plan(ensemble, layout.sampled.sum(), *decay)


@compiled("count", "separate_terms")
def _prepare_shared(
    problem: Problem,
    found: Survey,
    layout: Layout,
    weights: Array | None,
    count: int | None,
    separate_terms: bool,
) -> tuple[Point, Array, Contribution, tuple[Array, ...]]:
    dynamics, constants, alpha, ts, f, beta = problem
    split, columns = split_along(problem, found, layout, weights, count)
    straight = layout.straight[columns]
    offset = None if weights is None else split.offset
    at = partial(resolve, constants, layout.flowing, alpha.whitening, straight, offset)
    with_start = jnp.concatenate([jnp.zeros(1), ts])
    both = jax.vmap(at)(
        *central_images(dynamics.flow, found, alpha, split.spread, straight, with_start)
    )
    carriage: Carriage = jax.tree.map(lambda leaf: leaf[1:], both)
    origin = alpha.centroid
    if weights is None:
        # The packet is straight, but its arcs are curved. Start them where their mean is right.
        origin -= arc_sag(constants, jax.tree.map(lambda leaf: leaf[0], both), origin)
    if f is not None:
        average = CorrectedAverage(f, constants, carriage, degree(f) <= 2, separate_terms)
        return origin, split.start, average, ()
    wanted = _same(alpha, beta) & layout.flowing.any() & ~layout.stationary
    decay = decay_with_share(dynamics.flow, alpha, ts, wanted)
    return origin, split.start, Overlap.of(beta, constants, carriage), decay


def _carried_images(
    problem: Problem,
    found: Survey,
    layout: Layout,
    sampler: Sampler,
    count: int | None,
    recurrent: bool,
) -> Plan:
    origin, contribution = _prepare_carried(problem, found, layout, count, recurrent)
    ensemble = Ensemble(
        problem.dynamics, problem.ts, origin, contribution.start, contribution, sampler
    )
    return Plan(ensemble, layout.sampled.sum())


@compiled("count", "recurrent")
def _prepare_carried(
    problem: Problem, found: Survey, layout: Layout, count: int | None, recurrent: bool
) -> tuple[Point, CarriedOverlap]:
    start, spread, _ = split_along(problem, found, layout, None, count)[0]
    origin = problem.alpha.centroid
    if recurrent:
        return origin, Recurrences(problem.beta, start, spread, _search_span(problem))
    return origin, CarriedOverlap(problem.beta, start, spread)


def _search_span(problem: Problem) -> Float[Array, " 2"]:
    """The times to seek passages in. Those just outside `ts` have tails that reach into it."""
    dynamics, constants, alpha, ts, _, beta = lax.stop_gradient(problem)
    H = constants[-1]

    def crossing(packet: Gaussian) -> Array:
        return 1 / jnp.linalg.norm(packet.whitening @ vector_field(H, packet.centroid))

    longest = jnp.max(jnp.abs(ts))
    # A beta that sits on a fixed point takes for ever to cross.
    unsheared = 8 * (crossing(alpha) + jnp.minimum(crossing(beta), longest / 8 + crossing(alpha)))
    energy_spread = jnp.linalg.norm(alpha.factor.T @ jax.grad(joined(H))(alpha.centroid))
    growth = 1 + jnp.minimum(1, 0.1 + 12 * energy_spread / dynamics.energy_scale)
    ends = jnp.array([jnp.minimum(jnp.min(ts), 0), jnp.maximum(jnp.max(ts), 0)])
    return growth * ends + jnp.array([-1, 1]) * jnp.where(jnp.isfinite(unsheared), unsheared, 0)
