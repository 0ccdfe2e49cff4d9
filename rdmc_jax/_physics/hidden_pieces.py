"""Finds the pieces of a drive that lie between two points of a scan.

The drive itself shows nothing of them, but its comparisons do. Each has a gap between its two
sides, and either that gap or its slope has changed sign across the piece. So those signs are
followed from each change to the next. The tail of a steep exponential counts as a comparison.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._capture import TracedFunction, compared_times, drive_tails
from .._core import Count, Flag, Scalar, Times

Edges: TypeAlias = Float[Array, " edges"]  # They are in order, and padded with infinity.
Drives: TypeAlias = Callable[[Scalar], Float[Array, " drives"]]
# A tail is steep if its exponent changes by this much within a cell.
_STEEP = 8.0
# A piece that matters must last so many margins, or its length would be mostly rounding.
_RESOLVED, _MOST_TOO_SHORT = 2**10, 64


def hidden_edges(
    functions: list[TracedFunction], drives: Drives, grid: Times, margin: Scalar, room: int
) -> Edges:
    """The edges of the pieces that are under a cell wide, and stand out from all around them."""
    times, cell = all_edges(functions, grid, room), jnp.diff(grid).max()
    # Two comparisons may share a time but for rounding, and then count as one.
    times = jnp.sort(jnp.where(jnp.diff(times, prepend=-jnp.inf) > margin / 16, times, jnp.inf))

    def stands_out(ends: Times) -> Flag:
        around = jax.vmap(drives)(jnp.repeat(ends, 2) + cell * np.array([-2, -1, 1, 2]))
        high, low, own = jnp.nanmax(around, 0), jnp.nanmin(around, 0), drives(ends.mean())
        return jnp.any(jnp.maximum(own - high, low - own) > 2 * (high - low) + 1e-9 * abs(own))

    def is_hidden(ends: Times) -> Flag:
        return lax.cond(ends[1] - ends[0] < cell, stands_out, lambda _: False, ends)

    pieces = jnp.pad(lax.map(is_hidden, jnp.c_[times[:-1], times[1:]]), 1)
    return jnp.sort(jnp.where(pieces[1:] | pieces[:-1], times, jnp.inf))


class _Walk(NamedTuple):
    t: Scalar
    times: Edges
    found: Count
    trips: Count


def all_edges(functions: list[TracedFunction], grid: Times, room: int) -> Edges:
    """The first times within the grid at which any comparison switches."""
    is_steep = _steep_tails(functions, grid)

    def gaps(t: Scalar) -> Array:
        tails = jnp.where(is_steep, _tails(functions, t), 0)
        return jnp.concatenate([tails, *(compared_times(function, t) for function in functions)])

    def signs(t: Scalar) -> Array:
        """One number for the signs of the gaps, and one for those of their slopes."""
        both = jnp.stack(jax.jvp(gaps, (t,), (jnp.ones_like(t),))) > 0
        weights = np.random.default_rng(0).integers(2**32, size=both.shape[1], dtype=np.uint32)
        return jnp.sum(both * weights, 1, np.uint32)

    on_grid = lax.map(signs, grid, batch_size=256)

    def next_change(walk: _Walk) -> _Walk:
        def halved(_: Count, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            is_alike = jnp.all(signs(middle) == here)
            return jnp.where(is_alike, middle, ends[0]), jnp.where(is_alike, ends[1], middle)

        here = signs(walk.t)
        differs = jnp.any(on_grid != here, 1) & (grid > walk.t)
        cell = jnp.argmax(differs)
        ends = jnp.maximum(walk.t, grid[cell - 1]), grid[cell]
        t = lax.fori_loop(0, jnp.finfo(grid.dtype).nmant, halved, ends)[1]
        t = jnp.where(differs.any(), t, jnp.inf)
        switches = differs.any() & (signs(t)[0] != here[0])
        times = walk.times.at[walk.found].set(jnp.where(switches, t, jnp.inf))
        return _Walk(t, times, walk.found + switches, walk.trips + 1)

    def goes_on(walk: _Walk) -> Flag:
        return (walk.t < grid[-1]) & (walk.found < room) & (walk.trips < 4 * room)

    zero = jnp.zeros((), int)
    walk = _Walk(grid[0], jnp.full(room, jnp.inf), zero, zero)
    return lax.while_loop(goes_on, next_change, walk).times


def _tails(functions: list[TracedFunction], t: Scalar) -> Array:
    return jnp.concatenate([drive_tails(function, t) for function in functions])


def _steep_tails(functions: list[TracedFunction], grid: Times) -> Bool[Array, " tails"]:
    """Which tails rise within a cell. A moving trap has thousands that do not."""

    def seen(is_steep: Array, row: tuple[Scalar, Scalar]) -> tuple[Array, None]:
        gap, change = jax.jvp(lambda t: _tails(functions, t), row[:1], row[1:])
        return is_steep | (jnp.abs(change) > jnp.maximum(jnp.abs(gap), _STEEP)), None

    none = jnp.zeros(jax.eval_shape(_tails, functions, grid[0]).shape, bool)
    return lax.scan(seen, none, (grid, jnp.asarray(jnp.gradient(grid))))[0] if none.size else none


def are_flat(drives: Drives, hidden: Edges, grid: Times) -> Flag:
    """Whether the drive is constant on each piece between these edges that the grid leaps."""
    lengths = jnp.diff(hidden)
    is_leapt = (jnp.diff(jnp.searchsorted(grid, hidden)) < 2) & jnp.isfinite(lengths)

    def is_flat(within: Times) -> Flag:
        first, second = jax.vmap(drives)(within)
        return jnp.all(jnp.abs(first - second) <= 1e-3 * jnp.abs(first))

    rows = is_leapt, hidden[:-1, None] + lengths[:, None] * np.array([0.3, 0.55])
    return lax.map(lambda row: lax.cond(row[0], is_flat, lambda _: True, row[1]), rows).all()


def too_short_at(drives: Drives, breaks: Edges, margin: Scalar, horizon: Scalar) -> Scalar:
    """Find a piece whose length is mostly rounding, though it is so tall that its area counts."""
    lengths = jnp.diff(breaks, append=jnp.inf)
    is_short = (lengths > 0) & (lengths < _RESOLVED * margin)
    (places,) = jnp.nonzero(is_short, size=_MOST_TOO_SHORT, fill_value=jnp.argmax(is_short))
    own = lengths[places]
    times = breaks[places] + np.c_[[-0.5, 0.5, 1.5]] * own
    before, within, after = jnp.abs(jax.vmap(jax.vmap(drives))(times))
    counts = jnp.any(within * own[:, None] > 1e-6 * horizon * jnp.maximum(before, after), 1)
    return jnp.min(jnp.where(is_short[places] & counts, times[1], jnp.inf))
