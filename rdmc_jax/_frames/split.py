"""Splits a Gaussian into a marginal that is sampled and a conditional that is integrated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .. import _checks as checks
from .._core import Matrix, Numbers, orthonormalise
from .._states import Gaussian, require_gaussian
from .._tracing import known


class GaussianSplit(NamedTuple):
    """x = centroid + start @ xi + spread @ w, with xi ~ N(0, 1) and w ~ N(offset @ xi, 1).

    `start` spans the sampled directions and carries the reduced Wigner function (the paper's
    `reduced_wigner`). `spread` spans the integrated ones. `offset` gives their conditional mean,
    and is 0 when the two are orthogonal in the packet's own metric.
    """

    start: Float[Array, "n sampled"]
    spread: Float[Array, "n integrated"]
    offset: Float[Array, "integrated sampled"]


def gaussian_split(alpha: Gaussian, sampled: Numbers, integrated: Numbers) -> GaussianSplit:
    """Split `alpha` along any frame: columns in (p, q) order that together span phase space."""
    require_gaussian("alpha", alpha)
    U, W = checks.finite_array("sampled", sampled), checks.finite_array("integrated", integrated)
    size = 2 * alpha.dof
    fits = U.ndim == W.ndim == 2 and len(U) == len(W) == size == U.shape[1] + W.shape[1]
    rule = f"be matrices with {size} rows, and {size} columns between them"
    checks.require(fits, "sampled and integrated", rule, (U.shape, W.shape))
    basis = alpha.whitening @ jnp.concatenate([U, W], 1)
    condition = known(jnp.linalg.cond(basis / jnp.linalg.norm(basis, axis=0)))
    rule = "have independent columns (a condition number below 1e12)"
    checks.require(condition is None or condition < 1e12, "sampled and integrated", rule, condition)
    count = U.shape[1]
    return split_along(alpha, basis, jnp.arange(size) < count, count)


def split_along(
    alpha: Gaussian, basis: Matrix, sampled: Bool[Array, " n"], count: int | None
) -> GaussianSplit:
    """The split for a whitened basis with its `count` sampled columns first.

    With no `count` it is padded with zeros. Every frame then has the same shapes, so the number
    sampled may be traced.
    """
    backward = orthonormalise(basis[:, ::-1])
    Q, lower = backward.Q[:, ::-1], backward.R[::-1, ::-1]
    leading_inverse = solve_triangular(lower, jnp.eye(len(basis)), lower=True)
    start = (basis * sampled) @ leading_inverse * sampled
    spread = Q * ~sampled
    offset = -spread.T @ start
    start, spread = alpha.factor @ start, alpha.factor @ spread
    return GaussianSplit(start[:, :count], spread[:, count:], offset[count:, :count])
