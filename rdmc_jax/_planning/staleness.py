"""Judges whether a plan's step still suits a problem whose numbers have changed.

A few trajectories are run at the plan's step and at half of it, and are compared with the plan's
`Baseline`. An error falls as a known power of the step, so a moderate change is met by a shorter
one. The energy's drift alone would not do: an open system has none, and it misses a slip of phase.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._capture import jit_if_traced, on_host, without_gradient, xp
from .._core import Condition, Scalar, Times
from .._kernel import Flow, Solver, Steps, tolerance_from
from .._physics import State, System, horizon_of
from .._results import Baseline, Plan
from .pilots import Observed, Pilots, allowed_slip, pilots_for, slips

# A step's error was planned to be a seventh of the sampling error, and may grow this much.
_ERROR_GROWTH = 4.0
# The motion may be this much faster, even if the slip does not show it.
_FREQUENCY_GROWTH = 2.0
# Beyond this, the power that the error falls with is no guide.
_MOST_SHORTENING = 4.0
# Under noise a slip of so many widths is far less than any sampling error.
_SLIP_UNDER_NOISE = 1e-3


class Tried(NamedTuple):
    """A baseline, with what else its trajectories showed."""

    baseline: Baseline
    extent: Scalar
    is_resolved: Condition
    observed: Observed


def tried(flow: Flow, order: ArrayLike, pilots: Pilots) -> Tried:
    """Run the pilots at the flow's step."""
    found, horizon = slips(without_gradient(flow), pilots, order), horizon_of(pilots.spans)
    frequency, noise = on_host(pilots.rates)
    baseline = Baseline(
        found.slip,
        frequency + 1 / horizon,
        noise + 0.01 / horizon,
        horizon,
        found.observed.energy_scale,
    )
    return Tried(baseline, found.extent, found.is_resolved, found.observed)


class Refitted(NamedTuple):
    """A plan's steps for new numbers. They are of no use if it `is_stale`."""

    steps: Steps
    is_stale: Condition
    observed: Observed


def refitted(
    plan: Plan, system: System, solver: Solver, alpha: State, ts: Times, error_share: float
) -> Refitted:
    """Shorten the plan's step as these numbers need, and an error that is `error_share` of its."""
    inputs = without_gradient((plan, system, alpha, ts))
    return _refitted(*inputs, Flow(None, np.zeros(()), solver), error_share)  # type: ignore[arg-type]


@jit_if_traced
def _refitted(
    plan: Plan, system: System, alpha: State, ts: Times, blank: Flow, error_share: float
) -> Refitted:
    steps, before, order = plan.steps, plan.baseline, on_host(plan.order)
    assert before is not None
    step = _resolving_drive(plan, system, blank.solver)
    flow = dataclasses.replace(blank, system=system, step=step, member=steps.member)
    now, extent, is_resolved, observed = tried(flow, order, pilots := pilots_for(flow, alpha, ts))
    ratio = Baseline(*map(xp.divide, now, before))
    floor: ArrayLike = _SLIP_UNDER_NOISE
    if not system.is_open:
        floor = allowed_slip(tolerance_from(plan.made_for["ode_tol"]), extent, alpha.dof)
    limit = xp.maximum(_ERROR_GROWTH * on_host(before.slip), floor)
    by_slip = xp.where(limit < np.inf, xp.divide(now.slip, limit), 1) ** (1 / order)
    shortening = xp.maximum(by_slip, ratio.frequency / _FREQUENCY_GROWTH)
    if system.is_open:  # The noise's own error goes as (rate step)^2, for each time that it acts.
        by_noise = xp.sqrt(ratio.noise**3 * ratio.horizon / _ERROR_GROWTH)
        shortening = xp.maximum(shortening, by_noise)
    shortening = xp.where(steps.all_hard, 1, xp.maximum(shortening, 1))
    is_stale = ~(shortening <= _MOST_SHORTENING) | ((shortening > 1) & ~is_resolved)
    is_stale |= plan.strong_decay & (ratio.noise < 0.5)
    step = step / xp.where(is_stale, 1, shortening) * error_share ** (1 / order)
    if system.is_open and blank.solver.splits_a_field:
        step = xp.minimum(step, pilots.longest_safe_step(system, ts))
    # The drift is measured against the energies of these numbers.
    scale = on_host(steps.energy_scale) * xp.where(ratio.energy_scale > 0, ratio.energy_scale, 1)
    steps = steps._replace(
        step=xp.asarray(step, now.horizon.dtype),
        control=steps.control._replace(
            energy_scale=xp.asarray(scale), horizon=xp.asarray(now.horizon)
        ),
        energy_scale=xp.asarray(scale),
        energy_noise=pilots.energy_noise,
        rounding=xp.asarray(observed.rounding),
    )
    return Refitted(steps, is_stale, observed)


def _resolving_drive(plan: Plan, system: System, solver: Solver) -> Scalar:
    """Let the step resolve this drive as well as it did the plan's, and its derivative too."""
    step = xp.asarray(plan.step)
    if (schedule := system.schedule) is None or plan.schedule is None:
        return step
    shortest, varied = on_host(schedule.shortest), on_host(schedule.varied)
    resolving = xp.maximum(step / on_host(plan.schedule.shortest), 1) * shortest
    varied = varied * (on_host(plan.order) / solver.convergence_order) ** 2
    return xp.where(schedule.usable, xp.minimum(step, xp.minimum(resolving, varied)), step)
