"""The orbit of one point, its stability matrix and its Lyapunov exponents."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import (
    Matrix,
    Numbers,
    PhaseFunction,
    Point,
    Points,
    Scalar,
    Times,
    as_halves,
    as_points,
    generic_rotation,
    orthonormalise,
)
from .._tracing import compiled, known, repeat
from .constants import capture_generator
from .flow import Flow, Linearised
from .output_times import states_at
from .solvers import SolverArgument
from .step import Dynamics, orbit_dynamics

_STEPS_BETWEEN_QR = 8


class Orbit(NamedTuple):
    points: Float[Array, "times n"]
    stability: Float[Array, "times n n"]


def trajectory(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    *,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> tuple[Float[Array, "times D"], Float[Array, "times D"]]:
    """The orbit (p(t), q(t)) that passes through (p, q) at t = 0."""
    ts, x = checks.times(ts), checks.phase_point(p, q)
    momenta, positions = jnp.split(_points(_dynamics(H, x, ts, ode_tol, solver), x, ts), 2, 1)
    return momenta, positions


def stability_matrix(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    *,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> Float[Array, "times n n"]:
    """M(t) = d(p_t, q_t) / d(p, q): the forward-mode Jacobian of the flow, in (p, q) order.

    The step is chosen from the error of the tangents, so M is accurate at fixed points too.
    """
    return linearised_orbit(H, p, q, ts, ode_tol, solver).stability


def lyapunov_exponents(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    t: Numbers,
    *,
    ode_tol: float | None = 1e-10,
    solver: SolverArgument = None,
) -> Point:
    """The 2D finite-time exponents log(singular values of M(t)) / |t|, largest first.

    M is kept as a rotation, logarithms of scales and a triangular factor, so it cannot overflow.
    """
    t = checks.scalar("t", t)
    checks.require(known(t) is None or known(t) != 0, "t", "not be 0", t)
    x = checks.phase_point(p, q)
    return _exponents(_dynamics(H, x, t[None], ode_tol, solver), x, t)


def linearised_orbit(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> Orbit:
    ts, x = checks.times(ts), checks.phase_point(p, q)
    return _linearised(_dynamics(H, x, ts, ode_tol, solver), x, ts)


def _dynamics(
    H: PhaseFunction, x: Point, ts: Times, ode_tol: float | None, solver: SolverArgument
) -> Dynamics:
    return orbit_dynamics(capture_generator("H", H, len(x) // 2), x, ts, ode_tol, solver)


@compiled()
def paths(flow: Flow, starts: Points, ts: Times) -> Float[Array, "times n lanes"]:
    return as_points(states_at(ts, as_halves(starts), flow.advance))


@compiled()
def _points(dynamics: Dynamics, x: Point, ts: Times) -> Float[Array, "times n"]:
    return jnp.where(dynamics.converged, paths(dynamics.flow, x[:, None], ts)[:, :, 0], jnp.nan)


@compiled()
def _linearised(dynamics: Dynamics, x: Point, ts: Times) -> Orbit:
    along = states_at(ts, Linearised.of_one(x, jnp.eye(len(x))), dynamics.flow.advance_tangents)
    orbit = jax.vmap(lambda both: Orbit(both.points[0], both.columns[0]))(along)
    return jax.tree.map(lambda leaf: jnp.where(dynamics.converged, leaf, jnp.nan), orbit)


@compiled()
def _exponents(dynamics: Dynamics, x: Point, t: Scalar) -> Point:
    flow, size = dynamics.flow, len(x)
    blocks = -(-flow.steps_for(t) // _STEPS_BETWEEN_QR)

    def block(carry: tuple[Point, Matrix, Point, Matrix]) -> tuple[Point, Matrix, Point, Matrix]:
        x, Q, logs, triangle = carry
        moved = flow.advance_tangents(Linearised.of_one(x, Q), t / blocks)
        stretched = orthonormalise(moved.columns[0])
        logs, factor = _absorb(stretched.R, logs)
        return moved.points[0], stretched.Q, logs, factor @ triangle

    start = (x, generic_rotation(size), jnp.zeros(size), jnp.eye(size))
    _, _, logs, triangle = repeat(block, blocks, start)

    # QR iteration turns the scales into singular values, and fast where they lie far apart.
    def polish(carry: tuple[Point, Matrix], _: None) -> tuple[tuple[Point, Matrix], None]:
        logs, triangle = carry
        return _absorb(orthonormalise(triangle.T).R, logs), None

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
