"""Potentials that are hard to step through."""

import jax.numpy as jnp

_GRID = jnp.linspace(-8, 8, 401)


def kepler(p, q):
    return p @ p / 2 - 1 / jnp.sqrt(q @ q)


def table(p, q):
    return p @ p / 2 + jnp.interp(q[0], _GRID, _GRID**2 / 2)


def vee(p, q):
    return p @ p / 2 + jnp.abs(q[0])


def wall(half_width):
    return lambda p, q: p @ p / 2 + jnp.where(q[0] ** 2 < half_width**2, 5.0, 0.0)


def eckart(p, q):
    """Its force is 0 times infinity beyond q = 710."""
    return p @ p / 2 + 1 / jnp.cosh(q[0]) ** 2


def norm_quartic(p, q):
    return p @ p / 2 + jnp.linalg.norm(q) ** 4 / 4


def pendulum(p, q):
    return p @ p / 2 - jnp.cos(q[0])
