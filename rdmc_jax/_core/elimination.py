"""Solves a small complex system in each lane, and takes the root of its determinant.

If a matrix's Hermitian part is positive definite, so is that of each Schur complement. Elimination
then needs no pivoting, every pivot has a positive real part, and the product of their principal
roots is the root of the determinant that is continuous from the identity's.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from .types import Count

Matrices: TypeAlias = Complex[Array, "rows columns lanes"]

_LONGEST_UNROLL = 4


class Solved(NamedTuple):
    solution: Matrices
    root: Complex[Array, " lanes"]  # NaN where a pivot's real part is not positive.


def solved(matrix: Matrices, others: Matrices | None = None) -> Solved:
    """matrix^-1 others, by Gauss and Jordan's elimination."""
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
    """Of matrices with lanes last, or with a last axis of 1. Small ones are written out to fuse."""
    if len(right) > 2 * _LONGEST_UNROLL:
        return jnp.einsum("ij...,jk...->ik...", left, right, precision="highest")
    first, *rest = (left[:, j, None] * right[j] for j in range(len(right)))
    return sum(rest, first)


def scaled(z: Array, factor: Array) -> Array:
    """A complex array times a real one, in two products and not four."""
    return lax.complex(z.real * factor, z.imag * factor)
