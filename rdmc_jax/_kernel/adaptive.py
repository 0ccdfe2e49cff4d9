"""Follows each trajectory at steps of its own, with the error controlled on every one.

diffrax's controllers are not used, since they run inside `diffeqsolve`: it has one mode of
differentiation, calls back to the host, and makes all lanes of a batch pay for the hardest.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._capture import (
    compiled,
    has_forward_mode,
    in_layout_of,
    may_jump,
    of_lanes,
    repeat_while,
    stacked,
    without_derivative,
)
from .._core import Batch, Count, Flag, LaneFlags, Lanes, Scalar
from .._physics import System, with_clocks_like
from .flow import Flow
from .step_control import NO_FAULT, Control, Fault, StepLog, judge_step, name_fault, time_to_switch

_FEWEST_AT_ONCE, _SHARE_AT_ONCE = 16, 8


class Solution(NamedTuple):
    """A batch with each lane's log of its steps. A lane with a fault stays where it stopped."""

    batch: Batch
    log: StepLog

    @classmethod
    def begin(cls, batch: Batch, step: Scalar) -> "Solution":
        log = StepLog.fresh(step, batch.lanes)
        return cls(with_clocks_like(batch, log.step), log)

    def arrived(self) -> Batch:
        """Return the batch, with NaN in failed lanes and in the derivatives of kinked ones."""
        faulty, kinked = self.log.fault != NO_FAULT, self.log.kinked
        return jax.tree.map(
            lambda leaf: jnp.where(faulty, jnp.nan, without_derivative(leaf, kinked)), self.batch
        )


class Guard(NamedTuple):
    """The test for lanes whose energy has drifted too far at the fixed step.

    Attributes:
        allowance: the change of H that each lane is allowed. It is infinite for one that has
            failed already.
        kinked: whether the force jumps, so that the fixed steps' derivatives are wrong.
    """

    initial_energy: Lanes
    allowance: Lanes
    kinked: Flag


class AdaptiveFlow(Flow):
    """A flow whose lanes take steps of their own, starting from `step`.

    With a guard they all take the fixed step first, and only those whose energy drifts are run
    again with adaptive steps. What happens to a lane depends on that lane alone, so chunks change
    nothing.
    """

    control: Control = eqx.field(kw_only=True)
    guard: Guard | None = eqx.field(kw_only=True)

    @classmethod
    def of(cls, flow: Flow, control: Control, guard: Guard | None = None) -> "AdaptiveFlow":
        return cls(**vars(flow), control=control, guard=guard)

    @property
    def fixed(self) -> Flow:
        return Flow(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Flow)})

    def advance(self, batch: Batch, duration: Array) -> Batch:
        return self._adapted(self.fixed.advance, batch, duration)

    def single_step(self, batch: Batch, h: Array) -> Batch:
        return self._adapted(self.fixed.single_step, batch, h)

    def solve(self, start: Batch, duration: Array, wanted: LaneFlags | bool = True) -> Solution:
        return solve_adaptively(
            self.fixed, self.control, Solution.begin(start, self.step), duration, wanted
        )

    def _adapted(
        self, move: Callable[[Batch, Array], Batch], batch: Batch, duration: Array
    ) -> Batch:
        start = batch.laid_out(stacked)
        if self.guard is None:
            solution = self.solve(start, duration)
            end = self._arrived(start, solution, duration)
            wrong = partial(jnp.where, solution.log.kinked > 0, jnp.nan)
            end = end._replace(tangents=jax.tree.map(wrong, end.tangents))
        else:
            moved = move(batch, duration).laid_out(stacked)
            end = self._rerun_if_hard(self.guard, start, moved, duration)
        return end.laid_out(partial(in_layout_of, batch.y))

    def _arrived(self, start: Batch, solution: Solution, duration: Array) -> Batch:
        """Return the batch that has arrived. Its lanes share a clock again, if they did before."""
        end = solution.arrived()
        return end if start.t is None else self.system.retimed(end, start.t + duration, -duration)

    def _rerun_if_hard(self, guard: Guard, start: Batch, moved: Batch, duration: Array) -> Batch:
        change = lax.stop_gradient(jnp.abs(self.system.energy(moved) - guard.initial_energy))
        hard = ~(change <= guard.allowance) & (guard.allowance < jnp.inf)
        again = self._arrived(start, self.solve(start, duration, hard), duration)
        if moved.t is not None:
            moved = self.system.retimed(moved, moved.t, -duration)

        def chosen(adapted: Array, fixed: Array) -> Array:
            if not fixed.ndim:  # The lanes share this clock.
                return fixed
            return jnp.where(hard, adapted, without_derivative(fixed, guard.kinked))

        return jax.tree.map(chosen, again, moved)


class _Attempt(NamedTuple):
    """One attempted step in each lane, which is kept or dropped only as the next one begins.

    Reverse mode runs each attempt again with other rounding. If it could then decide otherwise, a
    step would go missing from the gradient.
    """

    before: tuple[Batch, Lanes]  # Each comes with the time that is left.
    after: tuple[Batch, Lanes]
    accepted: Lanes
    going: Lanes
    reach: Lanes  # The next step, as cut short by a switch in H.
    log: StepLog

    def current(self) -> tuple[Batch, Lanes]:
        return jax.tree.map(partial(jnp.where, self.accepted > 0), self.after, self.before)


def solve_adaptively(
    flow: Flow,
    control: Control,
    solution: Solution,
    duration: Array,
    wanted: LaneFlags | bool = True,
    prepare: Callable[[Batch], Batch] = lambda batch: batch,
) -> Solution:
    """Move the wanted lanes on by `duration`, applying `prepare` before each step.

    A step of h is taken whole and as two halves, and the halves are kept if the two agree. Only a
    few lanes are stepped at once, and one that finishes gives its place to the next. So the cost
    is the sum of what each lane needs, however few of them are hard.
    """
    if flow.system.stages:
        solve = partial(solve_adaptively, control=control, wanted=wanted, prepare=prepare)
        return _in_stages(solve, flow, solution, duration)
    control, log = lax.stop_gradient(control), solution.log
    lanes = len(log.step)
    left = duration + jnp.zeros(lanes)
    going = (wanted & (log.fault == NO_FAULT)).astype(left.dtype)
    reach = _reach(*lax.stop_gradient((flow, solution.batch, left, log.step)))
    start = (solution.batch, left)
    width = max(lanes // _SHARE_AT_ONCE, _FEWEST_AT_ONCE)

    def attempt_some(attempt: _Attempt) -> _Attempt:
        if lanes <= 2 * width:
            return _attempt(flow, control, prepare, attempt)
        (chosen,) = jnp.nonzero(attempt.going, size=width, fill_value=lanes)
        # Spare places repeat the first, which is still going if any is.
        read = jnp.where(chosen < lanes, chosen, jnp.argmax(attempt.going))
        some = jax.tree.map(lambda leaf: leaf[..., read], attempt)
        part = _attempt(of_lanes(flow, read), control, prepare, some)
        return jax.tree.map(
            lambda old, new: old.at[..., chosen].set(new, mode="drop"), attempt, part
        )

    first = _Attempt(start, start, jnp.zeros(lanes), going, reach, log)
    last = repeat_while(lambda attempt: attempt.going.any(), attempt_some, first)
    return Solution(last.current()[0], last.log)


def _in_stages(
    solve: Callable[..., Solution], flow: Flow, solution: Solution, duration: Array
) -> Solution:
    """Solve a sequence stage by stage. All the lanes wait for one another at the end of each."""

    def move(system: System, batch: Batch, part: Scalar, log: StepLog) -> tuple[Batch, StepLog]:
        start = Solution(with_clocks_like(batch, log.step), log)
        return solve(dataclasses.replace(flow, system=system), solution=start, duration=part)

    start = solution.batch._replace(t=cast(Array, solution.batch.t)[0])
    batch, log = flow.system.in_stages(move, start, jnp.max(duration), solution.log)
    return Solution(with_clocks_like(batch, log.step), log)


def _reach(flow: Flow, batch: Batch, left: Lanes, step: Lanes) -> Lanes:
    """Limit the step, so that it lands just past each switch and cannot leap a thin wall."""
    if flow.system.schedule is not None and batch.t is not None:
        step = jnp.minimum(step, flow.system.schedule.longest_adaptive_step(batch.t))
    if not (may_jump(flow.H) and has_forward_mode(flow.H)):
        return step
    beyond = 10 * jnp.sqrt(jnp.finfo(step.dtype).eps) * step
    return jnp.minimum(step, time_to_switch(flow.H, batch, jnp.sign(left)) + beyond)


def _whole_and_halved(flow: Flow, batch: Batch, h: Lanes) -> tuple[Batch, Batch]:
    # The three steps share one scan, so that the solver is compiled once.
    def turn(both: tuple[Batch, Batch], number: Count) -> tuple[tuple[Batch, Batch], None]:
        whole, halved = both
        moved = flow.single_step(halved, jnp.where(number == 0, h, h / 2))
        return jax.tree.map(partial(jnp.where, number == 0), (moved, halved), (whole, moved)), None

    return lax.scan(turn, (batch, batch), jnp.arange(3))[0]


def _attempt(
    flow: Flow, control: Control, prepare: Callable[[Batch], Batch], attempt: _Attempt
) -> _Attempt:
    batch, left = attempt.current()
    batch, going = prepare(batch), attempt.going > 0
    t, schedule = batch.t, flow.system.schedule
    ahead = left if t is None or schedule is None else schedule.until_a_stop(t, left)
    lands = jnp.abs(ahead) <= attempt.reach
    last = lands & (ahead == left)
    h = jnp.where(lands, ahead, lax.stop_gradient(jnp.sign(left) * attempt.reach))
    h = jnp.where(going, h, 0)
    if t is not None:
        batch = flow.system.retimed(batch, t, left)
    whole, halved = _whole_and_halved(flow, batch, h)
    if t is not None:  # The stages' roundings would add up.
        halved = halved._replace(t=t + h)
    judged = judge_step(control, *lax.stop_gradient((flow, attempt.log, batch, whole, halved, h)))
    accepted = judged.accepted & going
    log = jax.tree.map(partial(jnp.where, going), judged.log, attempt.log)
    going &= (log.fault == NO_FAULT) & ~(accepted & last)
    there = jax.tree.map(partial(jnp.where, accepted), halved, batch)
    reach = _reach(*lax.stop_gradient((flow, there, left, log.step)))
    flags = accepted.astype(h.dtype), going.astype(h.dtype)
    return _Attempt((batch, left), (halved, left - h), *flags, reach, log)


def faults_of(system: System, starts: Batch, solution: Solution) -> list[Fault | None]:
    """Name the fault of each lane of a finished solution, on the host."""
    speeds, starts, solution = jax.device_get((_speeds(system, starts), starts, solution))
    reach = np.abs(starts.y.q).max(0) + np.nan_to_num(speeds) * solution.log.elapsed
    places = np.concatenate(solution.batch.y).T
    return [
        None if code == NO_FAULT else name_fault(float(code), x, far)
        for code, x, far in zip(solution.log.fault, places, reach, strict=True)
    ]


@compiled()
def _speeds(system: System, batch: Batch) -> Lanes:
    return jnp.abs(system.velocity(batch).q).max(0)
