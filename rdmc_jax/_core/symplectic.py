"""Symplectic algebra in (p, q) order, where dx/dt = Omega grad H."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .types import Matrix, PhaseFunction, Point


def omega(dof: int) -> Float[np.ndarray, "n n"]:
    """The symplectic form [[0, -1], [1, 0]] for `dof` degrees of freedom."""
    return np.kron([[0.0, -1.0], [1.0, 0.0]], np.eye(dof))


def halves(x: Array, axis: int = 0) -> tuple[Array, Array]:
    p, q = jnp.split(x, 2, axis)
    return p, q


def joined(function: PhaseFunction) -> Callable[[Point], Any]:
    """f(p, q) as a function of x = (p, q)."""
    return lambda x: function(*halves(x))


def vector_field(function: PhaseFunction, x: Point) -> Point:
    """The Hamiltonian vector field that `function` generates."""
    by_p, by_q = jax.grad(function, (0, 1))(*halves(x))
    return jnp.concatenate([-by_q, by_p])


def vector_fields(functions: Sequence[PhaseFunction], x: Point) -> Float[Array, "n constants"]:
    return jnp.stack([vector_field(function, x) for function in functions], 1)


def gradients(functions: Sequence[PhaseFunction], x: Point) -> Float[Array, "n constants"]:
    return jnp.stack([jax.grad(joined(function))(x) for function in functions], 1)


def orthonormalise(columns: Array) -> tuple[Array, Array]:
    """QR with a positive diagonal, which is unique and so varies smoothly."""
    Q, R = jnp.linalg.qr(columns)
    sign = jnp.where(jnp.diagonal(R) < 0, -1.0, 1.0)
    return Q * sign, R * sign[:, None]


def generic_rotation(size: int) -> Matrix:
    """A fixed rotation with no symmetry, to start subspace iterations from."""
    return jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0])
