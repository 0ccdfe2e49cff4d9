"""Cuts the steps of the few realisations whose motion is far faster than the others'.

Two dipoles that are very close need thousands of steps where the rest need one. So the lanes are
sorted by how finely their steps are cut, and are moved a few alike ones at a time. What happens to
a lane depends on that lane alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._capture import lane_by_lane, numbers_per_lane, of_lanes, repeat_adding
from .._core import Batch, Count, platform_in_use
from .._physics import System

# On a CPU the lanes that move together hold so many numbers, which its fastest cache does. They are
# few, since a lane that is alone with its count of steps pays for them all.
_NUMBERS_TOGETHER, _MOST_TOGETHER = 2**11, 8
# Elsewhere a chunk has so many such groups.
_GROUPS = 8


def subdivided(
    move: Callable[..., Batch], system: System, batch: Batch, *more: PyTree[Array]
) -> Batch:
    """Return move(system, batch, parts, *more), where each of a lane's steps has so many parts.

    Whatever the lanes share, such as their clock, is left as it was.
    """
    lanes = batch.lanes
    parts = lax.stop_gradient(system.parts_of_steps(lanes)).astype(int)
    width = min(max(_NUMBERS_TOGETHER // numbers_per_lane(system), 1), _MOST_TOGETHER, lanes)
    width = width if platform_in_use() == "cpu" else -(-lanes // _GROUPS)
    order = jnp.argsort(parts)
    is_first = (jnp.arange(lanes) - jnp.searchsorted(parts[order], parts[order])) % width == 0
    (firsts,) = jnp.nonzero(is_first, size=lanes)

    def add(group: Count, total: Batch) -> Batch:
        places, first = firsts[group] + jnp.arange(width), order[firsts[group]]
        chosen = order.at[places].get(mode="clip")
        counts = (places < lanes) & (parts[chosen] == parts[first])
        read = jnp.where(counts, chosen, first)
        own, *others = jax.tree.map(lambda x: x[..., read] if jnp.ndim(x) else x, (batch, *more))
        moved = lane_by_lane(move, of_lanes(system, read), own, parts[first], *others)
        written = jnp.where(counts, chosen, lanes)
        return jax.tree.map(
            lambda old, new: old.at[..., written].add(new, mode="drop") if old.ndim else old,
            total,
            moved,
        )

    none = jax.tree.map(lambda leaf: jnp.zeros_like(leaf) if leaf.ndim else leaf, batch)
    return repeat_adding(add, is_first.sum(), none)
