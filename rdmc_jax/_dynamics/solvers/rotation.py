"""A cosine and sine that XLA vectorises. Its own are several times slower on a CPU in float64."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# exp(2 pi i u) is nearly (even + i odd) / (even - i odd): Pade's approximant of this degree, which
# errs by 2e-16 times (2 u)^23 and has a modulus of exactly 1.
_DEGREE = 11
_TERMS = [
    (-1) ** (k // 2) * (2 * math.pi) ** k * math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k)
    for k in range(_DEGREE + 1)
]


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
def cos_sin(angle: Array) -> tuple[Array, Array]:
    turns = angle * (0.5 / math.pi)
    u = turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    # So many turns would round to a whole number of them, which looks like no motion at all.
    u = jnp.where(jnp.abs(turns) < 0.25 / jnp.finfo(u.dtype).eps, u, jnp.nan)
    even, odd = _polynomial(_TERMS[::2], u * u), u * _polynomial(_TERMS[1::2], u * u)
    half_tangent = odd / jnp.maximum(even, jnp.finfo(u.dtype).eps ** 2)  # It is 0 at half a turn.
    twice_cos_squared = 2 / (1 + half_tangent * half_tangent)
    return twice_cos_squared - 1, half_tangent * twice_cos_squared


@cos_sin.defjvp
def _cos_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
