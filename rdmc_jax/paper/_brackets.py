"""The Poisson bracket."""

import jax

from .. import _checks as checks
from .._core import Numbers, PhaseFunction, Scalar, joined, vector_field


def poisson_bracket(f: PhaseFunction, g: PhaseFunction, p: Numbers, q: Numbers) -> Scalar:
    """{f, g} at (p, q), with {q, p} = 1."""
    x = checks.phase_point(p, q)
    return jax.grad(joined(f))(x) @ vector_field(g, x)
