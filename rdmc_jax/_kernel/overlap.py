"""What a trajectory adds to a transport coefficient, and the Gaussian integral behind them all.

Let G be where the integrated variables are carried, and d the distance from beta. The integral is
hbar^D det(K)^(-1/2) exp(-d K^-1 d / 2), with K = Sigma_beta + G G^T. Whitened, that is the
least-squares problem [G; 1] w = [d; 0], which Gram-Schmidt solves without squaring G's condition
number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._capture import on_host_if_short
from .._core import (
    Batch,
    Coordinates,
    Count,
    LaneFlags,
    Lanes,
    Point,
    Points,
    Scalar,
    as_points,
    row_sum,
)
from .._physics import Factor, FactoredGaussian, Gaussian, Mixture, ModeWise, written_out
from .angles import nearest_image
from .integrand import Chunk, Integrand, Observer
from .sums import Tally

_Columns = Float[Array, "columns rows lanes"]
# Tall columns are kept as blocks of rows, since joining them would stop XLA from vectorising.
Blocks = tuple[_Columns, ...]
_LONGEST_UNROLL = 4
# A direction that is stretched this much no longer tells which trajectories will return.
_FORGETS = 10.0


class Orthogonalised(NamedTuple):
    leading: Blocks
    others: Blocks
    inverse_volume: Lanes  # 1 over the volume that the leading columns spanned.


def orthogonalise(leading: Blocks, others: Blocks) -> Orthogonalised:
    """Orthonormalise `leading` in each lane, and remove their span from `others`."""
    count, scale = len(leading[0]), jnp.ones(leading[0].shape[-1])
    if count == 0:
        return Orthogonalised(leading, others, scale)
    if count <= _LONGEST_UNROLL:
        units, waiting = [], list(zip(*leading, strict=True))
        for _ in range(count):
            pivot = waiting.pop(0)
            unit, inverse_length = _unit(pivot)
            waiting, others = [_without(pivot, each) for each in waiting], _without(pivot, others)
            units.append(unit)
            scale *= inverse_length
        return Orthogonalised(tuple(map(jnp.stack, zip(*units, strict=True))), others, scale)

    def remove(carry: Orthogonalised, j: Count) -> tuple[Orthogonalised, None]:
        leading, others, scale = carry
        pivot = tuple(block[j] for block in leading)
        (unit, inverse_length), rest = _unit(pivot), _without(pivot, leading)
        leading = tuple(block.at[j].set(part) for block, part in zip(rest, unit, strict=True))
        return Orthogonalised(leading, _without(pivot, others), scale * inverse_length), None

    return lax.scan(remove, Orthogonalised(leading, others, scale), jnp.arange(count))[0]


def dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """The dot product of columns that are given as blocks."""
    first, *rest = (row_sum(x * y) for x, y in zip(a, b, strict=True))
    return sum(rest, first)


def _reduced_dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """A dot product for Gram-Schmidt, which is up to six times slower with sums written out."""
    first, *rest = ((x * y).sum(-2) for x, y in zip(a, b, strict=True))
    return sum(rest, first)


def _unit(column: Sequence[Array]) -> tuple[Blocks, Lanes]:
    inverse_length = lax.rsqrt(_reduced_dot(column, column))
    return tuple(block * inverse_length for block in column), inverse_length


def _without(pivot: Blocks, columns: Sequence[Array]) -> Blocks:
    # XLA works out a quotient once. A product with a unit vector it would repeat for every row.
    share = (_reduced_dot(pivot, columns) / _reduced_dot(pivot, pivot))[..., None, :]
    return tuple(block - share * part for block, part in zip(columns, pivot, strict=True))


class Integrated(NamedTuple):
    residuals: Blocks  # One column for each offset d. Their dot products are d K^-1 d'.
    scale: Lanes  # det(K)^(-1/2)


def integrate_out(images: Blocks, offsets: Blocks) -> Integrated:
    """The parts of the integral, for a whitened G and several offsets."""
    count, _, lanes = images[0].shape
    prior = jnp.broadcast_to(jnp.eye(count)[:, :, None], (count, count, lanes))
    padding = jnp.zeros((len(offsets[0]), count, lanes))
    solved = orthogonalise((*images, prior), (*offsets, padding))
    return Integrated(solved.others, solved.inverse_volume)


def whitened_overlaps(offset: Points, images: _Columns, log_volume: Scalar) -> Lanes:
    integral = integrate_out((images,), (offset[None],))
    return integral.scale * jnp.exp(
        -dot(integral.residuals, integral.residuals)[0] / 2 - log_volume
    )


def overlaps(beta: Gaussian, x: Points, images: _Columns) -> Lanes:
    """Evaluate `gaussian_overlap` for a point and its images in each lane."""
    offset = beta.whitening @ (x - beta.centroid[:, None])
    return whitened_overlaps(offset, beta.whitening @ images, beta.log_volume)


def gaussian_overlap(beta: Gaussian, x: Point, image: Float[Array, "n k"]) -> Scalar:
    """Find (2 pi hbar)^D times the mean of beta's density at x + image @ w, for unit normal w.

    Args:
        beta: a Gaussian state.
        x: a point in (p, q) order.
        image: a matrix of 2D rows, whose columns are the integrated directions as the flow has
            moved them.

    Returns:
        One number, which is the integrand of the paper's `final_tc`.

    Example:
        >>> beta = rd.WavePacket(0, 0)
        >>> print(np.round(rd.paper.gaussian_overlap(beta, np.zeros(2), np.eye(2) / 2**0.5), 6))
        1.0
    """
    return overlaps(beta, jnp.asarray(x)[:, None], jnp.asarray(image).T[:, :, None])[0]


def transformed(matrix: Factor, y: Coordinates) -> Float[Array, "*k n lanes"]:
    """matrix @ (p, q). Written out when small, so that it fuses with its neighbours."""
    dof = y.p.shape[-2]
    if isinstance(matrix, ModeWise):
        return matrix @ as_points(y)
    if dof > 4:
        return matrix[:, :dof] @ y.p + matrix[:, dof:] @ y.q
    rows = [lax.slice_in_dim(half, i, i + 1, axis=-2) for half in y for i in range(dof)]
    terms = [column[:, None] * row for column, row in zip(matrix.T, rows, strict=True)]
    return sum(terms[1:], terms[0])


def _as_blocks(matrix: Factor, y: Coordinates) -> Blocks:
    """matrix @ (p, q) as one column. Rows stay apart, so that XLA computes each only once."""
    if not y.in_rows:
        return (transformed(matrix, y)[None],)
    rows, matrix = [*y.p, *y.q], written_out(matrix)
    products = ([matrix[i, j] * row for j, row in enumerate(rows)] for i in range(len(rows)))
    return tuple(sum(terms[1:], terms[0])[None, None] for terms in products)


def offset_from(beta: FactoredGaussian, y: Coordinates) -> Coordinates:
    """Each point less beta's centroid, with any angles taken to their nearest image."""
    centre = Coordinates(
        *(tuple(half) if y.in_rows else half[:, None] for half in (beta.p, beta.q))
    )
    return nearest_image(jax.tree.map(jnp.subtract, y, centre), beta.periods)


def log_overlap(beta: FactoredGaussian, y: Coordinates) -> Lanes:
    """The logarithm of (2 pi hbar)^D times beta's density."""
    offset = _as_blocks(beta.whitening_map, offset_from(beta, y))
    return -dot(offset, offset)[0] / 2 - beta.log_volume


def tally_overlaps(chunk: Chunk, values: Lanes, alive: LaneFlags) -> Tally:
    # A trajectory that has escaped is not at beta. It counts, as 0.
    return chunk.tally(jnp.where(alive, values, 0))


class FinalDensity(Integrand):
    """Beta's density at the trajectory's end."""

    beta: FactoredGaussian

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            return tally_overlaps(chunk, jnp.exp(log_overlap(self.beta, batch.y)), alive)

        return observe


@on_host_if_short
def mixture_variances(
    alpha: Gaussian, beta: FactoredGaussian, growth: Float[Array, " n"]
) -> Float[Array, "4 n"]:
    """The variances of the mixture's parts: alpha, and three forms of its product with beta.

    Along a direction that linear motion has stretched by s, the product's variance is
    1 / (1 + s^2). One set of points must serve all times, so s is the root of the last time's, and
    is capped. The fourth part is the milder, and is alpha's own where the motion may have folded.
    """
    # A beta that is broader than alpha narrows the product less.
    sharpness = jnp.exp(jnp.minimum(alpha.log_volume - beta.log_volume, 0) / alpha.dof)
    squares = (
        jnp.zeros_like(growth),
        jnp.ones_like(growth),
        jnp.exp(jnp.minimum(growth, jnp.log(4))),
        jnp.where(growth > jnp.log(_FORGETS), 0, jnp.exp(jnp.minimum(growth, jnp.log(2)))),
    )
    return 1 / (1 + sharpness * jnp.stack(squares))


class ReweightedDensity(Integrand):
    """An overlap of many modes, by importance sampling.

    A trajectory adds beta's density at its end, times alpha's over the mixture's at its start.

    Under alpha's own density the second moment grows as (4/3)^D. Under the density's square, which
    has half the covariance, a trajectory adds exp((|z_0|^2 - |z_t|^2) / 2). By Liouville's theorem
    the second moment is then 1 for pure states, at any D and t. That is worse where the overlap is
    small, so the starts are a mixture, whose second moment is at most 4 times its best part's.
    """

    beta: FactoredGaussian
    mixture: Mixture
    # Alpha, if gradients are to differentiate its density while the mixture stands still.
    score: Gaussian | None

    def observer(self, chunk: Chunk) -> Observer:
        log_weights = self.mixture.log_weights(chunk.normals)
        if (alpha := self.score) is not None:
            log_norm = alpha.log_volume + alpha.dof * jnp.log(alpha.hbar)
            log_density = alpha.log_density(as_points(chunk.start)) - log_norm
            log_weights += log_density - lax.stop_gradient(log_density)

        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            return tally_overlaps(
                chunk, jnp.exp(log_overlap(self.beta, batch.y) + log_weights), alive
            )

        return observe
