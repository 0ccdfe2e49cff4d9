"""Finds how a state's trajectories are to be stepped.

Pilot trajectories look for one fixed step that will do for all. Where there is none, every
trajectory adapts its own steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .. import _checks as checks
from .._capture import (
    as_numpy,
    compiled,
    filled_by_lane,
    jit_if_traced,
    known,
    may_be_singular,
    may_jump,
    on_host,
    surely,
    without_gradient,
    xp,
)
from .._core import AccuracyWarning, Flag, Scalar, Times, activity, warn
from .._kernel import (
    JUMP,
    NO_FAULT,
    TOO_STIFF,
    AdaptiveFlow,
    Control,
    Dynamics,
    Fault,
    Flow,
    Solution,
    Solver,
    SplitStep,
    change_beyond,
    faults_of,
    tolerance_from,
)
from .._physics import SHARP, State, System, horizon_of
from .drift import StepChoice, cheapest_member, landing_steps, longest_step
from .pilots import Pilots, median, pilots_for, report_range
from .search import FEWEST_ADAPTIVE_STEPS, GRACE_STEPS, MOST_STEPS
from .solver_choice import SolverArgument, pick_solver

# One adaptive step may use this share of the tolerance.
_SHARE_PER_STEP = 1e-3
# The default tolerance gives way to this one, where the force jumps all the time.
_ROUGH_TOLERANCE = 1e-3
_WORTH_LOOSENING = 16
# An open system's first step has only to follow the drift, since a pilot then measures the mean.
_OPEN_TOLERANCE = 1e-2
_MOST_PILOT_STEPS, _PILOT_GRACE = 2**18, 2**9
# An adaptive step is taken whole and as two halves, and then judged.
_ADAPTIVE_COST = 8
# With fewer fixed steps than this, adapting cannot save much.
_MANY_STEPS = 2**12


def _tolerance_for(system: System, ode_tol: float | None) -> float:
    return _OPEN_TOLERANCE if system.is_open else tolerance_from(ode_tol)


def solver_for(system: System, given: SolverArgument, ode_tol: float | None) -> Solver:
    return pick_solver(system, given, _tolerance_for(system, ode_tol))


def packet_dynamics(
    system: System,
    alpha: State,
    ts: Times,
    ode_tol: float | None,
    given: SolverArgument,
    pilots: Pilots | None = None,
) -> Dynamics:
    """Find the cheapest way to meet `ode_tol` across the packet. This raises if there is none."""
    rule = "not be negative, counted from `start`, since rd.lindblad cannot be run backward"
    checks.require(not system.is_open or xp.min(ts) >= 0, "ts", rule, ts)
    tolerance, solver = _tolerance_for(system, ode_tol), solver_for(system, given, ode_tol)
    with activity("compiling, and choosing the step"):
        flow = Flow(system, jax.device_put(np.ones(())), solver)
        still, pilots = without_gradient(flow), pilots or pilots_for(flow, alpha, ts)
        fixed = _with_fixed_steps(still, pilots, without_gradient(ts), tolerance)
        dynamics, solution = fixed.dynamics, None
        may_adapt = not (system.is_plain or system.is_open)
        if may_adapt and (may_jump(system.H) or not surely(fixed.settled)):
            loosest = max(tolerance, _ROUGH_TOLERANCE) if ode_tol is None else tolerance
            dynamics, solution = _with_adaptive_pilots(fixed, loosest)
        if given is None and ode_tol is not None and isinstance(solver, SplitStep):
            steps = landing_steps(without_gradient(ts), dynamics.flow.step)
            flow = cheapest_member(dynamics.flow, fixed.pilots, steps, dynamics.tolerance)
            dynamics = dataclasses.replace(dynamics, flow=flow)
    _check_pilots(dynamics, fixed, solution, alpha, ts, tolerance)
    # The pilots saw no derivatives, but the trajectories must.
    dynamics = dataclasses.replace(dynamics, flow=dataclasses.replace(dynamics.flow, system=system))
    if system.is_open:
        return _ready_for_noise(dynamics, fixed.pilots, *without_gradient((system, alpha, ts)))
    return dynamics


def _ready_for_noise(
    dynamics: Dynamics, pilots: Pilots, system: System, alpha: State, ts: Times
) -> Dynamics:
    """Set an open system at the longest step that the pilot of its mean may try."""
    converged, kinked = dynamics.converged, dynamics.kinked
    if may_jump(system.H):  # Only the energy shows a wall, so H is tried without the bath.
        split = None if system.stages else system.split
        alone = System(system.H, split).scheduled(ts, None, alpha, system.schedule)
        closed = packet_dynamics(alone, alpha, ts, _OPEN_TOLERANCE, None)
        converged, kinked = converged & closed.converged, closed.kinked
    converged = xp.logical_and(converged, xp.min(ts) >= 0)
    dynamics = dataclasses.replace(dynamics, converged=converged, kinked=kinked, guarded=True)
    # The step is rounded up to land on the outputs, since that pilot can only shorten it.
    step, safe = landing_steps(ts, dynamics.flow.step)[1], xp.asarray(np.inf, ts.dtype)
    if dynamics.flow.solver.splits_a_field:
        safe = on_host(pilots.longest_safe_step(system, ts))
        step = xp.where(step > safe, landing_steps(ts, xp.minimum(safe, step))[0], step)
    dynamics = dataclasses.replace(dynamics, safe_step=safe)
    return dynamics.at_step(step, tolerance=_OPEN_TOLERANCE)


class _Fixed(NamedTuple):
    """The outcome of the search for a fixed step."""

    dynamics: Dynamics
    search: StepChoice
    pilots: Pilots
    settled: Flag  # Whether the fixed step is good enough that adaptive ones need no trial.


@jit_if_traced
def _with_fixed_steps(flow: Flow, pilots: Pilots, ts: Times, tolerance: float) -> _Fixed:
    search, horizon = longest_step(flow, pilots, tolerance), horizon_of(ts)

    def typed(value: object) -> Scalar:
        return xp.asarray(value, ts.dtype)

    no, scale = xp.asarray(False), typed(search.observed.energy_scale)
    longest = xp.maximum(search.step, horizon / FEWEST_ADAPTIVE_STEPS)
    if flow.system.accrual:  # An adaptive step is not judged by its integrals.
        longest = xp.where(search.converged, search.step, longest)
    numbers = _SHARE_PER_STEP * tolerance, scale, longest, horizon, MOST_STEPS, GRACE_STEPS
    dynamics = Dynamics(
        flow=dataclasses.replace(flow, step=typed(search.step)),
        control=Control(*map(typed, numbers)),
        energy_scale=scale,
        energy_noise=pilots.energy_noise,
        tolerance=typed(tolerance),
        converged=search.converged,
        all_hard=no,
        kinked=no,
        rounding=typed(search.observed.rounding),
    )
    return _Fixed(
        dynamics, search, pilots, search.converged & (horizon < _MANY_STEPS * search.step)
    )


@compiled()
def _with_adaptive_pilots(fixed: _Fixed, loosest: float) -> tuple[Dynamics, Solution]:
    """Look for jumps and kinks in H, and pick the cheapest of three ways on.

    They are fixed steps, adaptive steps for all, and fixed steps at the `loosest` tolerance, which
    must be many times cheaper to win. At a kink the error of fixed steps falls only as the step
    does, so their number can be foretold from a search that gave up.
    """
    dynamics, search, pilots = fixed.dynamics, fixed.search, fixed.pilots
    flow, tolerance, horizon = dynamics.flow, dynamics.tolerance, dynamics.control.horizon
    # If no round followed the motion, the kinetic energy that it reaches is unknown.
    spread = jnp.nan_to_num(jnp.nanstd(pilots.energy))
    unknown = ~search.converged & (search.drift == jnp.inf)
    scale = jnp.maximum(dynamics.energy_scale, unknown * spread)
    control = dynamics.control._replace(energy_scale=scale)

    def fixed_steps(tolerance: ArrayLike) -> Scalar:
        more = jnp.where(search.converged, 1, jnp.maximum(2 * search.drift / tolerance, 1 / 64))
        return more * horizon / search.step

    exact, loose = fixed_steps(tolerance), fixed_steps(loosest)
    to_beat = jnp.minimum(exact, _WORTH_LOOSENING * loose)
    budget = jnp.clip(4 * to_beat, 4 * FEWEST_ADAPTIVE_STEPS, _MOST_PILOT_STEPS)
    limited = control._replace(most_steps=budget, grace_steps=jnp.asarray(_PILOT_GRACE, float))
    own = filled_by_lane(flow, pilots.realisations)
    solution = AdaptiveFlow.of(own, limited).solve(pilots.start, pilots.spans)
    log, arrived = solution.log, solution.log.fault == NO_FAULT

    change = change_beyond(pilots.energy_noise, own.system.energy(solution.batch), pilots.energy)
    drift, attempts = median(change / scale, arrived, jnp.inf), median(log.attempts, arrived, 1)
    # Over many steps the errors add up, so each may need a smaller share.
    tighter = jnp.clip(tolerance / (8 * drift), 1e-3, 1)
    can_adapt = (jnp.mean(log.fault == TOO_STIFF) < 0.5) & (drift * tighter <= tolerance)
    loosens = exact > to_beat
    steps = jnp.where(loosens, loose, exact)
    can_fix = search.converged | (log.kinked.any() & (steps <= MOST_STEPS))
    adapts = can_adapt & ((_ADAPTIVE_COST * attempts < to_beat) | ~can_fix)

    reached = jnp.where(loosens & ~adapts, loosest, tolerance)
    step = jnp.where(
        search.converged & ~adapts, search.step, horizon / jnp.where(adapts, attempts, steps)
    )
    chosen = dataclasses.replace(
        dynamics,
        flow=dataclasses.replace(flow, step=step),
        control=control._replace(
            tolerance=_SHARE_PER_STEP * reached * jnp.where(adapts, tighter, 1)
        ),
        energy_scale=scale,
        tolerance=reached,
        converged=(can_fix | adapts) & ~jnp.any(log.fault == JUMP),
        all_hard=adapts,
        kinked=log.kinked.any(),
    )
    return chosen, solution


def _check_pilots(
    dynamics: Dynamics,
    fixed: _Fixed,
    solution: Solution | None,
    alpha: State,
    ts: Times,
    tolerance: float,
) -> None:
    """Refuse or warn of what the pilots have met. Under jit, `converged` carries a refusal."""
    if known(dynamics.converged) is None:
        return
    system, search = dynamics.system, fixed.search
    if system.schedule and (search.all_lost or not dynamics.converged):
        system.require_defined(ts, alpha)
    if not dynamics.converged:
        own = filled_by_lane(system, fixed.pilots.realisations)
        faults = [] if solution is None else faults_of(own, fixed.pilots.start, solution)
        raise ValueError(_why_no_step(dynamics, list(filter(None, faults)), search, tolerance))
    if float(dynamics.tolerance) > 1.01 * tolerance:
        warn(
            f"H is too rough for the default ode_tol = {tolerance:g}, as a table joined by "
            f"straight lines is. The energy is held to {float(dynamics.tolerance):g} instead. Pass "
            "that ode_tol to accept it or a smaller one to insist, or smooth H with a spline.",
            AccuracyWarning,
        )
    report_range(system, search.observed, alpha)


def _why_no_step(
    dynamics: Dynamics, faults: list[Fault], search: StepChoice, tolerance: float
) -> str:
    causes = [fault for fault in faults if fault.kind == "jump"] or faults
    if causes and causes[0].kind != "too stiff":
        return f"The trajectories must be ones that can be followed, but one {causes[0]}."
    if (schedule := dynamics.system.schedule) is not None:
        shortest, when = (
            as_numpy(schedule.shortest),
            as_numpy(dynamics.system.time_at(schedule.peaks[0])),
        )
        most_steps = 1 / SHARP if may_be_singular(dynamics.system.H) else MOST_STEPS
        if dynamics.control.horizon > shortest * most_steps:
            return (
                f"The drive must be one that steps can follow, but near t = {when:.6g} it changes "
                f"within {shortest:.1e}, and no step meets ode_tol = {tolerance:g}. Smooth it "
                "there, shorten ts, or loosen ode_tol."
            )
    if dynamics.system.is_open:  # This search does not follow ode_tol, so that is no remedy.
        return (
            "The rates and forces must be ones that steps can follow, but no step meets even "
            f"{tolerance:g} in {MOST_STEPS:,} steps. Shorten ts, and check that its units are "
            "those of H and of the jumps."
        )
    best = f" The drift got to {float(search.drift):.0e}." if search.drift < 0.01 else ""
    return (
        f"ode_tol must be within the solver's reach, but no step meets {tolerance:g} in "
        f"{MOST_STEPS:,} steps.{best} Loosen it or shorten ts, and check that the units of ts are "
        "those of H."
    )
