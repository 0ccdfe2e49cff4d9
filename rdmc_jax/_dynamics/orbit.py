"""One orbit with its error controlled all along it, and checked at the end."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core import AccuracyWarning, Condition, Flag, Numbers, Point, Scalar, Stacked, Times, warn
from .._solvers import Solver, SolverArgument, pick_solver
from .._states import Subspace
from .._tracing import TracedFunction, compiled, has_custom_rule, is_polynomial, is_traced, known
from .adaptive import Carried, Journey, faults_of, travel
from .clock import points_of, schedule_in, scheduled
from .constants import scattered
from .faults import KINK, NO_FAULT
from .flow import Flow
from .output_times import Visit, extremes, visit
from .reality import require_real
from .step_control import Control, Log
from .step_error import energy_error, measure_ends
from .tolerance import FEWEST_ADAPTIVE_STEPS, GRACE_STEPS, MOST_STEPS, horizon_of, tolerance_from

_DEFAULT_TOLERANCE = 1e-13


class OrbitPlan(NamedTuple):
    flow: Flow  # Its step is the first to try.
    control: Control


def plan_orbit(
    H: TracedFunction,
    ts: Times,
    ode_tol: float | None,
    solver: SolverArgument,
    breaks: Numbers | None,
    x: Point,
) -> OrbitPlan:
    start = _around(x)
    H = scheduled(H, ts, breaks, start)
    schedule = schedule_in(H)
    valid = require_real("H", H, start, extremes(ts), schedule) & (
        schedule is None or schedule.usable
    )
    tolerance = tolerance_from(ode_tol, _DEFAULT_TOLERANCE, in_float32=1e-6)
    return _plan(H, ts, tolerance, valid, pick_solver(H, solver, tolerance))


@compiled()
def _around(x: Point) -> Subspace:
    """With no state to give a size, a tenth of the point's own in p and in q."""
    sizes = jnp.abs(x.reshape(2, -1)).max(1)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))
    return Subspace(x, jnp.repeat(sizes, len(x) // 2)[:, None] * scattered(len(x), 4) / 20)


@compiled("solver")
def _plan(
    H: TracedFunction, ts: Times, tolerance: float, valid: Condition, solver: Solver
) -> OrbitPlan:
    horizon = horizon_of(ts)
    longest = horizon / (1 if is_polynomial(H) else FEWEST_ADAPTIVE_STEPS)
    # An orbit that an eager call would have refused is allowed no steps, and so is NaN.
    numbers = (
        tolerance,
        jnp.inf,
        longest,
        horizon,
        valid * MOST_STEPS,
        jnp.where(valid, GRACE_STEPS, -1),
    )
    return OrbitPlan(
        Flow(H, horizon / FEWEST_ADAPTIVE_STEPS, solver),
        Control(*(jnp.asarray(each, float) for each in numbers)),
    )


class FollowedOrbit(NamedTuple, Generic[Carried]):
    states: Carried  # With time first, and NaN from a fault on.
    journey: Journey[Carried]  # The first to have a fault, or else the last.
    kinked: Flag
    drift: Scalar  # The largest change of H beyond its rounding, over a typical kinetic energy.


def follow_orbit(
    plan: OrbitPlan,
    start: Carried,
    ts: Times,
    prepare: Callable[[Carried], Carried] = lambda state: state,
) -> FollowedOrbit[Carried]:
    flow, first = plan.flow, Journey.begin(start, plan.flow.step)

    def leg(
        journey: Journey[Carried], worst: Journey[Carried], duration: Scalar
    ) -> Visit[Journey[Carried], Journey[Carried]]:
        journey = travel(flow, plan.control, journey, duration, prepare=prepare)
        faulty = worst.log.fault[0] != NO_FAULT
        worst = jax.tree.map(partial(jnp.where, faulty), worst, lax.stop_gradient(journey))
        ends = points_of(first.state), points_of(journey.state)
        drift = _drift(*lax.stop_gradient((flow, *ends, journey.log)))
        return Visit(journey, worst, (journey.arrived(), journey.log.kinked, drift))

    visited = visit(ts, first, leg, lax.stop_gradient(first))
    states, kinked, drift = visited.output
    return FollowedOrbit(states, visited.memory, kinked.any(), jnp.max(drift))


def _drift(flow: Flow, start: Stacked, y: Stacked, log: Log) -> Scalar:
    if has_custom_rule(flow.H):
        return jnp.zeros(())  # The rule gives the force, and need not conserve H.
    ends = measure_ends(flow.H, start, y)
    typical = log.action / log.elapsed + jnp.sum(jnp.abs(y.p * ends.velocity.q[1]), 0)
    lost = energy_error(ends)
    return jnp.where((lost > 0) & (log.fault == NO_FAULT), lost / typical, 0)[0]


def check_orbit(
    plan: OrbitPlan, start: Stacked, followed: FollowedOrbit[Carried], tangents: bool
) -> None:
    """Say what went wrong, if the values are known. If they are not, it shows as NaN."""
    facts = (
        lax.stop_gradient((plan, start, followed.journey))
        if is_traced(followed)
        else (plan, start, followed.journey)
    )
    if is_traced(facts):
        return
    plan, start, journey = facts
    if known(journey.log.fault)[0] != NO_FAULT:
        (fault,) = faults_of(plan.flow, start, journey)
        assert fault is not None
        if fault.kind != "escape":
            raise ValueError(f"The orbit must be one that can be followed, but it {fault}.")
        elapsed = float(journey.log.elapsed[0])
        warn(f"The orbit {fault} at |t| = {elapsed:.6g}. From then on it is NaN.", AccuracyWarning)
    if known(followed.kinked) and tangents:
        raise ValueError(f"H must have a continuous force for a stability matrix, but {KINK}.")
    if known(followed.kinked) and is_traced(followed):
        warn(f"The orbit's derivatives are NaN, since {KINK}.", AccuracyWarning)
    if (drift := float(known(followed.drift))) > max(1e-6, 1e4 * float(plan.control.tolerance)):
        warn(
            f"The orbit's energy drifted by {drift:.1e} of its kinetic energy, though every step "
            "met ode_tol. It may pass too near a singularity of H for the arithmetic.",
            AccuracyWarning,
        )
