"""The starting points and the integrand of a reduced ensemble, from its frame."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import Point, as_halves, as_points, joined, vector_field
from .._frames import (
    Carriage,
    GaussianSplit,
    Layout,
    Survey,
    arc_sag,
    central_images,
    complement_part,
    conjugate_pairs,
    padded_split,
    resolve,
)
from .._integrands import CarriedOverlap, CorrectedAverage, Overlap, Recurrences, decay_with_share
from .._sampling import Integrand
from .._states import Gaussian, factored, same_density
from .._tracing import compiled, degree
from .problem import Problem


def split_along(
    problem: Problem, found: Survey, layout: Layout, weights: Array | None, count: int | None
) -> tuple[GaussianSplit, Array]:
    """The split, trimmed if `count` is known, and the survey's column for each integrated one."""
    alpha, basis = problem.alpha, found.bases[0]
    if weights is not None:
        *others, H = problem.constants
        raising, flows = conjugate_pairs((H, *others), weights, alpha.centroid)
        unstable = alpha.factor @ basis[:, : alpha.dof - len(problem.constants)]
        sampled = jnp.concatenate(
            [complement_part(unstable, list(raising.T), list(flows.T)), raising], 1
        )
        basis = basis.at[:, : alpha.dof].set(alpha.whitening @ sampled)
    order = jnp.argsort(~layout.sampled, stable=True)
    start, spread, offset = padded_split(alpha, basis[:, order], jnp.asarray(layout.sampled)[order])
    return GaussianSplit(start[:, :count], spread[:, count:], offset[count:, :count]), order[count:]


@compiled("count", "separate_terms")
def prepare_shared(
    problem: Problem,
    found: Survey,
    layout: Layout,
    weights: Array | None,
    count: int | None,
    separate_terms: bool,
) -> tuple[Point, Array, Integrand, tuple[Array, ...]]:
    dynamics, constants, alpha, ts, f, beta = problem
    split, columns = split_along(problem, found, layout, weights, count)
    straight = layout.straight[columns]
    offset = None if weights is None else split.offset
    at = partial(resolve, constants, layout.flowing, alpha.whitening, straight, offset)
    with_start = jnp.concatenate([jnp.zeros(1), ts])
    central = central_images(dynamics.flow, found, alpha, split.spread, straight, with_start)
    both = jax.vmap(at)(central.points, central.images)
    carriage: Carriage = jax.tree.map(lambda leaf: leaf[1:], both)
    origin = alpha.centroid
    if weights is None:
        # The packet is straight, but its arcs are curved. Start them where their mean is right.
        first = jax.tree.map(lambda leaf: leaf[0], both)
        origin -= as_points(arc_sag(constants, first, as_halves(origin[:, None])))[:, 0]
    if f is not None:
        average = CorrectedAverage(f, constants, carriage, degree(f) <= 2, separate_terms)
        return origin, split.start, average, ()
    wanted = same_density(alpha, beta) & layout.flowing.any() & ~layout.stationary
    decay = decay_with_share(dynamics.flow, alpha, ts, wanted)
    return origin, split.start, Overlap.of(factored(beta), constants, carriage), decay


@compiled("count", "recurrent")
def prepare_carried(
    problem: Problem, found: Survey, layout: Layout, count: int | None, recurrent: bool
) -> tuple[Point, CarriedOverlap]:
    start, spread, _ = split_along(problem, found, layout, None, count)[0]
    # No shift for curvature here: these tangents are straight at both ends of the journey.
    origin = problem.alpha.centroid
    if recurrent:
        return origin, Recurrences(factored(problem.beta), start, spread, _search_span(problem))
    return origin, CarriedOverlap(factored(problem.beta), start, spread)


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
