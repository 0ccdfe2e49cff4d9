"""What `ode_tol` may be, and the limits that go with it."""

import jax.numpy as jnp
from jax import lax

from .. import _checks as checks
from .._core import Scalar, Times, is_double
from .._tracing import known

MOST_STEPS = 2**24
# How far ahead of that pace a trajectory may get, in a close encounter.
GRACE_STEPS = 2**15
# Where H may have a narrow feature, no adaptive step is longer than the whole time over this.
FEWEST_ADAPTIVE_STEPS = 256


def tolerance_from(ode_tol: float | None, default: float = 1e-8, in_float32: float = 1e-4) -> float:
    if ode_tol is None:
        return default if is_double() else in_float32
    tolerance = float(known(checks.positive("ode_tol", ode_tol)))
    checks.require(tolerance <= 0.01, "ode_tol", "be at most 0.01", ode_tol)
    return tolerance


def horizon_of(ts: Times) -> Scalar:
    """The longest time, as a scale for steps. It is 1 if all are 0."""
    longest = jnp.max(jnp.abs(lax.stop_gradient(ts)))
    return jnp.where(longest > 0, longest, 1.0)


def span_of(ts: Times) -> tuple[Scalar, Scalar]:
    """The first and the last time that a run passes through, since it begins at 0."""
    return jnp.minimum(ts.min(), 0), jnp.maximum(ts.max(), 0)
