"""Finite-time Lyapunov exponents."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import (
    Halves,
    Matrix,
    Numbers,
    PhaseFunction,
    Point,
    Scalar,
    Stacked,
    activity,
    as_halves,
    generic_rotation,
    orthonormalise,
)
from .._solvers import SolverArgument
from .._tracing import compiled, known
from .flow import Linearised
from .orbit import FollowedOrbit, OrbitPlan, check_orbit, follow_orbit
from .stability import plan_tangents


class _Factorised(NamedTuple):
    """M = tangents @ diag(e^logs) @ triangle, on a single lane."""

    y: Stacked
    tangents: Halves
    logs: Float[Array, "n 1"]
    triangle: Float[Array, "n n 1"]


def lyapunov_exponents(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    t: Numbers,
    *,
    breaks: Numbers | None = None,
    ode_tol: float | None = 1e-10,
    solver: SolverArgument = None,
) -> Point:
    """The 2D finite-time exponents log(singular values of M(t)) / |t|, largest first.

    M is kept as a rotation, logarithms of scales and a triangular factor, so it cannot overflow.
    """
    t = checks.scalar("t", t)
    checks.require(known(t) is None or known(t) != 0, "t", "not be 0", t)
    x = checks.phase_point(p, q)
    plan = plan_tangents(H, x, t[None], ode_tol, solver, breaks)
    with activity("compiling and following the orbit and its tangents"):
        exponents, followed = jax.block_until_ready(_exponents(plan, x, t))
    check_orbit(plan, plan.flow.departing(as_halves(x[:, None])), followed, tangents=True)
    return exponents


def _orthonormal(state: _Factorised) -> _Factorised:
    stretched = orthonormalise(Linearised(state.y, state.tangents).columns[0])
    logs, factor = _absorb(stretched.R, state.logs[:, 0])
    triangle = factor @ state.triangle[:, :, 0]
    return _Factorised(
        state.y, as_halves(stretched.Q.T[:, :, None]), logs[:, None], triangle[:, :, None]
    )


@compiled()
def _exponents(plan: OrbitPlan, x: Point, t: Scalar) -> tuple[Point, FollowedOrbit[_Factorised]]:
    size, first = len(x), plan.flow.linearised(x, generic_rotation(len(x)), 0.0)
    start = _Factorised(first.y, first.tangents, jnp.zeros((size, 1)), jnp.eye(size)[:, :, None])
    followed = follow_orbit(plan, start, t[None], _orthonormal)
    end = _orthonormal(jax.tree.map(lambda leaf: leaf[0], followed.states))

    # QR iteration turns the scales into singular values, and fast where they lie far apart.
    def polish(carry: tuple[Point, Matrix], _: None) -> tuple[tuple[Point, Matrix], None]:
        logs, triangle = carry
        return _absorb(orthonormalise(triangle.T).R, logs), None

    logs, triangle = lax.scan(polish, (end.logs[:, 0], end.triangle[:, :, 0]), None, length=200)[0]
    mild = jnp.max(jnp.abs(logs)) < 8
    direct = jnp.linalg.svd(jnp.exp(jnp.clip(logs, -8, 8))[:, None] * triangle, compute_uv=False)
    logs = jnp.where(mild, jnp.log(direct), -jnp.sort(-logs))
    return jnp.where(followed.kinked, jnp.nan, logs / jnp.abs(t)), followed


def _absorb(R: Matrix, logs: Point) -> tuple[Point, Matrix]:
    """Write R diag(e^logs) as diag(e^new) times a unit triangular matrix."""
    diagonal = jnp.diagonal(R)
    ratios = jnp.exp(jnp.triu(logs[None, :] - logs[:, None]))
    return logs + jnp.log(diagonal), jnp.triu(R / diagonal[:, None] * ratios)
