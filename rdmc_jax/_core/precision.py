"""Turns on float64 at import, unless the user has chosen, and keeps float32 at its best."""

import contextlib
import os

import jax
import numpy as np

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def exact_products() -> contextlib.AbstractContextManager[None]:
    """Within this, products of float32 matrices keep all their digits, unless the user has chosen.

    Left alone, an A100 would round their factors to TF32, which has three.
    """
    if is_double() or jax.config.jax_default_matmul_precision is not None:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")
