"""The Poisson bracket."""

from typing import Any

import jax
import jax.numpy as jnp

from .. import _checks as checks
from .._core import PhaseFunction, Scalar, joined, vector_field


def poisson_bracket(f: PhaseFunction, g: PhaseFunction, p: Any, q: Any) -> Scalar:
    """{f, g} at (p, q), with {q, p} = 1."""
    x = jnp.concatenate(checks.phase_point(p, q))
    return jax.grad(joined(f))(x) @ vector_field(g, x)
