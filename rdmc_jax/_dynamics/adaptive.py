"""Follows each trajectory at steps of its own, with the error controlled on every one.

diffrax's controllers are not used, since they run inside `diffeqsolve`: it has one mode of
differentiation, calls back to the host, and makes all lanes of a batch pay for the hardest.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Count, LaneFlags, Lanes, Scalar, Stacked, Timed, untimed
from .._tracing import compiled, has_forward_mode, may_jump, repeat_while, without_derivative
from .clock import (
    longest_adaptive_step,
    points_of,
    retimed,
    until_a_break,
    with_clock,
    with_clocks_like,
)
from .faults import NO_FAULT, Fault, name_fault
from .flow import Flow, Linearised
from .semiclassical import Semiclassical
from .step_control import Control, Log, judge_step
from .step_error import time_to_switch

_FEWEST_AT_ONCE, _SHARE_AT_ONCE = 16, 8

# Points; or a named tuple with points `y` and their `tangents`, and lanes last in all its leaves.
Carried = TypeVar("Carried", bound=PyTree[Array])


class Journey(NamedTuple, Generic[Carried]):
    """A lane with a fault stays at the point where it stopped."""

    state: Carried
    log: Log

    @classmethod
    def begin(cls, state: Carried, step: Scalar) -> "Journey[Carried]":
        log = Log.fresh(step, points_of(state).p.shape[-1])
        return cls(with_clocks_like(state, log.step), log)

    def arrived(self) -> Carried:
        """The state, with NaN where it is not the true one, and likewise for its derivative."""
        faulty, kinked = self.log.fault != NO_FAULT, self.log.kinked
        return jax.tree.map(
            lambda leaf: jnp.where(faulty, jnp.nan, without_derivative(leaf, kinked)), self.state
        )


class _Stride(NamedTuple, Generic[Carried]):
    """An attempt is kept or dropped only as the next one begins.

    Reverse mode runs each attempt again with other rounding. If it could then decide otherwise, a
    step would go missing from the gradient.
    """

    before: tuple[Carried, Lanes]  # With the time that is left.
    after: tuple[Carried, Lanes]
    accepted: Lanes
    going: Lanes
    reach: Lanes  # The next step, as cut short by a switch in H.
    log: Log

    def current(self) -> tuple[Carried, Lanes]:
        return jax.tree.map(partial(jnp.where, self.accepted > 0), self.after, self.before)


def travel(
    flow: Flow,
    control: Control,
    journey: Journey[Carried],
    duration: Array,
    wanted: LaneFlags | bool = True,
    prepare: Callable[[Carried], Carried] = lambda state: state,
) -> Journey[Carried]:
    """Move the wanted lanes on by `duration`, applying `prepare` before each step.

    A step of h is taken whole and as two halves, and the halves are kept if the two agree. Only a
    few lanes are stepped at once, and one that finishes gives its place to the next. So the cost
    is the sum of what each lane needs, however few of them are hard.
    """
    control, log = lax.stop_gradient(control), journey.log
    lanes = len(log.step)
    left = duration + jnp.zeros(lanes)
    going = (wanted & (log.fault == NO_FAULT)).astype(left.dtype)
    reach = _reach(*lax.stop_gradient((flow, points_of(journey.state), left, log.step)))
    start = (journey.state, left)
    width = max(lanes // _SHARE_AT_ONCE, _FEWEST_AT_ONCE)

    def attempt_some(stride: _Stride[Carried]) -> _Stride[Carried]:
        if lanes <= 2 * width:
            return _attempt(flow, control, prepare, stride)
        (chosen,) = jnp.nonzero(stride.going, size=width, fill_value=lanes)
        # Spare places repeat the first, which is still going if any is.
        read = jnp.where(chosen < lanes, chosen, jnp.argmax(stride.going))
        part = _attempt(flow, control, prepare, jax.tree.map(lambda leaf: leaf[..., read], stride))
        return jax.tree.map(
            lambda old, new: old.at[..., chosen].set(new, mode="drop"), stride, part
        )

    first = _Stride(start, start, jnp.zeros(lanes), going, reach, log)
    last = repeat_while(lambda stride: stride.going.any(), attempt_some, first)
    return Journey(last.current()[0], last.log)


def _reach(flow: Flow, y: Stacked, left: Lanes, step: Lanes) -> Lanes:
    """A step must land just past each switch, or it could leap a thin wall unawares."""
    step = jnp.minimum(step, longest_adaptive_step(flow.H, y))
    if not (may_jump(flow.H) and has_forward_mode(flow.H)):
        return step
    beyond = 10 * jnp.sqrt(jnp.finfo(step.dtype).eps) * step
    return jnp.minimum(step, time_to_switch(flow, y, jnp.sign(left)) + beyond)


def _whole_and_halved(
    flow: Flow, state: PyTree[Array], h: Lanes
) -> tuple[PyTree[Array], PyTree[Array]]:
    def step(state: PyTree[Array], h: Lanes) -> PyTree[Array]:
        if points_of(state) is state:
            return flow.single_step(state, h)
        if isinstance(state, Semiclassical):
            return state.after(lambda varied: flow.single_step(varied, h))
        moved = flow.tangent_step(Linearised(state.y, state.tangents), h)
        return state._replace(y=moved.y, tangents=moved.tangents)

    # One scan, so that the solver is compiled once.
    def turn(both: tuple[PyTree, PyTree], number: Count) -> tuple[tuple[PyTree, PyTree], None]:
        whole, halved = both
        moved = step(halved, jnp.where(number == 0, h, h / 2))
        return jax.tree.map(partial(jnp.where, number == 0), (moved, halved), (whole, moved)), None

    return lax.scan(turn, (state, state), jnp.arange(3))[0]


def _attempt(
    flow: Flow, control: Control, prepare: Callable[[Carried], Carried], stride: _Stride[Carried]
) -> _Stride[Carried]:
    state, left = stride.current()
    state, going = prepare(state), stride.going > 0
    ahead = until_a_break(flow.H, y := points_of(state), left)
    lands = jnp.abs(ahead) <= stride.reach
    last = lands & (ahead == left)
    h = jnp.where(lands, ahead, lax.stop_gradient(jnp.sign(left) * stride.reach))
    h = jnp.where(going, h, 0)
    if isinstance(y, Timed):
        state = retimed(flow.H, state, y.t, left)
    whole, halved = _whole_and_halved(flow, state, h)
    if isinstance(y, Timed):  # The stages' roundings would add up.
        halved = with_clock(halved, y.t + h)
    plain = lax.stop_gradient((flow, stride.log, state, whole, halved, h))
    judged = judge_step(control, *plain)
    accepted = judged.accepted & going
    log = jax.tree.map(partial(jnp.where, going), judged.log, stride.log)
    going &= (log.fault == NO_FAULT) & ~(accepted & last)
    there = jax.tree.map(partial(jnp.where, accepted), points_of(halved), points_of(state))
    reach = _reach(*lax.stop_gradient((flow, there, left, log.step)))
    return _Stride(
        (state, left),
        (halved, left - h),
        accepted.astype(h.dtype),
        going.astype(h.dtype),
        reach,
        log,
    )


def faults_of(flow: Flow, starts: Stacked, journey: Journey[Carried]) -> list[Fault | None]:
    """For each lane of a finished journey, on the host."""
    speeds, starts, journey = jax.device_get((_speeds(flow, starts), starts, journey))
    reach = np.abs(starts.q).max(0) + np.nan_to_num(speeds) * journey.log.elapsed
    places = np.concatenate(untimed(points_of(journey.state))).T
    return [
        None if code == NO_FAULT else name_fault(float(code), x, far)
        for code, x, far in zip(journey.log.fault, places, reach, strict=True)
    ]


@compiled()
def _speeds(flow: Flow, y: Stacked) -> Lanes:
    return jnp.abs(flow.velocity(y).q).max(0)
