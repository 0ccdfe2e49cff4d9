"""A Herman-Kluk amplitude, with a Gaussian cell round each trajectory integrated beforehand.

|<x|alpha>| is a unit normal density in xi. It is written as a normal density of cell centres, which
are sampled, convolved with the cell's own. Within the cell the motion is linearised and R is held
fixed. The phase then changes by Im(conj(a_0) da_0) - Im(conj(a_t) da_t), so the integral is a
Gaussian one.

The cell takes `share` of the variance along the integrated directions W. Those are slid along the
sampled directions U, as `sliding` describes, so that their images stay short. It also takes a
little of the variance along U: a late return is far thinner there than the gaps between samples.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import compiled
from .._core import Batch, Coordinates, Matrices, Points, Scalar, product, row_sum, solved
from .._kernel import (
    Amplitudes,
    Blocks,
    Chunk,
    FrozenGaussians,
    Propagator,
    action_of,
    amplitudes_of,
    dot,
    exponential,
    orthogonalise,
    shape_of,
    transformed,
)
from .._physics import Subspace
from .._planning import Recipe, Route
from .reduction import Reduction, ReductionOptions
from .sliding import RIDGE

# A cell's width along U, at a share of 1. A wider one trades noise for bias.
_THICKNESS = 0.02
# The variance along U of the sampled centres, over their own. Late returns start near the middle,
# and above 1/2 the weights have a finite variance.
_NARROWING = 0.625


def _cell_widths(share: float) -> tuple[float, float]:
    """The cell's widths along U and along W, as shares of the packet's."""
    return _THICKNESS * share**0.5, share**0.5


def centre_widths(share: float) -> tuple[float, float]:
    """The widths that the centres are sampled with, in the packet's Wigner widths."""
    thin, wide = _cell_widths(share)
    return 2 * (_NARROWING * (1 - thin**2)) ** 0.5, 2 * (1 - wide**2) ** 0.5


class Cells(Propagator):
    """The reduced amplitude. `sampled` and `integrated` are U and W, as orthonormal rows in xi."""

    sampled: Float[Array, "sampled n"]
    integrated: Float[Array, "integrated n"]
    share: float = eqx.field(static=True)

    @property
    def combinations(self) -> Matrices:
        directions = jnp.concatenate([self.sampled, self.integrated])
        return (directions @ self.gaussians.unit_combinations)[..., None]

    def amplitudes(self, chunk: Chunk, batch: Batch) -> Amplitudes:
        gaussians = self.gaussians
        start, end = gaussians.departure(chunk.start), gaussians.arrival(batch.y)
        thin, wide = _cell_widths(self.share)
        cell = orthogonalise(columns := self._columns(batch), tuple(each[:0] for each in columns))

        kept = (1 - thin**2) ** 0.5
        along_u, along_w = (rows @ _turned(start.xi) for rows in (self.sampled, self.integrated))
        of_phase = (
            jnp.concatenate([thin * along_u, wide * along_w]),
            kept * along_u,
            -_turned(end.xi),
        )
        centre = self.sampled @ start.xi / kept
        slopes = lax.complex(-dot(cell.leading[1:], (centre, end.xi)), dot(cell.leading, of_phase))
        scale = 2 ** len(chunk.start.p) * cell.inverse_volume * gaussians.prefactor(batch)
        answer = slopes
        if (Z := gaussians.squeeze) is not None:
            moves = amplitudes_of(cell.leading[2])
            squeezed = product(moves, Z)
            slopes += row_sum(squeezed * amplitudes_of(end.xi))
            matrix = jnp.eye(len(moves))[..., None] - product(squeezed, moves.swapaxes(0, 1))
            solution, root = solved(matrix, slopes[:, None])
            answer, scale = solution[:, 0], scale / root
        count = jnp.sum(self.sampled**2)  # A traced frame pads it with rows of zeros.
        weight = row_sum(centre**2) * (1 / _NARROWING - 1) + count * np.log(_NARROWING)
        own = lax.complex(weight / 2, start.phase + action_of(batch) / gaussians.hbar)
        return scale * exponential(row_sum(slopes * answer) / 2 + own + gaussians.log_end(end))

    def _columns(self, batch: Batch) -> Blocks:
        """The changes that one width of the cell makes in itself, in the normals and in the end."""
        count, (thin, wide) = len(self.sampled), _cell_widths(self.share)
        true = Coordinates(
            *(product(batch.extras.combinations, half).real for half in shape_of(batch))
        )
        images = transformed(self.gaussians.to_xi, true)
        own = jnp.broadcast_to(jnp.eye(len(images))[..., None], (len(images), *images[:, 0].shape))
        ridge = RIDGE * own[:, :count]
        slides, slid = orthogonalise(
            (ridge[:count], images[:count]), (ridge[count:], images[count:])
        ).others
        slides *= wide / RIDGE / (1 - thin**2) ** 0.5
        return (
            own,
            jnp.concatenate([jnp.zeros_like(ridge[:count]), slides]),
            jnp.concatenate([thin * images[:count], wide * slid]),
        )


def _turned(xi: Points) -> Points:
    """The vector whose dot product with a change of xi is Im(conj(a) da)."""
    in_p, in_q = jnp.split(xi, 2)
    return jnp.concatenate([in_q, -in_p])


def amplitude_routes(
    reduction: Reduction, options: ReductionOptions, gaussians: FrozenGaussians, stretch: Scalar
) -> list[Route]:
    """Return the one way to a reduced amplitude."""
    checks.require(
        reduction.homogeneity is None, "frame", "not be 'paper' for an amplitude", "paper"
    )
    rule = "not be False for an amplitude, whose prefactor needs each trajectory's tangents"
    checks.require(options.carry is not False, "carry", rule, False)
    share = 1.0 if options.share is None else options.share

    def build() -> Recipe:
        count = reduction.partition.sampled_dims
        recipe = reduction.recipe(
            *_prepare(reduction, gaussians, stretch, count, share), options.sampler
        )
        return recipe if share == 1 else recipe._replace(sampled_dims=2 * reduction.alpha.dof)

    return [Route(True, build)]


@compiled("count", "share")
def _prepare(
    reduction: Reduction,
    gaussians: FrozenGaussians,
    stretch: Scalar,
    count: int | None,
    share: float,
) -> tuple[Subspace, Cells]:
    alpha, split = reduction.alpha, reduction.split(count)
    U, W = (
        width * directions
        for width, directions in zip(centre_widths(share), (split.start, split.spread), strict=True)
    )
    if share < 1:  # With no count, each is 0 in the other's columns.
        U = U + W if count is None else jnp.concatenate([U, W], 1)
    sampled, integrated = (
        (alpha.whitening @ directions).T for directions in (split.start, split.spread)
    )
    return Subspace(alpha.centroid, U), Cells(gaussians, stretch, sampled, integrated, share)
