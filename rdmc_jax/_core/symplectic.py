"""Symplectic algebra in (p, q) order, where dx/dt = Omega grad H."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .phase_space import Components, with_spins, without_spins
from .types import Coordinates, Matrix, PhaseFunction, Point


def omega(dof: int) -> Float[np.ndarray, "n n"]:
    """The symplectic form [[0, -1], [1, 0]], in (p, q) order.

    Args:
        dof: the number of degrees of freedom, D.

    Returns:
        A matrix of shape (2D, 2D).

    Example:
        >>> rd.paper.omega(2).shape
        (4, 4)
    """
    return np.kron([[0.0, -1.0], [1.0, 0.0]], np.eye(dof))


def joined(function: PhaseFunction) -> Callable[[Point], PyTree[Array]]:
    """Turn f(p, q) into a function of x = (p, q)."""
    return lambda x: function(*jnp.split(x, 2))


def hamiltonian_field(
    by_p: PyTree[Array], by_q: PyTree[Array], *, at: Coordinates | None = None, spins: int = 0
) -> Coordinates:
    """Turn a function's gradient into the motion that it generates, by the Poisson bracket.

    That of so many `spins` is dS/dt = (dH/dS) x S, which depends on the point that it is taken at.
    """
    if at is None or not spins:
        return Coordinates(jax.tree.map(operator.neg, by_q), by_p)
    (modes, B), S = without_spins(Coordinates(by_p, by_q), spins), without_spins(at, spins)[1]
    return with_spins(hamiltonian_field(*modes), turning(B, S))


def turning(B: Components, S: Components) -> Components:
    """The velocity B x S of spins in a field."""
    x, y, z = (B[a - 2] * S[a - 1] - B[a - 1] * S[a - 2] for a in range(3))
    return x, y, z


def vector_field(function: PhaseFunction, x: Point) -> Point:
    """The Hamiltonian vector field that `function` generates, at one point."""
    return jnp.concatenate(hamiltonian_field(*jax.grad(function, (0, 1))(*jnp.split(x, 2))))


def vector_fields(functions: Sequence[PhaseFunction], x: Point) -> Float[Array, "n constants"]:
    return jnp.stack([vector_field(function, x) for function in functions], 1)


def gradients(functions: Sequence[PhaseFunction], x: Point) -> Float[Array, "n constants"]:
    return jnp.stack([jax.grad(joined(function))(x) for function in functions], 1)


class QR(NamedTuple):
    Q: Float[Array, "rows k"]
    R: Float[Array, "k k"]


def orthonormalise(columns: Float[Array, "rows k"]) -> QR:
    """QR with a positive diagonal, which is unique and so varies smoothly."""
    Q, R = jnp.linalg.qr(columns)
    sign = jnp.where(jnp.diagonal(R) < 0, -1.0, 1.0)
    return QR(Q * sign, R * sign[:, None])


def generic_rotation(size: int) -> Matrix:
    """A fixed rotation with no symmetry, to start subspace iterations from."""
    return jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0])
