"""A Kerr cavity whose drive rises and falls."""

import jax.numpy as jnp


def H(p, q, t, chi=0.01, drive=6.0):
    x = (p @ p + q @ q) / 2  # |z|^2
    return chi * (x * x - 2 * x + 0.5) + drive * jnp.sin(t) * jnp.sqrt(2) * q[0]
