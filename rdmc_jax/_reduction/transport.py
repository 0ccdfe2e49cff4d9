"""The reduced transport coefficient (the paper's `final_tc`), and which form suits a problem."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from .. import _checks as checks
from .._capture import compiled, possibly
from .._core import (
    Batch,
    Condition,
    Coordinates,
    LaneFlags,
    Normals,
    joined,
    orthonormalise,
    vector_field,
)
from .._kernel import (
    Chunk,
    Integrand,
    Observer,
    Tally,
    offset_from,
    over_times,
    tally_overlaps,
    whitened_overlaps,
)
from .._physics import Constants, FactoredGaussian, Gaussian, Subspace, extremes, same_density
from .._planning import ClosedForm, Recipe, Route
from .decay import fading_decay
from .images import IntegratedImage, arc_sag, arcs, mean_arc
from .recurrences import Recurrences
from .reduction import Reduction, ReductionOptions
from .sliding import CarriedOverlap
from .torus import find_torus, lattice_sum


class WidenedImage(NamedTuple):
    """An image at one time, or at all, with its `rest` folded into beta."""

    whitening: Float[Array, "*times n n"]
    log_volume: Float[Array, "*times"]
    image: IntegratedImage


class ReducedOverlap(Integrand):
    """The overlap with G from an `IntegratedImage`."""

    beta: FactoredGaussian
    constants: Constants

    def per_time(self, images: IntegratedImage) -> WidenedImage:
        beta = self.beta

        def widen(image: IntegratedImage) -> WidenedImage:
            rows = jnp.concatenate([jnp.eye(len(image.rest)), (beta.whitening @ image.rest).T])
            root = orthonormalise(rows).R.T
            whitening = solve_triangular(root, beta.whitening, lower=True)
            return WidenedImage(
                whitening, beta.log_volume + jnp.sum(jnp.log(jnp.diagonal(root))), image
            )

        return jax.vmap(widen)(images)

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, entry: WidenedImage) -> Tally:
            mean, fields = self._geometry(entry.image, batch.y, chunk.normals)
            # These are true matrix products, which XLA cannot fuse. One fusion of it all would not
            # vectorise.
            offset, *images = (
                entry.whitening @ jnp.vstack(jax.tree.leaves(vector))
                for vector in (offset_from(self.beta, mean), *fields)
            )
            values = whitened_overlaps(offset, jnp.stack(images), entry.log_volume)
            return tally_overlaps(chunk, values, alive)

        return observe

    def _geometry(
        self, image: IntegratedImage, y: Coordinates, normals: Normals
    ) -> tuple[Coordinates, list[Coordinates]]:
        """The mean of the integrated variables' images, and their directions."""
        to_mean = mean_arc(self.constants, image, normals)
        shift = to_mean(y) if to_mean else arc_sag(self.constants, image, y)
        fields = [field(y) for field in arcs(self.constants, image)]
        return jax.tree.map(jnp.add, y, shift), fields


def transport_routes(
    reduction: Reduction, options: ReductionOptions, beta: FactoredGaussian, returns: bool
) -> list[Route]:
    """List the ways to an overlap, best first. `returns` says that beta is known to be alpha."""
    alpha, partition = reduction.alpha, reduction.partition
    count = partition.sampled_dims

    def shared() -> Recipe:
        (starts, overlap), (per_time, decay) = reduction.over_times(_prepare_shared, beta)
        return reduction.recipe(starts, overlap, options.sampler, per_time, decay)

    def carried(recurrent: bool) -> Recipe:
        ends = reduction._replace(ts=extremes(reduction.ts))
        starts, overlap = _prepare_carried(ends, beta, count, recurrent)
        return reduction.recipe(starts, overlap, options.sampler)

    if options.integrate_constants:
        rule = "be None with integrate_constants (rd.Reduced() and rd.Aligned() take them)"
        checks.require(beta.periods is None, "periods", rule, beta.periods)
        return [
            *_torus_routes(reduction, beta),
            Route(partition.recurrent, partial(carried, True)),
            Route(True, partial(carried, False)),
        ]
    carry: Condition = bool(options.carry)
    if options.carry is None and reduction.homogeneity is None:
        carry = partition.needs_tangents | (not returns and ~same_density(alpha, beta))
        # With no flow to follow, the first decay needs them too.
        carry = carry | (not reduction.dynamics.system.conserves_energy)
    return [Route(carry, partial(carried, False)), Route(True, shared)]


def _torus_routes(reduction: Reduction, beta: Gaussian) -> list[Route]:
    alpha, constants, partition = reduction.alpha, reduction.constants, reduction.partition
    if not 1 < alpha.dof <= len(constants):
        return []
    integrable = partition.recurrent & (partition.flowing.sum() == alpha.dof)
    if not possibly(integrable):
        return []
    torus = find_torus(constants, alpha, beta, reduction.dynamics.flow.step)

    def build() -> Recipe:
        at = jax.tree_util.Partial(lambda *inputs: (None, lattice_sum(*inputs)), torus, alpha, beta)
        curve = over_times(at, reduction.ts, reduction.times_at_once)[1]
        return Recipe(None, 0, ClosedForm(curve, np.ones(len(curve))))

    # Unbounded motion has no lattice, and falls back on closest approaches.
    return [Route(integrable & torus.found, build)]


@compiled("count")
def _prepare_shared(
    reduction: Reduction, beta: FactoredGaussian, count: int | None
) -> tuple[tuple[Subspace, ReducedOverlap], tuple[PyTree[Array], ClosedForm | None]]:
    alpha, partition, shared = reduction.alpha, reduction.partition, reduction.shared_image(count)
    wanted = same_density(alpha, beta) & partition.flowing.any() & ~partition.stationary
    flow, decay = reduction.dynamics.central_flow, None
    if flow.system.conserves_energy:  # The decay's formula shifts the orbit in time.
        decay = fading_decay(flow, alpha, reduction.ts, wanted)
    overlap = ReducedOverlap(beta, reduction.constants)
    return (shared.starts, overlap), (overlap.per_time(shared.image), decay)


@compiled("count", "recurrent")
def _prepare_carried(
    reduction: Reduction, beta: FactoredGaussian, count: int | None, recurrent: bool
) -> tuple[Subspace, CarriedOverlap]:
    split = reduction._replace(homogeneity=None).split(count)
    # The starts need no shift for curvature, since these tangents are straight at both ends.
    starts = Subspace(reduction.alpha.centroid, split.start)
    if recurrent:
        span = _search_span(*lax.stop_gradient((reduction, beta)))
        return starts, Recurrences(beta, split.start, split.spread, span)
    return starts, CarriedOverlap(beta, split.start, split.spread)


def _search_span(reduction: Reduction, beta: Gaussian) -> Float[Array, " 2"]:
    """The times to seek passages in. Those just outside `ts` have tails that reach into it."""
    dynamics, alpha, ts = reduction.dynamics, reduction.alpha, reduction.ts
    H = dynamics.flow.H

    def crossing(packet: Gaussian) -> Array:
        return 1 / jnp.linalg.norm(packet.whitening @ vector_field(H, packet.centroid))

    longest = jnp.max(jnp.abs(ts))
    # A beta that sits on a fixed point takes for ever to cross.
    unsheared = 8 * (crossing(alpha) + jnp.minimum(crossing(beta), longest / 8 + crossing(alpha)))
    energy_spread = jnp.linalg.norm(alpha.factor.T @ jax.grad(joined(H))(alpha.centroid))
    growth = 1 + jnp.minimum(1, 0.1 + 12 * energy_spread / dynamics.energy_scale)
    ends = jnp.array([jnp.minimum(jnp.min(ts), 0), jnp.maximum(jnp.max(ts), 0)])
    return growth * ends + jnp.array([-1, 1]) * jnp.where(jnp.isfinite(unsheared), unsheared, 0)
