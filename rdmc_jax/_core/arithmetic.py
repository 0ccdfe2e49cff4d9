"""Small linear algebra and trigonometry, written so that XLA vectorises them over the lanes.

XLA's own float64 sine and cosine are several times slower on a CPU, and its solvers take one lane
at a time.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .types import Count

Matrices: TypeAlias = Complex[Array, "rows columns lanes"]

_LONGEST_UNROLL = 4
# exp(2 pi i u) is nearly (even + i odd) / (even - i odd): Pade's approximant of this degree, which
# errs by 2e-16 times (2 u)^23 and has a modulus of exactly 1.
_DEGREE = 11
_TERMS = [
    (-1) ** (k // 2) * (2 * math.pi) ** k * math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k)
    for k in range(_DEGREE + 1)
]


class Solved(NamedTuple):
    solution: Matrices
    root: Complex[Array, " lanes"]  # NaN where a pivot's real part is not positive.


def solved(matrix: Matrices, others: Matrices | None = None) -> Solved:
    """Return matrix^-1 others and the root of the determinant, by Gauss-Jordan elimination.

    The matrix's Hermitian part must be positive definite. That of each Schur complement then is
    too, so no pivoting is needed and every pivot has a positive real part. The product of the
    pivots' principal roots is the root of the determinant that is continuous from the identity's.
    """
    size = len(matrix)

    def eliminate(j: Count | int, state: tuple[Matrices, Solved]) -> tuple[Matrices, Solved]:
        matrix, (others, root) = state
        pivot, is_pivot = matrix[j, j], (jnp.arange(size) == j)[:, None, None]
        modulus = jnp.sqrt(square := pivot.real**2 + pivot.imag**2)
        inverse = scaled(pivot.conj(), 1 / square)
        own = scaled(pivot + modulus, lax.rsqrt(2 * (modulus + pivot.real)))

        def swept(block: Matrices) -> Matrices:
            row = block[j] * inverse
            return jnp.where(is_pivot, row, block - matrix[:, j, None] * row)

        return swept(matrix), Solved(swept(others), root * jnp.where(pivot.real > 0, own, jnp.nan))

    state = matrix, Solved(matrix[:, :0] if others is None else others, jnp.ones_like(matrix[0, 0]))
    if size > _LONGEST_UNROLL:
        return lax.fori_loop(0, size, eliminate, state)[1]
    for j in range(size):
        state = eliminate(j, state)
    return state[1]


def product(left: Array, right: Array) -> Array:
    """Multiply matrices whose last axis is the lanes, or 1. Small products are written out."""
    if len(right) > 2 * _LONGEST_UNROLL:
        return jnp.einsum("ij...,jk...->ik...", left, right, precision="highest")
    first, *rest = (left[:, j, None] * right[j] for j in range(len(right)))
    return sum(rest, first)


def safe_root(x: Array) -> Array:
    """The square root, with a slope of 0 at 0, as where a mode has no loss or a step no length."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def scaled(z: Array, factor: Array) -> Array:
    """Multiply a complex array by a real one, in two products and not four."""
    return lax.complex(z.real * factor, z.imag * factor)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and the sine, by a rational approximation that XLA vectorises."""
    turns = angle * (0.5 / math.pi)
    u = turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    # So many turns would round to a whole number of them, which looks like no motion at all.
    u = jnp.where(jnp.abs(turns) < 0.25 / jnp.finfo(u.dtype).eps, u, jnp.nan)
    even, odd = _polynomial(_TERMS[::2], u * u), u * _polynomial(_TERMS[1::2], u * u)
    # The even part is 0 at half a turn.
    half_tangent = odd / jnp.maximum(even, jnp.finfo(u.dtype).eps ** 2)
    twice_cos_squared = 2 / (1 + half_tangent * half_tangent)
    return twice_cos_squared - 1, half_tangent * twice_cos_squared


@cos_sin.defjvp
def _cos_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def log(share: Array) -> Array:
    """The logarithm to 1e-12, by the series of atanh. XLA's own does not vectorise in float64."""
    bits = lax.bitcast_convert_type(share.astype(jnp.float32) * jnp.float32(2**0.5), jnp.int32)
    power = (bits >> 23) - 127
    near_1 = share * lax.bitcast_convert_type((127 - power) << 23, jnp.float32).astype(share.dtype)
    ratio, series = (near_1 - 1) / (near_1 + 1), jnp.zeros((), share.dtype)
    for k in range(13, 0, -2):
        series = series * (ratio * ratio) + 2 / k
    return power.astype(share.dtype) * math.log(2) + ratio * series


def row_sum(array: Float[Array, "*columns rows lanes"]) -> Float[Array, "*columns lanes"]:
    """Sum over the rows. A short sum is written out, since XLA vectorises only additions."""
    if not 0 < array.shape[-2] <= 16:
        return array.sum(-2)
    first, *rest = (lax.index_in_dim(array, i, -2, False) for i in range(array.shape[-2]))
    return sum(rest, first)
