"""The orbit of one point, its stability matrix and its Lyapunov exponents."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import (
    Half,
    Matrix,
    PhaseFunction,
    Point,
    Scalar,
    Times,
    generic_rotation,
    halves,
    orthonormalise,
)
from .._tracing import capture_scalar, compiled, known, repeat
from .flow import Flow, as_points, as_state, column_tangents, tangent_columns, visit
from .step import Dynamics, orbit_dynamics

_STEPS_BETWEEN_QR = 8


def trajectory(
    H: PhaseFunction, p: Any, q: Any, ts: Any, *, ode_tol: Any = None, solver: Any = None
) -> tuple[Float[Array, "times D"], Float[Array, "times D"]]:
    """The orbit (p(t), q(t)) that passes through (p, q) at t = 0."""
    return halves(orbit_with_stability(H, p, q, ts, ode_tol, solver)[0], 1)


def stability_matrix(
    H: PhaseFunction, p: Any, q: Any, ts: Any, *, ode_tol: Any = None, solver: Any = None
) -> Float[Array, "times n n"]:
    """M(t) = d(p_t, q_t) / d(p, q): the forward-mode Jacobian of the flow, in (p, q) order.

    The step is chosen from the error of the tangents, so M is accurate at fixed points too.
    """
    return orbit_with_stability(H, p, q, ts, ode_tol, solver)[1]


def lyapunov_exponents(
    H: PhaseFunction, p: Any, q: Any, t: Any, *, ode_tol: Any = 1e-10, solver: Any = None
) -> Point:
    """The 2D finite-time exponents log(singular values of M(t)) / |t|, largest first.

    M is kept as a rotation, logarithms of scales and a triangular factor, so it cannot overflow.
    """
    t = checks.scalar("t", t)
    checks.require(known(t) is None or known(t) != 0, "t", "not be 0", t)
    return _exponents(*_prepared(H, p, q, t[None], ode_tol, solver), t)


def orbit_with_stability(
    H: PhaseFunction, p: Any, q: Any, ts: Any, ode_tol: Any, solver: Any
) -> tuple[Float[Array, "times n"], Float[Array, "times n n"]]:
    ts = checks.times(ts)
    return _checked_orbit(*_prepared(H, p, q, ts, ode_tol, solver), ts)


def _prepared(
    H: PhaseFunction, p: Half, q: Half, ts: Times, ode_tol: Any, solver: Any
) -> tuple[Dynamics, Point]:
    x = jnp.concatenate(checks.phase_point(p, q))
    return orbit_dynamics(capture_scalar("H", H, len(x) // 2), x, ts, ode_tol, solver), x


@compiled()
def _checked_orbit(dynamics: Dynamics, x: Point, ts: Times) -> Any:
    results = linearised_orbit(dynamics.flow, x, ts)
    return jax.tree.map(lambda leaf: jnp.where(dynamics.converged, leaf, jnp.nan), results)


def linearised_orbit(
    flow: Flow, x: Point, ts: Times
) -> tuple[Float[Array, "times n"], Float[Array, "times n n"]]:
    def leg(both: Any, memory: None, duration: Scalar, entry: None) -> Any:
        y, dy = flow.advance_tangents(both[0], both[1], duration)
        return (y, dy), None, (as_points(y)[:, 0], tangent_columns(dy))

    return visit(ts, (as_state(x[:, None]), column_tangents(jnp.eye(len(x)))), leg)[1]


@compiled()
def _exponents(dynamics: Dynamics, x: Point, t: Scalar) -> Point:
    flow, size = dynamics.flow, len(x)
    blocks = -(-flow.steps_for(t) // _STEPS_BETWEEN_QR)

    def block(carry: Any) -> Any:
        y, Q, logs, triangle = carry
        y, dy = flow.advance_tangents(y, column_tangents(Q), t / blocks)
        Q, R = orthonormalise(tangent_columns(dy))
        logs, factor = _absorb(R, logs)
        return y, Q, logs, factor @ triangle

    start = (as_state(x[:, None]), generic_rotation(size), jnp.zeros(size), jnp.eye(size))
    _, _, logs, triangle = repeat(block, blocks, start)

    # QR iteration turns the scales into singular values, and fast where they lie far apart.
    def polish(carry: Any, _: None) -> tuple[Any, None]:
        return _absorb(orthonormalise(carry[1].T)[1], carry[0]), None

    (logs, triangle), _ = lax.scan(polish, (logs, triangle), None, length=200)
    mild = jnp.max(jnp.abs(logs)) < 8
    direct = jnp.linalg.svd(jnp.exp(jnp.clip(logs, -8, 8))[:, None] * triangle, compute_uv=False)
    logs = jnp.where(mild, jnp.log(direct), -jnp.sort(-logs))
    return jnp.where(dynamics.converged, logs / jnp.abs(t), jnp.nan)


def _absorb(R: Matrix, logs: Point) -> tuple[Point, Matrix]:
    """Write R diag(e^logs) as diag(e^new) times a unit triangular matrix."""
    diagonal = jnp.diagonal(R)
    ratios = jnp.exp(jnp.triu(logs[None, :] - logs[:, None]))
    return logs + jnp.log(diagonal), jnp.triu(R / diagonal[:, None] * ratios)
