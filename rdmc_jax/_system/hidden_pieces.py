"""Finds the pieces of a drive that lie between two points of a scan.

The drive itself shows nothing of them, but its comparisons do. Each has a gap between its two
sides, and either that gap or its slope has changed sign across the piece. So those signs are
followed from each change to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, Flag, Scalar, Times
from .._tracing import TracedFunction, compared_times

Edges = Float[Array, " edges"]  # They are in order, and padded with infinity.


class _Walk(NamedTuple):
    t: Scalar
    times: Edges
    found: Count
    trips: Count


def hidden_edges(functions: list[TracedFunction], grid: Times, margin: Scalar, room: int) -> Edges:
    """The times at which a comparison switches within a cell's width of another such time."""
    times = all_edges(functions, grid, room)
    # Two comparisons may share a time but for rounding, and then count as one.
    times = jnp.sort(jnp.where(jnp.diff(times, prepend=-jnp.inf) > margin / 16, times, jnp.inf))
    is_hidden = jnp.diff(times, prepend=-jnp.inf, append=jnp.inf) < jnp.diff(grid).max()
    return jnp.sort(jnp.where(is_hidden[1:] | is_hidden[:-1], times, jnp.inf))


def all_edges(functions: list[TracedFunction], grid: Times, room: int) -> Edges:
    """The first times within the grid at which any comparison switches."""

    def gaps(t: Scalar) -> Array:
        return jnp.concatenate([compared_times(function, t) for function in functions])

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
        switches = differs.any() & (signs(t)[0] != here[0])
        times = walk.times.at[walk.found].set(jnp.where(switches, t, jnp.inf))
        return _Walk(
            jnp.where(differs.any(), t, jnp.inf), times, walk.found + switches, walk.trips + 1
        )

    def goes_on(walk: _Walk) -> Flag:
        return (walk.t < grid[-1]) & (walk.found < room) & (walk.trips < 4 * room)

    zero = jnp.zeros((), int)
    walk = _Walk(grid[0], jnp.full(room, jnp.inf), zero, zero)
    return lax.while_loop(goes_on, next_change, walk).times
