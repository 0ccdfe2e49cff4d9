"""The measure of a step by the drift of the pilots' energy.

The longest time T is cut into 16 segments of N steps each, so h = T / 16N. A pilot's excess is

    max(2 drift / tolerance, slip / allowed slip).

Drift is its largest change of H over a typical kinetic energy. That alone proves nothing, since a
symplectic solver keeps the energy while its phase slips. So the slip over 4 steps counts too,
scaled up to N steps and summed over the segments.
"""

import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._capture import (
    is_polynomial,
    jit_if_traced,
    may_be_singular,
    on_host,
    xp,
)
from .._core import (
    AnyArray,
    Condition,
    Count,
    Flag,
    LaneFlags,
    Lanes,
    Number,
    Scalar,
    Times,
)
from .._kernel import Flow, SolverFamily, output_order
from .pilots import TRIAL_SEGMENTS, Observed, Pilots, allowed_slip, median, run_round
from .search import MOST_STEPS, SLACK, Measure, Search, Trial, search_step

_SPOT_STEPS = 4
# The worst of an ensemble is worse than the worst pilot.
_DRIFT_MARGIN = 2.0
# A segment begins with few steps, unless H may have a narrow feature that the first round must see.
_FIRST_STEPS, _FIRST_STEPS_TO_SEE = 4, 128
_MOST_IN_A_SEGMENT = MOST_STEPS // TRIAL_SEGMENTS
# With this many steps a full round is costly, so it is run only at a step that follows the motion.
_COSTLY_STEPS = 1024
# A pilot that needs this many times a typical one's steps is left to adapt its own.
_HARD_FACTOR = 4


class _Errors(NamedTuple):
    excess: Lanes  # Error over allowance: a pilot passes at 1 or less.
    drift: Lanes
    starts_well: LaneFlags
    resolved: Flag  # Whether a typical step follows the motion at all.
    observed: Observed


def _errors(
    flow: Flow, pilots: Pilots, steps: Number, in_full: Condition, tolerance: ArrayLike
) -> _Errors:
    spot = xp.minimum(steps, _SPOT_STEPS)
    slip, moved, size, drift, extent, observed = run_round(flow, pilots, steps, spot, in_full)
    allowed, scale = allowed_slip(tolerance, extent, len(pilots.start.y.p)), observed.energy_scale
    excess = xp.maximum(
        _DRIFT_MARGIN * drift / (tolerance * scale), slip.sum(0) * steps / spot / allowed
    )
    return _Errors(
        excess=xp.where(xp.isnan(excess), np.inf, excess),
        drift=drift / scale,
        starts_well=slip[0] <= 1e-4 * size[0],
        resolved=2 * xp.sum(slip <= 0.01 * moved) > xp.sum(xp.isfinite(slip)),
        observed=observed,
    )


class _Full(NamedTuple):
    """The findings of the rounds that were run in full."""

    ceiling: Scalar  # Pilots that fail at this many steps are written off.
    strikes: Int[Array, " lanes"]  # A pilot is written off at three.
    slow_rounds: Count
    tried: Scalar  # This and the next two are of the last such round.
    typical: Scalar
    drift: Scalar
    observed: Observed


class _Findings(NamedTuple):
    full: _Full
    was_full: Flag
    resolved: Flag


class _Drift(Measure[_Findings]):
    """The drift of the pilots' energy. The effort is the number of steps in each segment.

    Pilots that escape, and those that need far more steps than most, are written off. It gives up
    once the typical excess has twice fallen more slowly than at half the solver's order, or calls
    for more steps than are allowed.
    """

    most_rounds: ClassVar[int] = 40
    margin: ClassVar[float] = 1.05
    most_change: ClassVar[float] = 4.0

    flow: Flow
    pilots: Pilots
    tolerance: ArrayLike
    fewest: Scalar

    @property
    def order(self) -> int:
        return self.flow.solver.convergence_order

    @property
    def most_effort(self) -> int:
        return _MOST_IN_A_SEGMENT

    def trial(self, search: Search[_Findings]) -> Trial[_Findings]:
        steps, (before, was_full, resolved) = xp.asarray(search.effort), search.findings
        in_full = resolved | (was_full & (steps < _COSTLY_STEPS))
        errors = _errors(self.flow, self.pilots, steps, in_full, self.tolerance)
        worst, full = self._judged(errors, search)
        # Steps that failed only for the sake of a pilot that is now written off may do after all.
        counted = full.strikes < 3
        reopens = in_full & (worst <= 1) & counted.any() & xp.any(~counted & (before.strikes < 3))
        failing = xp.where(reopens, xp.maximum(steps // 16, self.fewest - 1), search.failing)
        full = jax.tree.map(partial(xp.where, in_full), full, before)
        typical = median(errors.excess, xp.isfinite(errors.excess), 0)
        needed = steps * typical ** (1 / self.order)
        hopeless = errors.resolved & (needed > _MOST_IN_A_SEGMENT) & (search.rounds > 2)
        findings = _Findings(full, in_full, errors.resolved)
        return Trial(steps, worst, findings, hopeless | (full.slow_rounds >= 2), in_full, failing)

    def next_effort(self, foretold: Number, search: Search[_Findings]) -> Scalar:
        full, was_full, resolved = search.findings
        steps = xp.maximum(xp.minimum(xp.ceil(foretold), full.ceiling), search.failing + 1)
        steps = xp.where(xp.any(full.strikes < 3), steps, search.passing)
        return xp.where(was_full, steps, search.effort * xp.where(resolved, 1, 4))

    def _judged(self, errors: _Errors, search: Search[_Findings]) -> tuple[Scalar, _Full]:
        """Return the worst excess among the pilots that count, and what a full round has shown."""
        steps, before, smooth = search.effort, search.findings.full, is_polynomial(self.flow.H)
        # A pilot that starts accurately, yet blows up at three finer steps running, has escaped.
        strikes = before.strikes + (xp.isinf(errors.excess) & errors.starts_well)
        typical, ceiling = median(errors.excess, strikes < 3, 0), before.ceiling
        if not smooth or (self.pilots.realisations and not self.flow.system.is_open):
            enough = steps * xp.maximum(typical ** (1 / self.order), 0.25)
            hard_from = xp.ceil(_HARD_FACTOR * enough)
            ceiling = xp.where(typical <= 1, xp.minimum(ceiling, hard_from), ceiling)
            is_hard = (steps >= ceiling) & (typical <= 1) & (errors.excess > 1)
            strikes = xp.where(is_hard, 3, strikes)
        counted = strikes < 3
        worst = xp.max(xp.where(counted, errors.excess, 0))
        drift = xp.max(xp.where(counted & xp.isfinite(errors.drift), errors.drift, 0))
        expected = before.typical * (before.tried / steps) ** (self.order / 2)
        slow = errors.resolved & (typical > xp.maximum(expected, 1)) & xp.isfinite(typical)
        if smooth and not may_be_singular(self.flow.H):  # Then only rounding can hold the error up.
            slow &= drift < 1e7 * np.finfo(self.pilots.spans.dtype).eps
        is_best = (worst <= 1) | (search.passing > _MOST_IN_A_SEGMENT)
        return worst, _Full(
            ceiling=ceiling,
            strikes=strikes,
            slow_rounds=xp.where(slow, before.slow_rounds + 1, 0),
            tried=xp.asarray(steps),
            typical=xp.where(errors.resolved, typical, np.inf),
            drift=xp.where(errors.resolved & (drift > 0), drift, np.inf),
            observed=jax.tree.map(partial(xp.where, is_best), errors.observed, before.observed),
        )


class StepChoice(NamedTuple):
    """The step that was found, or the last one tried if the search has not `converged`."""

    step: Scalar
    converged: Flag
    all_lost: Flag  # Whether every pilot was written off.
    drift: Scalar  # The drift of the worst pilot that counts, in the last full round.
    observed: Observed


def longest_step(flow: Flow, pilots: Pilots, tolerance: float) -> StepChoice:
    """Find the longest step at which every pilot passes that a fixed step can serve."""
    span, schedule = xp.max(xp.abs(pilots.spans)), flow.system.schedule
    one = xp.ones((), span.dtype)
    # A longer step could leap a pulse, and show no error.
    longest = np.inf if schedule is None else schedule.longest_fixed_step
    if stages := flow.system.stages:  # Half of a longer step would be cut to the same pieces.
        longest = xp.minimum(longest, stages.usual)
    if flow.system.accrual:  # An exact flow could make whole turns between two looks at it.
        longest = xp.minimum(longest, xp.divide(1, on_host(pilots.rates)[0]))
    fewest = xp.clip(xp.ceil(span / TRIAL_SEGMENTS / longest), 1, 2 * _MOST_IN_A_SEGMENT)
    readings = xp.stack([on_host(pilots.readings)] * TRIAL_SEGMENTS)
    unknown = _Full(
        ceiling=2 * _MOST_IN_A_SEGMENT * one,
        strikes=xp.zeros(len(pilots.spans), int),
        slow_rounds=xp.zeros((), int),
        tried=one,
        typical=np.inf * one,
        drift=np.inf * one,
        observed=Observed(one, 0 * one, readings),
    )
    first = xp.maximum(fewest, _FIRST_STEPS if is_polynomial(flow.H) else _FIRST_STEPS_TO_SEE)
    findings = _Findings(unknown, xp.array(True), xp.array(True))
    search = search_step(_Drift(flow, pilots, tolerance, fewest), first, findings, fewest - 1)
    full, converged = search.findings.full, xp.asarray(search.passing <= _MOST_IN_A_SEGMENT)
    step = span / (TRIAL_SEGMENTS * xp.where(converged, search.passing, full.tried))
    step, all_lost = xp.where(step > 0, step, 1.0), xp.all(full.strikes >= 3)
    return StepChoice(step, converged, all_lost, full.drift, full.observed)


class _DriftOfMembers(Measure[Scalar]):
    """The drift under a family's members. The effort is a member's number; the finding, a step.

    A step must land on each output time. Where those are close, the finest member is far more
    accurate than was asked, and one with fewer stages will do at the same step.
    """

    most_rounds: ClassVar[int] = 16

    flow: Flow
    pilots: Pilots
    tolerance: Number
    longer: Scalar  # The finest member tries this step first.

    @property
    def order(self) -> int:
        return 1

    @property
    def finest(self) -> int:
        return len(cast(SolverFamily, self.flow.solver).members) - 1

    def trial(self, search: Search[Scalar]) -> Trial[Scalar]:
        member, spans = search.effort, on_host(self.pilots.spans)
        step = xp.where(search.rounds == 0, self.longer, search.findings)
        count = xp.ceil(xp.max(xp.abs(spans)) / (TRIAL_SEGMENTS * step) - 1e-6)
        pilots = self.pilots._replace(spans=xp.sign(spans) * TRIAL_SEGMENTS * count * step)
        flow = dataclasses.replace(self.flow, member=member.astype(int))
        steps = xp.maximum(count, 1)
        worst = xp.max(_errors(flow, pilots, steps, xp.array(True), self.tolerance).excess)
        # One member may suit a problem badly, so the search ends at the second to fail.
        is_second = (worst > 1) & (xp.minimum(search.passing, self.finest) > member + 1)
        kept = xp.where(worst <= 1, step, search.findings)
        return Trial(member, worst, kept, is_second | (member == 0))

    def next_effort(self, foretold: Number, search: Search[Scalar]) -> Number:
        return search.effort - 1


@jit_if_traced
def cheapest_member(
    flow: Flow, pilots: Pilots, steps: tuple[AnyArray, AnyArray], tolerance: Scalar
) -> Flow:
    """Find the family's cheapest member that meets the tolerance, at one of `landing_steps`."""
    safe, longer = map(xp.asarray, steps)
    measure = _DriftOfMembers(flow, pilots, on_host(tolerance), longer)
    search = search_step(measure, xp.full_like(safe, measure.finest), safe)
    member = xp.minimum(search.passing, measure.finest).astype(int)
    return dataclasses.replace(flow, step=search.findings, member=member, substeps=np.ones((), int))


def landing_steps(ts: Times, found: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The longest step that is taken through `ts`, at `found` and at `found` rounded up.

    The search stops within its slack of the longest step, or within one step in each segment.
    """
    durations, found = xp.abs(output_order(ts).durations), xp.asarray(found)
    count = xp.maximum(xp.abs(on_host(ts)).max() / (TRIAL_SEGMENTS * found), 2)

    def longest(limit: AnyArray) -> AnyArray:
        step = xp.max(durations / xp.maximum(xp.ceil(durations / limit - 1e-6), 1))
        return xp.where(step > 0, step, found).astype(found.dtype)

    return longest(found), longest(found * xp.maximum(count / (count - 1), 1 + SLACK))
