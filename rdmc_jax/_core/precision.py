"""Turns on float64 at import, unless the user has chosen."""

import os

import jax
import numpy as np

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64
