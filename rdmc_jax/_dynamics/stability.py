"""The orbit of one point, and its stability matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import (
    Flag,
    Numbers,
    PhaseFunction,
    Point,
    Points,
    Times,
    activity,
    as_halves,
    as_points,
)
from .._solvers import SolverArgument
from .._tracing import compiled, require_hessian
from .adaptive import Carried
from .constants import capture_generator
from .flow import Flow, Linearised
from .orbit import FollowedOrbit, OrbitPlan, check_orbit, follow_orbit, plan_orbit
from .output_times import states_at


class Orbit(NamedTuple):
    points: Float[Array, "times n"]
    stability: Float[Array, "times n n"]


def trajectory(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    *,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> tuple[Float[Array, "times D"], Float[Array, "times D"]]:
    """The orbit (p(t), q(t)) that passes through (p, q) at t = 0.

    Each step is sized to keep its relative error under `ode_tol`, 1e-13 by default. H may
    take a time t, and `breaks` then lists the times of its narrow pulses.
    """
    ts, x = checks.times(ts), checks.phase_point(p, q)
    captured = capture_generator("H", H, len(x) // 2, may_be_timed=True)
    plan = plan_orbit(captured, ts, ode_tol, solver, breaks, x)
    start = plan.flow.departing(as_halves(x[:, None]))
    with activity("compiling and following the orbit"):
        followed = jax.block_until_ready(_follow(plan, start, ts))
    check_orbit(plan, start, followed, tangents=False)
    return followed.states.p[:, :, 0], followed.states.q[:, :, 0]


def stability_matrix(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    *,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
) -> Float[Array, "times n n"]:
    """M(t) = d(p_t, q_t) / d(p, q): the forward-mode Jacobian of the flow, in (p, q) order.

    The steps control the error of the tangents, so M is accurate at fixed points too.
    """
    return linearised_orbit(H, p, q, ts, ode_tol, solver, breaks).stability


def linearised_orbit(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
    breaks: Numbers | None = None,
) -> Orbit:
    ts, x = checks.times(ts), checks.phase_point(p, q)
    plan = plan_tangents(H, x, ts, ode_tol, solver, breaks)
    start = plan.flow.linearised(x, jnp.eye(len(x)), 0.0)
    with activity("compiling and following the orbit and its tangents"):
        followed = jax.block_until_ready(_follow(plan, start, ts))
    check_orbit(plan, start.y, followed, tangents=True)
    return _as_orbit(followed.states, followed.kinked)


def plan_tangents(
    H: PhaseFunction,
    x: Point,
    ts: Times,
    ode_tol: float | None,
    solver: SolverArgument,
    breaks: Numbers | None,
) -> OrbitPlan:
    captured = capture_generator("H", H, len(x) // 2, may_be_timed=True)
    require_hessian("H", captured)
    return plan_orbit(captured, ts, ode_tol, solver, breaks, x)


@compiled()
def _follow(plan: OrbitPlan, start: Carried, ts: Times) -> FollowedOrbit[Carried]:
    return follow_orbit(plan, start, ts)


@compiled()
def _as_orbit(states: Linearised, kinked: Flag) -> Orbit:
    orbit = jax.vmap(lambda both: Orbit(both.points[0], both.columns[0]))(states)
    return orbit._replace(stability=jnp.where(kinked, jnp.nan, orbit.stability))


@compiled()
def paths(flow: Flow, starts: Points, ts: Times) -> Float[Array, "times n lanes"]:
    return as_points(states_at(ts, as_halves(starts), flow.advance))
