"""Turns on float64 at import, unless the user has chosen."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def is_double() -> bool:
    return bool(jax.config.read("jax_enable_x64"))
