"""Particles in potentials."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._capture import xp
from .._core import Half, Numbers, Scalar


class Particle(eqx.Module):
    """H = sum(p^2 / 2 mass) + potential(q, **parameters)."""

    mass: Array
    parameters: dict[str, Array]
    potential: Callable[..., Scalar] = eqx.field(static=True)
    dof: int | None = eqx.field(static=True, default=None)

    def __call__(self, p: Half, q: Half) -> Scalar:
        p, q = jnp.asarray(p), jnp.asarray(q)
        if self.dof is not None:
            checks.require(q.shape == (self.dof,), "q", f"have length {self.dof}", q.shape)
        return jnp.sum(p * p / (2 * self.mass)) + self.potential(q, **self.parameters)


def _quartic(q: Half) -> Scalar:
    return jnp.sum(q**4)


def _coupled_quartic(q: Half, lam: Scalar, b: Scalar) -> Scalar:
    return q[0] ** 4 * (1 / b) + b * q[1] ** 4 + 2 * lam * q[0] ** 2 * q[1] ** 2


def _henon_heiles(q: Half, lam: Scalar) -> Scalar:
    return jnp.sum(q * q) / 2 + lam * (q[0] ** 2 * q[1] - q[1] ** 3 / 3)


def _harmonic(q: Half, stiffness: Array) -> Scalar:
    return jnp.sum(stiffness * q * q) / 2


def _morse(q: Half, depth: Scalar, a: Scalar) -> Scalar:
    return depth * jnp.sum(jnp.expm1(-a * q) ** 2)


def quartic(mass: ArrayLike = 1.0) -> Particle:
    """Make the Hamiltonian p^2 / 2m + q^4, in each degree of freedom.

    Args:
        mass: the mass m.

    Returns:
        A function H(p, q).

    Example:
        >>> print(rd.models.quartic()(jnp.array([2.0]), jnp.array([1.0])))
        3.0
    """
    return Particle(checks.positive("mass", mass), {}, _quartic)


def coupled_quartic(
    lam: ArrayLike = -0.6, b: ArrayLike = math.pi / 4, mass: ArrayLike = 1.0
) -> Particle:
    """Make the paper's Hamiltonian, p^2 / 2m + q1^4 / b + b q2^4 + 2 lam q1^2 q2^2.

    Args:
        lam: the coupling. The motion is integrable at 0, mixed at -0.35 and chaotic at -0.6.
        b, mass: the paper gives neither, so these defaults are ours.

    Returns:
        A function H(p, q), for D = 2.

    Example:
        >>> mixed = rd.models.coupled_quartic(lam=-0.35)
    """
    parameters = {"lam": checks.scalar("lam", lam), "b": checks.positive("b", b)}
    return Particle(checks.positive("mass", mass), parameters, _coupled_quartic, 2)


def henon_heiles(lam: ArrayLike = 1.0) -> Particle:
    """Make Henon and Heiles's Hamiltonian, (p^2 + q^2) / 2 + lam (q1^2 q2 - q2^3 / 3).

    Args:
        lam: the strength of the cubic terms.

    Returns:
        A function H(p, q), for D = 2.

    Example:
        >>> H = rd.models.henon_heiles()
    """
    return Particle(
        checks.positive("mass", 1.0), {"lam": checks.scalar("lam", lam)}, _henon_heiles, 2
    )


def harmonic(omega: Numbers = 1.0, mass: Numbers = 1.0) -> Particle:
    """Make the Hamiltonian p^2 / 2m + m omega^2 q^2 / 2.

    Args:
        omega, mass: each is one number, or one for each oscillator.

    Returns:
        A function H(p, q).

    Example:
        >>> pair = rd.models.harmonic(omega=[1.0, 2.0])
    """
    omega, mass = checks.vector("omega", omega), checks.vector("mass", mass)
    checks.require(xp.min(mass) > 0, "mass", "be positive", mass)
    lengths = {len(omega), len(mass)} - {1}
    checks.require(len(lengths) <= 1, "omega and mass", "have equal lengths", sorted(lengths))
    return Particle(mass, {"stiffness": mass * omega**2}, _harmonic, max(lengths, default=None))


def morse(depth: ArrayLike = 1.0, a: ArrayLike = 1.0, mass: ArrayLike = 1.0) -> Particle:
    """Make the Hamiltonian p^2 / 2m + depth (1 - exp(-a q))^2, in each degree of freedom.

    Args:
        depth, a, mass: the well's depth, the inverse of its width, and the mass.

    Returns:
        A function H(p, q).

    Example:
        >>> H = rd.models.morse(depth=30.0, a=0.13)
    """
    parameters = {"depth": checks.positive("depth", depth), "a": checks.positive("a", a)}
    return Particle(checks.positive("mass", mass), parameters, _morse)
