"""Keeps time for a driven H, and lands the steps on its breaks.

Energy is then no constant. But H less the work that the drive has done is one, so all that judges
a step by the energy goes on as before.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .. import _checks as checks
from .._core import Halves, Moving, Numbers, Point, Rows, Scalar, Stacked, Timed, Times
from .._states import Starts
from .._tracing import TracedFunction, compiled, is_polynomial, repeat, values
from .constants import scattered
from .graded_mesh import neighbours
from .output_times import extremes
from .schedule import Schedule, schedule_of

_State = TypeVar("_State", bound=PyTree[Array])


class Driven(TracedFunction):
    """A Hamiltonian whose trajectories carry a clock."""

    schedule: Schedule | None

    @property
    def depends_on_time(self) -> bool:
        return True

    def with_schedule(self, ts: Times, breaks: Times | None, x: Point) -> "Driven":
        schedule = schedule_of({"H": self}, ts, breaks, x)
        return Driven(self.closure, self.leaves, self.program, schedule)

    def clocked(self, y: Halves, t: Array) -> Timed:
        return Timed(y, t, work=jnp.zeros(y.p.shape[-1]))


def scheduled(
    H: TracedFunction, ts: Times, breaks: Numbers | None, start: Starts
) -> TracedFunction:
    """H as it is, unless it depends on time. It raises if H cannot be followed from `start`."""
    any_given = any(np.size(leaf) for leaf in jax.tree.leaves(breaks))
    listed = checks.vector("breaks", breaks) if any_given else None
    if not isinstance(H, Driven) and H.is_timed:
        H = Driven(H.closure, H.leaves, H.program, None)
    if isinstance(H, Driven) and H.depends_on_time:
        H = H.with_schedule(extremes(ts), listed, _typical_point(start))
    rule = "be None unless H depends on time, through a required third parameter named t"
    checks.require(listed is None or schedule_in(H) is not None, "breaks", rule, breaks)
    return H


@compiled()
def _typical_point(start: Starts) -> Point:
    """Away from the centre, where a symmetry could make a term vanish."""
    return lax.stop_gradient(start).points(scattered(1, start.sampled_dims).T)[:, 0]


def schedule_in(H: TracedFunction) -> Schedule | None:
    return H.schedule if isinstance(H, Driven) else None


def is_plain(H: TracedFunction) -> bool:
    """Whether fixed steps are sure to serve: it is a polynomial, and no pulse was listed."""
    schedule = schedule_in(H)
    return is_polynomial(H) and (schedule is None or schedule.listed is None)


def longest_fixed_step(H: TracedFunction) -> Scalar | float:
    """It is 0 if the drive cannot be followed, since no step would then do."""
    schedule = schedule_in(H)
    return jnp.inf if schedule is None else lax.stop_gradient(schedule.shortest * schedule.usable)


def paced(H: TracedFunction, y: PyTree[Array], duration: Array) -> Array:
    """The time that takes as many full steps as this stretch, from y, takes of its own."""
    schedule, start = schedule_in(H), points_of(y)
    if schedule is None or schedule.mesh is None or not isinstance(start, Timed):
        return duration
    return duration / schedule.mesh.share(start.t + duration / 2)


def points_of(state: PyTree[Array]) -> Stacked:
    """A state is points, or a named tuple that has them as `y`."""
    return cast(Stacked, state) if isinstance(state, Halves | Rows | Timed) else state.y


def _changed(state: _State, change: Callable[[Timed], Timed]) -> _State:
    if not isinstance(y := points_of(state), Timed):
        return state
    return change(y) if y is state else state._replace(y=change(y))  # type: ignore[return-value]


def departing(H: TracedFunction, y: Halves, t: ArrayLike) -> Stacked:
    """Points as they set out at time t."""
    if not isinstance(H, Driven):
        return y
    timed = H.clocked(y, jnp.asarray(t, float))
    if H.schedule is None or H.schedule.breaks is None:
        return timed
    return timed._replace(window=_window(H.schedule, timed.t, 1.0))


def _window(schedule: Schedule, t: Array, heading: ArrayLike) -> tuple[Array, Array]:
    assert schedule.breaks is not None
    schedule, ahead = lax.stop_gradient((schedule, _just_ahead(schedule, t, heading)))
    before, after = neighbours(schedule.breaks, ahead)  # type: ignore[arg-type]
    far = jnp.finfo(t.dtype).max ** 0.5  # Solvers take differences of all that they carry.
    window = jnp.maximum(before + schedule.margin, -far), jnp.minimum(after - schedule.margin, far)
    return window if schedule.mesh is None else schedule.mesh.held(ahead, window)


def _just_ahead(schedule: Schedule, t: Array, heading: ArrayLike) -> Array:
    """A time in the stretch that lies ahead, though t be a break."""
    return t + jnp.where(jnp.less(heading, 0), -1, 1) * schedule.margin


def retimed(H: TracedFunction, state: _State, t: Array, heading: ArrayLike) -> _State:
    """With the clock set, and facing that way. A jump in H does work."""
    schedule = schedule_in(H)

    def change(y: Timed) -> Timed:
        if schedule is None or y.window is None:
            return y._replace(t=t)
        moved = y._replace(t=t, window=_window(schedule, t, heading))
        if y.work is None:
            return moved
        return moved._replace(work=y.work + lax.stop_gradient(values(H, moved) - values(H, y)))

    return _changed(state, change)


def with_clock(state: _State, t: Array) -> _State:
    """With the time put right, and H still read on the same side of any break."""
    return _changed(state, lambda y: y._replace(t=t))


def with_clocks_like(state: _State, h: Array) -> _State:
    """With a clock for each lane, if the lanes' steps differ."""

    def change(y: Timed) -> Timed:
        t, window = jax.tree.map(lambda each: each + jnp.zeros_like(h), (y.t, y.window))
        return y._replace(t=t, window=window)

    return _changed(state, change)


def until_a_break(H: TracedFunction, y: Moving, duration: Array) -> Array:
    """As much of `duration` as comes before the next one."""
    schedule = schedule_in(H)
    if schedule is None or schedule.stops is None or not isinstance(y, Timed):
        return duration
    before, after = neighbours(schedule.stops, _just_ahead(schedule, y.t, duration))
    gap = jnp.where(duration < 0, before, after) - y.t
    return jnp.where(jnp.abs(gap) + schedule.margin < jnp.abs(duration), gap, duration)


def longest_adaptive_step(H: TracedFunction, y: Moving) -> Array | float:
    """Steps close in on a break by halves, so that they cannot leap a pulse that sits there."""
    schedule = lax.stop_gradient(schedule_in(H))
    if schedule is None or not isinstance(y, Timed):
        return jnp.inf
    if schedule.breaks is None:
        return schedule.longest
    before, after = neighbours(schedule.breaks, y.t)
    nearest = jnp.minimum(y.t - before, after - y.t)
    shortest = schedule.shortest * (1 if schedule.mesh is None else schedule.mesh.share(y.t))
    return jnp.minimum(jnp.maximum(nearest / 2, shortest), schedule.longest)


def in_stretches(
    H: TracedFunction, move: Callable[[_State, Array], _State], state: _State, duration: Array
) -> _State:
    """`move` for each stretch between breaks. The clock is set afresh, so that it cannot drift."""
    if not isinstance(start := points_of(state), Timed):
        return move(state, duration)
    schedule, state, end = schedule_in(H), with_clocks_like(state, duration), start.t + duration
    if schedule is None or schedule.stops is None:
        return with_clock(move(state, duration), end)

    def stretch(state: _State) -> _State:
        t = points_of(state).t  # type: ignore[union-attr]
        part = until_a_break(H, points_of(state), end - t)
        moved = move(retimed(H, state, t, part), part)
        return with_clock(moved, t + part)

    first, last = jnp.minimum(start.t, end), jnp.maximum(start.t, end)
    inside = jnp.searchsorted(schedule.stops, last - schedule.margin / 2)
    inside -= jnp.searchsorted(schedule.stops, first + schedule.margin / 2, side="right")
    return with_clock(repeat(stretch, 1 + jnp.maximum(inside.max(), 0), state), end)
