"""The one Gaussian integral behind every transport formula.

With G where the integrated variables are carried and d the distance from beta, it is
hbar^D det(K)^(-1/2) exp(-d K^-1 d / 2), K = Sigma_beta + G G^T. Whitened, that is the least-squares
problem of [G; 1] w = [d; 0], which Gram-Schmidt solves without squaring G's condition number.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._packets import Gaussian
from ._types import Lanes, Point, Scalar

_Columns = Float[Array, "columns rows lanes"]
_LONGEST_UNROLL = 4


def orthogonalise(leading: _Columns, others: _Columns) -> tuple[_Columns, _Columns, Lanes]:
    """Orthonormalise `leading` in each lane, and remove their span from `others`.

    Also returns the logarithm of the volume that `leading` spanned.
    """
    count, volume = len(leading), jnp.zeros(leading.shape[-1])
    if count <= _LONGEST_UNROLL:
        units, waiting = [], [*leading, *others]
        for _ in range(count):
            unit, log_length = _unit(waiting.pop(0))
            waiting = [column - unit * row_sum(unit * column) for column in waiting]
            units.append(unit)
            volume += log_length
        both = jnp.stack(units + waiting) if units + waiting else leading
        return both[:count], both[count:], volume

    def remove(carry: Any, j: Array) -> tuple[Any, None]:
        unit, log_length = _unit(carry[0][j])
        columns = carry[0] - unit * jnp.sum(unit * carry[0], 1, keepdims=True)
        return (columns.at[j].set(unit), carry[1] + log_length), None

    start = (jnp.concatenate([leading, others]), volume)
    both, volume = lax.scan(remove, start, jnp.arange(count))[0]
    return both[:count], both[count:], volume


def row_sum(array: Float[Array, "rows lanes"]) -> Lanes:
    """Written out when short, since XLA fuses and vectorises additions but not reductions."""
    return sum(array[1:], array[0]) if len(array) <= 16 else array.sum(0)


def _unit(column: Float[Array, "rows lanes"]) -> tuple[Array, Lanes]:
    square = row_sum(column * column)
    return column * lax.rsqrt(square), jnp.log(square) / 2


def integrate_out(images: _Columns, offsets: _Columns) -> tuple[_Columns, Lanes]:
    """For whitened G and offsets d: vectors whose dot products are d K^-1 d', and log det(K)/2."""
    count, _, lanes = images.shape
    prior = jnp.broadcast_to(jnp.eye(count)[:, :, None], (count, count, lanes))
    padding = jnp.zeros((len(offsets), count, lanes))
    stacked = (jnp.concatenate([images, prior], 1), jnp.concatenate([offsets, padding], 1))
    return orthogonalise(*stacked)[1:]


def gaussian_overlap(beta: Gaussian, x: Point, image: Float[Array, "n k"]) -> Scalar:
    """(2 pi hbar)^D times the mean of beta's density at x + image @ w, for unit normal w."""
    return overlaps(beta, jnp.asarray(x)[:, None], jnp.asarray(image).T[:, :, None])[0]


def overlaps(beta: Gaussian, x: Float[Array, "n lanes"], images: _Columns) -> Lanes:
    offset = beta.whitening @ (x - beta.centroid[:, None])
    (residual,), log_width = integrate_out(beta.whitening @ images, offset[None])
    return jnp.exp(-row_sum(residual**2) / 2 - log_width - beta.log_volume)
