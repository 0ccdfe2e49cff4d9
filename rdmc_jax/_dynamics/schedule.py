"""Where a drive jumps and how fast it changes, from a scan of what depends on the time alone."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, Flag, Scalar, Times
from .._tracing import (
    TracedFunction,
    all_switches,
    compiled,
    drive_size,
    drives_at,
    known,
    may_break,
)
from .tolerance import horizon_of, span_of

# Cells of the even scan, which has fewer where the drive is a large array.
_MOST_CELLS, _FEWEST_CELLS, _MOST_NUMBERS = 2**14, 2**10, 2**21
# A listed break is also scanned at these shares of the whole time from it, on either side.
_NEAR = 2.0 ** -np.arange(10, 36, 0.5)
# Room for the breaks that are found. An eager call makes more if it needs to.
_ROOM, _ROOM_IN_A_TRACE = 16, 256
# In roundings of the whole time: how far H is read from a break.
_MARGIN = 32

Breaks = Float[Array, " breaks"]
_Drives = Callable[[Scalar], Float[Array, " drives"]]


class Schedule(NamedTuple):
    """What steps must know of the drive.

    Attributes:
        breaks: the times that steps land on, in order, padded with infinity. None if there can be
            none.
        listed: those that the user gave, if any.
        shortest: the time scale of the drive's sharpest smooth feature.
        longest: the same, of those that lie near no break, which no step may leap.
        margin: a time that is just past rounding.
        complete: False if more breaks were found than there was room for.
    """

    breaks: Breaks | None
    listed: Breaks | None
    shortest: Scalar
    longest: Scalar
    margin: Scalar
    complete: Flag


def schedule_of(functions: Sequence[TracedFunction], ends: Times, listed: Times | None) -> Schedule:
    """For the times from 0 to both `ends`. Some of the functions must depend on time."""
    timed = [TracedFunction(f.closure, f.leaves, f.program) for f in functions if f.is_timed]
    room = _ROOM if any(map(may_break, timed)) else 0
    schedule = _scanned(timed, ends, listed, room)
    if room and known(schedule.complete) is None:
        return _scanned(timed, ends, listed, _ROOM_IN_A_TRACE)
    while room and not known(schedule.complete) and room < _MOST_CELLS:
        room *= 4
        schedule = _scanned(timed, ends, listed, room)
    return schedule


@compiled("room")
def _scanned(
    functions: list[TracedFunction], ends: Times, listed: Times | None, room: int
) -> Schedule:
    still, horizon = lax.stop_gradient(functions), horizon_of(ends)
    margin = _MARGIN * jnp.finfo(horizon.dtype).eps * horizon
    cells = np.clip(
        _MOST_NUMBERS // max(sum(map(drive_size, still)), 1), _FEWEST_CELLS, _MOST_CELLS
    )
    grid = _grid(*lax.stop_gradient((ends, listed)), int(cells), margin)

    def drives(t: Scalar) -> Array:
        return jnp.concatenate([drives_at(function, t) for function in still])

    scan = lax.map(partial(_with_derivatives, drives), grid, batch_size=256)
    breaks, complete = listed, jnp.array(True)
    if room:
        jumps = _jumps(drives, grid, scan, min(room, len(grid) - 1))
        if listed is not None:
            jumps = jnp.where(_distances(jnp.sort(listed), jumps) > margin, jumps, jnp.inf)
        complete = jnp.any(jumps == jnp.inf)
        breaks = jumps if listed is None else jnp.concatenate([listed, jumps])
        breaks = jax.vmap(partial(_following_its_switch, functions, margin))(breaks)
        # A jump at either end is outside the scan, and H must be read short of it too.
        limits = jnp.stack(span_of(lax.stop_gradient(ends)))
        is_new = _distances(jnp.sort(breaks), limits) > margin
        breaks = jnp.concatenate([breaks, jnp.where(is_new, limits, jnp.inf)])

    # It is the width of a Gaussian, and near 1 / omega for a wave.
    spans, bends = jnp.ptp(scan[:, 0], 0), jnp.abs(scan[:, 2])
    scales = jnp.min(jnp.where((bends > 0) & (spans > 0), jnp.sqrt(spans / bends), jnp.inf), 1)
    apart = scales
    if breaks is not None:
        breaks = jnp.sort(breaks)
        apart = jnp.where(2 * scales < _distances(breaks, grid), scales, jnp.inf)
    shortest, longest = (jnp.minimum(each.min(), horizon) for each in (scales, apart))
    return Schedule(breaks, listed, shortest, longest, margin, complete)


def _grid(ends: Times, listed: Times | None, cells: int, margin: Scalar) -> Times:
    first, last = span_of(ends)
    first, last = first + margin, last - margin
    grid = jnp.linspace(first, last, cells + 1)
    if listed is None:
        return grid
    near = listed[:, None] + (last - first) * np.r_[-_NEAR, _NEAR]
    return jnp.sort(jnp.concatenate([grid, jnp.clip(near.ravel(), first, last)]))


def _with_derivatives(drives: _Drives, t: Scalar) -> Float[Array, "3 drives"]:
    def with_slope(t: Scalar) -> tuple[Array, Array]:
        return jax.jvp(drives, (t,), (jnp.ones_like(t),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
    return jnp.nan_to_num(jnp.stack([value, slope, bend]), posinf=0, neginf=0)


def _jumps(drives: _Drives, grid: Times, scan: Array, room: int) -> Breaks:
    """Where a drive or its slope jumps, by bisecting the cells that look least smooth."""
    sizes = jnp.abs(scan[:, :2]).max(0)
    sizes = jnp.where(sizes > 0, sizes, 1)

    def roughness(left: Array, right: Array, width: Scalar) -> Scalar:
        """What the trapezoid rule leaves unexplained."""
        rest = right[:2] - left[:2] - width * (left[1:] + right[1:]) / 2
        return jnp.max(jnp.abs(rest) / sizes)

    def bisected(cell: Count) -> Scalar:
        def halve(_: Count, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            (a, b), (left, right) = ends
            middle = _with_derivatives(drives, t := (a + b) / 2)
            is_early = roughness(left, middle, t - a) > roughness(middle, right, b - t)
            early = jnp.stack([a, t]), jnp.stack([left, middle])
            late = jnp.stack([t, b]), jnp.stack([middle, right])
            return jax.tree.map(partial(jnp.where, is_early), early, late)

        both = cell + jnp.arange(2)
        (a, b), sides = lax.fori_loop(
            0, jnp.finfo(grid.dtype).nmant, halve, (grid[both], scan[both])
        )
        # What is smooth has all but vanished by now, and a jump has not.
        left = roughness(sides[0], sides[1], b - a)
        persists = (left > rough[cell] / 16) & (left > jnp.sqrt(jnp.finfo(grid.dtype).eps))
        return jnp.where(persists, b, jnp.inf)

    rough = jax.vmap(roughness)(scan[:-1], scan[1:], jnp.diff(grid))
    background = jnp.minimum(jnp.roll(rough, 2), jnp.roll(rough, -2))
    return jax.vmap(bisected)(lax.top_k(rough - 2 * background, room)[1])


def _following_its_switch(functions: list[TracedFunction], margin: Scalar, at: Scalar) -> Scalar:
    """The same time, with the derivative of the instant at which a function switches there."""
    t, one = lax.stop_gradient(jnp.where(at < jnp.inf, at, 0)), jnp.ones(1)

    def gaps(t: Scalar) -> Array:
        each = (all_switches(lambda t, _, f=f: drives_at(f, t[0]), t[None], one) for f in functions)
        return jnp.concatenate([one, *each])

    gap, rate = jax.jvp(gaps, (t,), (jnp.ones_like(t),))
    rate = lax.stop_gradient(rate)
    is_here = (jnp.abs(gap) < margin * jnp.abs(rate)) & (at < jnp.inf)
    first = jnp.argmax(is_here)
    delay = -gap[first] / jnp.where(is_here[first], rate[first], 1)
    return jnp.where(is_here[first], t + (delay - lax.stop_gradient(delay)), at)


def neighbours(breaks: Breaks, t: Array) -> tuple[Array, Array]:
    """The last break at or before each time, and the first after it."""
    padded = jnp.concatenate([jnp.array([-jnp.inf]), breaks, jnp.array([jnp.inf])])
    place = jnp.searchsorted(breaks, t, side="right")
    return padded[place], padded[place + 1]


def _distances(breaks: Breaks, ts: Times) -> Times:
    before, after = neighbours(lax.stop_gradient(breaks), ts)
    return jnp.minimum(ts - before, after - ts)
