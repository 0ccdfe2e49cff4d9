"""The one Gaussian integral behind every transport formula.

With G where the integrated variables are carried and d the distance from beta, it is
hbar^D det(K)^(-1/2) exp(-d K^-1 d / 2), K = Sigma_beta + G G^T. Whitened, that is the least-squares
problem of [G; 1] w = [d; 0], which Gram-Schmidt solves without squaring G's condition number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, Lanes, Point, Points, Scalar, row_sum
from .._states import Gaussian

_Columns = Float[Array, "columns rows lanes"]
# Tall columns, cut into blocks of rows. Joining the blocks would stop XLA from vectorising.
Blocks = tuple[_Columns, ...]
_LONGEST_UNROLL = 4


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
    """This serves Gram-Schmidt, which is up to six times slower with its sums written out."""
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
    offset = beta.whitening @ (x - beta.centroid[:, None])
    return whitened_overlaps(offset, beta.whitening @ images, beta.log_volume)


def gaussian_overlap(beta: Gaussian, x: Point, image: Float[Array, "n k"]) -> Scalar:
    """(2 pi hbar)^D times the mean of beta's density at x + image @ w, for unit normal w."""
    return overlaps(beta, jnp.asarray(x)[:, None], jnp.asarray(image).T[:, :, None])[0]
