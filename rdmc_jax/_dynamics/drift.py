"""The measure of a step by the drift of a few pilot trajectories' energy.

The longest time T is cut into 16 segments of N steps each, so h = T / 16N. A pilot's excess is

    max(2 drift / tolerance, slip / allowed slip).

Drift is its largest change of H over a typical kinetic energy. That alone proves nothing, since a
symplectic solver keeps the energy while its phase slips. So each segment also begins with 4 steps
of h beside 8 of h / 2. Slip is the distance between the two, scaled up to N steps and summed over
the segments. It is a local error, which chaos does not amplify.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import (
    AnyArray,
    Batch,
    Count,
    Flag,
    LaneFlags,
    Lanes,
    Number,
    Points,
    Scalar,
    Times,
    as_points,
)
from .._solvers import SolverFamily
from .._system import System, with_clocks_like
from .._tracing import is_polynomial, may_be_singular, on_host, xp
from .flow import Flow
from .output_times import output_order
from .search import MOST_STEPS, SLACK, Measure, Search, Trial, search_step

TRIAL_SEGMENTS = 16
_SPOT_STEPS = 4
# The worst of an ensemble is worse than the worst pilot.
_DRIFT_MARGIN = 2.0
_SLIP_PER_DRIFT = 100.0
# The slip is judged for each group of this many, or a larger box would need a shorter step.
_MODES_TOGETHER = 32
# A segment begins with few steps, unless H may have a narrow feature that the first round must see.
_FIRST_STEPS, _FIRST_STEPS_TO_SEE = 4, 128
_MOST_IN_A_SEGMENT = MOST_STEPS // TRIAL_SEGMENTS
# With this many steps a full round is costly, so it is run only at a step that follows the motion.
_COSTLY_STEPS = 1024
# A pilot that needs this many times a typical one's steps is left to adapt its own.
_HARD_FACTOR = 4


class Pilots(NamedTuple):
    start: Batch
    spans: Lanes  # How long each runs for.
    in_widths: Callable[[Points], Points]
    energy_noise: Scalar


class Observed(NamedTuple):
    """What the pilots have shown of the motion, at the best step so far."""

    energy_scale: Scalar
    rounding: Scalar
    readings: Float[Array, "segments readings lanes"]


class _Errors(NamedTuple):
    excess: Lanes  # Error over allowance: a pilot passes at 1 or less.
    drift: Lanes
    starts_well: LaneFlags
    resolved: Flag  # Whether a typical step follows the motion at all.
    observed: Observed


def _errors(
    flow: Flow, pilots: Pilots, steps: Count, in_full: Flag, tolerance: ArrayLike
) -> _Errors:
    """Run `steps` steps in each segment. Unless `in_full`, each segment is cut short."""
    system = flow.system
    h, spot = pilots.spans / (TRIAL_SEGMENTS * steps), jnp.minimum(steps, _SPOT_STEPS)
    counts = jnp.stack([spot, 2 * spot, jnp.where(in_full, steps, spot)])

    def measure(y: Batch) -> Points:
        return pilots.in_widths(as_points(y.y))

    def segment(y: Batch, _: None) -> tuple[Batch, tuple[Array, ...]]:
        def run(row: tuple[Count, Scalar]) -> Batch:
            count, share = row
            return lax.fori_loop(0, count, lambda _, y: _one_step(flow, y, h * share), y)

        # The three runs share one map, so that the solver is compiled once.
        runs = lax.map(run, (counts, jnp.array([1.0, 0.5, 1.0])))
        coarse, fine = jax.vmap(measure)(runs)[:2]
        size, moved = (jnp.linalg.norm(x, axis=0) for x in (fine, fine - measure(y)))
        rounding = 32 * jnp.finfo(size.dtype).eps * size
        slip = jnp.maximum(jnp.linalg.norm(coarse - fine, axis=0) - rounding, 0)
        energy, kinetic = jax.vmap(lambda y: (system.energy(y), _kinetic(system, y)))(runs)
        end = jax.tree.map(lambda leaf: leaf[2], runs)
        return end, (slip, size, moved, fine, energy, jnp.max(kinetic, 0), _readings(system, end))

    history = lax.scan(segment, with_clocks_like(pilots.start, h), None, length=TRIAL_SEGMENTS)[1]
    slip, size, moved, places, energy, kinetic, readings = history
    change = change_beyond(pilots.energy_noise, energy, system.energy(pilots.start))
    drift = jnp.max(change, (0, 1))
    whole = jnp.isfinite(drift)
    # A typical pilot sets the scales, so that one which escapes cannot inflate them.
    scale = median(jnp.max(kinetic, 0), whole, median(kinetic[0], jnp.isfinite(kinetic[0]), 1))
    scale = jnp.where(scale > 0, scale, 1.0)
    reach = jnp.max(jnp.linalg.norm(places - places[:1], axis=1), 0)
    # The slip must be small against the orbit, and against the packet, which may be far narrower.
    extent = 1 + median(reach, whole, 0)
    groups = max(len(pilots.start.y.p) / _MODES_TOGETHER, 1)
    allowed = jnp.minimum(_SLIP_PER_DRIFT * tolerance * extent, 10 * jnp.sqrt(tolerance * groups))
    excess = jnp.maximum(
        _DRIFT_MARGIN * drift / (tolerance * scale), jnp.sum(slip, 0) * steps / spot / allowed
    )
    # Once the pilots have parted, the packet is no longer as narrow as it began.
    apart = jnp.linalg.norm(places - jnp.roll(places, 2, 2), axis=1)
    blur = jnp.max(jnp.finfo(size.dtype).eps * size / jnp.maximum(apart / 8, 1), 0)
    return _Errors(
        excess=jnp.where(jnp.isnan(excess), jnp.inf, excess),
        drift=drift / scale,
        starts_well=slip[0] <= 1e-4 * size[0],
        resolved=2 * jnp.sum(slip <= 0.01 * moved) > jnp.sum(jnp.isfinite(slip)),
        observed=Observed(scale, median(blur, whole & jnp.isfinite(blur), 0), readings),
    )


def change_beyond(noise: Scalar, energy: Array, initial: Array) -> Array:
    return jnp.maximum(jnp.abs(energy - initial) - noise, 0)


def median(values: Lanes, usable: Array, otherwise: ArrayLike) -> Scalar:
    middle = jnp.sort(jnp.where(usable, values, jnp.inf))[jnp.sum(usable) // 2]
    return jnp.where(jnp.any(usable), middle, otherwise)


def _one_step(flow: Flow, batch: Batch, h: Lanes) -> Batch:
    """Take a step by the flow's member. It is cut at each break, and where the mesh is graded."""
    system, member = flow.system, () if flow.member is None else (flow.member,)

    def step(batch: Batch, h: Lanes) -> Batch:
        return flow.solver.single_step(system, batch, h, *member)

    def graded(batch: Batch, part: Lanes) -> Batch:
        counts = jnp.where(h == 0, 0, jnp.ceil(system.paced(batch, part) / h - 1e-6))
        count = jnp.max(counts, initial=1)
        return lax.fori_loop(0, count.astype(int), lambda _, y: step(y, part / count), batch)

    is_even = system.schedule is None or system.schedule.mesh is None
    return system.in_stretches(step if is_even else graded, batch, h)


def _readings(system: System, batch: Batch) -> Float[Array, "readings lanes"]:
    check = system.range_check
    return jnp.zeros((0, batch.lanes)) if check is None else check.readings(batch.y)


def _kinetic(system: System, batch: Batch) -> Lanes:
    """|p . dq/dt| / 2 is an energy that no constant added to H can change."""
    return jnp.abs(jnp.sum(batch.y.p * system.velocity(batch).q, 0)) / 2


class _Full(NamedTuple):
    """What the rounds that were run in full have shown."""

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
        steps, (before, was_full, resolved) = jnp.asarray(search.effort), search.findings
        in_full = resolved | (was_full & (steps < _COSTLY_STEPS))
        errors = _errors(self.flow, self.pilots, steps.astype(int), in_full, self.tolerance)
        worst, full = self._judged(errors, search)
        # Steps that failed only for the sake of a pilot that is now written off may do after all.
        counted = full.strikes < 3
        reopens = in_full & (worst <= 1) & counted.any() & jnp.any(~counted & (before.strikes < 3))
        failing = jnp.where(reopens, jnp.maximum(steps // 16, self.fewest - 1), search.failing)
        full = jax.tree.map(partial(jnp.where, in_full), full, before)
        typical = median(errors.excess, jnp.isfinite(errors.excess), 0)
        needed = steps * typical ** (1 / self.order)
        hopeless = errors.resolved & (needed > _MOST_IN_A_SEGMENT) & (search.rounds > 2)
        findings = _Findings(full, in_full, errors.resolved)
        return Trial(steps, worst, findings, hopeless | (full.slow_rounds >= 2), in_full, failing)

    def next_effort(self, foretold: Number, search: Search[_Findings]) -> Scalar:
        full, was_full, resolved = search.findings
        steps = jnp.maximum(jnp.minimum(jnp.ceil(foretold), full.ceiling), search.failing + 1)
        steps = jnp.where(jnp.any(full.strikes < 3), steps, search.passing)
        return jnp.where(was_full, steps, search.effort * jnp.where(resolved, 1, 4))

    def _judged(self, errors: _Errors, search: Search[_Findings]) -> tuple[Scalar, _Full]:
        """Return the worst excess among the pilots that count, and what a full round has shown."""
        steps, before, smooth = search.effort, search.findings.full, is_polynomial(self.flow.H)
        # A pilot that starts accurately, yet blows up at three finer steps running, has escaped.
        strikes = before.strikes + (jnp.isinf(errors.excess) & errors.starts_well)
        typical, ceiling = median(errors.excess, strikes < 3, 0), before.ceiling
        if not smooth:
            enough = steps * jnp.maximum(typical ** (1 / self.order), 0.25)
            hard_from = jnp.ceil(_HARD_FACTOR * enough)
            ceiling = jnp.where(typical <= 1, jnp.minimum(ceiling, hard_from), ceiling)
            is_hard = (steps >= ceiling) & (typical <= 1) & (errors.excess > 1)
            strikes = jnp.where(is_hard, 3, strikes)
        counted = strikes < 3
        worst = jnp.max(jnp.where(counted, errors.excess, 0))
        drift = jnp.max(jnp.where(counted & jnp.isfinite(errors.drift), errors.drift, 0))
        expected = before.typical * (before.tried / steps) ** (self.order / 2)
        slow = errors.resolved & (typical > jnp.maximum(expected, 1)) & jnp.isfinite(typical)
        if smooth and not may_be_singular(self.flow.H):  # Then only rounding can hold the error up.
            slow &= drift < 1e7 * jnp.finfo(drift.dtype).eps
        is_best = (worst <= 1) | (search.passing > _MOST_IN_A_SEGMENT)
        return worst, _Full(
            ceiling=ceiling,
            strikes=strikes,
            slow_rounds=jnp.where(slow, before.slow_rounds + 1, 0),
            tried=jnp.asarray(steps),
            typical=jnp.where(errors.resolved, typical, jnp.inf),
            drift=jnp.where(errors.resolved & (drift > 0), drift, jnp.inf),
            observed=jax.tree.map(partial(jnp.where, is_best), errors.observed, before.observed),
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
    span, one, schedule = jnp.max(jnp.abs(pilots.spans)), jnp.ones(()), flow.system.schedule
    # A longer step could leap a pulse, and show no error.
    longest = jnp.inf if schedule is None else schedule.longest_fixed_step
    fewest = jnp.clip(jnp.ceil(span / TRIAL_SEGMENTS / longest), 1, 2 * _MOST_IN_A_SEGMENT)
    readings = jnp.stack([_readings(flow.system, pilots.start)] * TRIAL_SEGMENTS)
    unknown = _Full(
        ceiling=2 * _MOST_IN_A_SEGMENT * one,
        strikes=jnp.zeros(len(pilots.spans), int),
        slow_rounds=jnp.zeros((), int),
        tried=one,
        typical=jnp.inf * one,
        drift=jnp.inf * one,
        observed=Observed(one, 0 * one, readings),
    )
    first = jnp.maximum(fewest, _FIRST_STEPS if is_polynomial(flow.H) else _FIRST_STEPS_TO_SEE)
    findings = _Findings(unknown, jnp.array(True), jnp.array(True))
    search = search_step(_Drift(flow, pilots, tolerance, fewest), first, findings, fewest - 1)
    full, converged = search.findings.full, jnp.asarray(search.passing <= _MOST_IN_A_SEGMENT)
    step = span / (TRIAL_SEGMENTS * jnp.where(converged, search.passing, full.tried))
    step, all_lost = jnp.where(step > 0, step, 1.0), jnp.all(full.strikes >= 3)
    return StepChoice(step, converged, all_lost, full.drift, full.observed)


class _DriftOfMembers(Measure[Scalar]):
    """The drift under a family's members. The effort is a member's number; the finding, a step.

    A step must land on each output time. Where those are close, the finest member is far more
    accurate than was asked, and one with fewer stages will do at the same step.
    """

    most_rounds: ClassVar[int] = 16

    flow: Flow
    pilots: Pilots
    tolerance: Scalar
    longer: Scalar  # The finest member tries this step first.

    @property
    def order(self) -> int:
        return 1

    @property
    def finest(self) -> int:
        return len(cast(SolverFamily, self.flow.solver).members) - 1

    def trial(self, search: Search[Scalar]) -> Trial[Scalar]:
        member, spans = search.effort, self.pilots.spans
        step = jnp.where(search.rounds == 0, self.longer, search.findings)
        count = jnp.ceil(jnp.max(jnp.abs(spans)) / (TRIAL_SEGMENTS * step) - 1e-6)
        pilots = self.pilots._replace(spans=jnp.sign(spans) * TRIAL_SEGMENTS * count * step)
        flow = dataclasses.replace(self.flow, member=member.astype(int))
        steps = jnp.maximum(count, 1).astype(int)
        worst = jnp.max(_errors(flow, pilots, steps, jnp.array(True), self.tolerance).excess)
        # One member may suit a problem badly, so the search ends at the second to fail.
        is_second = (worst > 1) & (jnp.minimum(search.passing, self.finest) > member + 1)
        kept = jnp.where(worst <= 1, step, search.findings)
        return Trial(member, worst, kept, is_second | (member == 0))

    def next_effort(self, foretold: Number, search: Search[Scalar]) -> Number:
        return search.effort - 1


def cheapest_member(
    flow: Flow, pilots: Pilots, steps: tuple[AnyArray, AnyArray], tolerance: Scalar
) -> Flow:
    """Find the family's cheapest member that meets the tolerance, at one of `landing_steps`."""
    safe, longer = map(jnp.asarray, steps)
    measure = _DriftOfMembers(flow, pilots, tolerance, longer)
    search = search_step(measure, jnp.asarray(measure.finest, float), safe)
    member = jnp.minimum(search.passing, measure.finest).astype(int)
    return dataclasses.replace(
        flow, step=search.findings, member=member, substeps=jnp.ones((), int)
    )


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
