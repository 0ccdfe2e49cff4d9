"""Recovers a short basis of a lattice from some of its vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core import Flag

_Basis = Float[Array, "D D"]
_SLACK = 1e-2


class Lattice(NamedTuple):
    basis: _Basis
    found: Flag


def find_lattice(
    vectors: Float[Array, "D count"], valid: Bool[Array, " count"], metric: _Basis
) -> Lattice:
    """A basis that generates the valid vectors and is short in `metric`, if one exists."""
    vectors = jnp.where(valid, vectors, 0)
    vectors = vectors[:, jnp.argsort(jnp.linalg.norm(vectors, axis=0))]
    columns, remainder, spans = [], vectors, jnp.array(True)
    for _ in range(len(vectors)):
        new = jnp.linalg.norm(remainder, axis=0) > _SLACK
        spans &= new.any()
        columns.append(vectors[:, jnp.argmax(new)])
        unit = remainder[:, jnp.argmax(new)]
        remainder = remainder - jnp.outer(unit, unit @ remainder) / (unit @ unit)

    def fractions(basis: _Basis) -> Array:
        coefficients = jnp.linalg.solve(basis, vectors)
        return coefficients - jnp.round(coefficients)

    def refine(_: Array, basis: _Basis) -> _Basis:
        """Euclid's step: a remainder replaces a column, and at least halves the cell."""
        parts = fractions(basis)
        missed = jnp.max(jnp.abs(parts), 0) > _SLACK
        part = parts[:, jnp.argmax(missed)]
        return jnp.where(
            missed.any(), basis.at[:, jnp.argmax(jnp.abs(part))].set(basis @ part), basis
        )

    def shorten(turn: Array, basis: _Basis) -> _Basis:
        j = turn % len(basis)
        products = basis[:, j] @ metric @ basis
        return basis - jnp.outer(basis[:, j], jnp.round(products / products[j]).at[j].set(0))

    basis = lax.fori_loop(0, 16, refine, jnp.stack(columns, 1))
    spans &= jnp.max(jnp.abs(fractions(basis))) <= _SLACK
    return Lattice(lax.fori_loop(0, 16 * len(basis), shorten, basis), spans)
