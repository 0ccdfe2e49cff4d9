"""Searches a split-step family for the cheapest member that meets a given tolerance.

A step must land on each output time. Where those are close, the finest member is far more accurate
than was asked, and one with fewer stages will do at the same step.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import AnyArray, Count, Flag, Form, Scalar, Times
from .._solvers import SplitStep
from .._tracing import is_traced, on_host
from .flow import Flow, Grading
from .output_times import tour_of
from .trial import TRIAL_SEGMENTS, Pilots, try_step

# The step search stops within this of the longest step, or within one step in each segment.
_SEARCH_SLACK = 1.03


class _OfMember(Flow):
    grade: Count

    def single_step(self, y: Form, h: Array) -> Form:
        return SplitStep().graded_step(self.H, y, h, self.grade)


class _Descent(NamedTuple):
    grade: Count  # The next to try.
    best: Count
    step: Scalar
    going: Flag


def landing_steps(ts: Times, found: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The longest step that is taken through `ts`; and the same, if `found` is rounded up."""
    xp: ModuleType = jnp if is_traced(ts, found) else np
    durations, found = xp.abs(tour_of(ts).durations), xp.asarray(found)
    count = xp.maximum(xp.abs(on_host(ts)).max() / (TRIAL_SEGMENTS * found), 2)

    def longest(limit: AnyArray) -> AnyArray:
        step = xp.max(durations / xp.maximum(xp.ceil(durations / limit - 1e-6), 1))
        return xp.where(step > 0, step, found).astype(found.dtype)

    return longest(found), longest(found * xp.maximum(count / (count - 1), _SEARCH_SLACK))


def cheapest_member(
    flow: Flow, pilots: Pilots, steps: tuple[AnyArray, AnyArray], tolerance: Scalar
) -> Flow:
    """The finest member tries the longer of `steps`. Then each coarser one tries what is kept."""
    finest, (safe, longer) = len(SplitStep.grades) - 1, map(jnp.asarray, steps)

    def descend(state: _Descent) -> _Descent:
        is_first = state.grade == finest
        step = jnp.where(is_first, longer, state.step)
        count = jnp.ceil(jnp.max(jnp.abs(pilots.spans)) / (TRIAL_SEGMENTS * step) - 1e-6)
        own = pilots._replace(spans=jnp.sign(pilots.spans) * TRIAL_SEGMENTS * count * step)
        member = _OfMember(flow.H, step, flow.solver, state.grade)
        trial = try_step(member, own, jnp.maximum(count, 1).astype(int), jnp.array(True), tolerance)
        passes = jnp.max(trial.excess) <= 1
        return _Descent(
            grade=state.grade - 1,
            best=jnp.where(passes, state.grade, state.best),
            step=jnp.where(passes, step, state.step),
            # One member may suit a problem badly, so the search ends at the second to fail.
            going=(passes | (state.best <= state.grade + 1)) & (state.grade > 0),
        )

    top = jnp.asarray(finest, int)
    found = lax.while_loop(lambda state: state.going, descend, _Descent(top, top, safe, top > 0))
    grading = Grading(found.best, jnp.ones((), int))
    return dataclasses.replace(flow, step=found.step, grading=grading)
