"""Pulls cotangents back through a loop of a traced length, in little memory."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import Count

Leaves = list[Array]
Body = Callable[[Leaves, Count, Leaves], Leaves]
# Of the closure's varied arrays, summed so far; and of the carry after the trip in hand.
_Cotangents = tuple[Leaves, Leaves]

# The reverse sweep keeps _SLOTS states on each of _LEVELS levels. Up to _SLOTS**_LEVELS trips it
# reruns each trip at most _LEVELS times. Beyond that it restarts from the first state.
_SLOTS, _LEVELS = 16, 3


def run(body: Body, trips: Count, closure: Leaves, carry: Leaves) -> Leaves:
    return lax.fori_loop(jnp.zeros_like(trips), trips, partial(body, closure), carry)


def _pull_back_one(
    step: Body, values: Leaves, trip: Count, carry: Leaves, sums: _Cotangents
) -> _Cotangents:
    d_values, d_carry = jax.vjp(lambda v, c: step(v, trip, c), values, carry)[1](sums[1])
    return jax.tree.map(jnp.add, sums[0], d_values), d_carry


def reversed_sweep(
    trips: Count,
    moves: Sequence[Body],
    inverses: Sequence[Callable[[Count, Leaves], Leaves]],
    values: Leaves,
    end: Leaves,
    sums: _Cotangents,
) -> _Cotangents:
    """Several moves read the same backward, so they are undone in the order they were made in."""

    def back(trip: Count, both: tuple[Leaves, _Cotangents]) -> tuple[Leaves, _Cotangents]:
        carry, sums = both
        trip = trip if len(moves) > 1 else trips - 1 - trip
        for move, inverse in zip(moves, inverses, strict=True):
            carry = inverse(trip, carry)
            sums = _pull_back_one(move, values, trip, carry, sums)
        return carry, sums

    return lax.fori_loop(0, trips, back, (end, sums))[1]


def checkpointed_sweep(
    trips: Count, step: Body, values: Leaves, start: Leaves, sums: _Cotangents
) -> _Cotangents:
    """The trips are undone _SLOTS at a time. All levels share one loop, which compiles faster."""
    strides = _SLOTS ** jnp.arange(_LEVELS + 1, dtype=trips.dtype)
    blocks = (trips + _SLOTS - 1) // _SLOTS

    def level_of(trip: Count) -> Count:
        return jnp.sum(trip % strides[1:] == 0)

    def slot_of(trip: Count) -> Count:
        level = level_of(trip)
        digit = jnp.where(level == _LEVELS, trip > 0, trip // strides[level] % _SLOTS)
        return level * _SLOTS + digit

    def before(trip: Count, kept: Leaves) -> Leaves:
        slot = slot_of(trip)
        return [lax.dynamic_index_in_dim(slots, slot, 0, False) for slots in kept]

    def stride_to(last: Count, both: tuple[Count, Leaves]) -> tuple[Count, Leaves]:
        trip, kept = both
        stride = jnp.max(jnp.where((trip % strides == 0) & (trip + strides <= last), strides, 1))
        reached, slot = run(step, stride, values, before(trip, kept)), slot_of(trip + stride)
        store = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return trip + stride, list(map(store, kept, reached))

    def undo_block(done: Count, both: tuple[Leaves, _Cotangents]) -> tuple[Leaves, _Cotangents]:
        first = (blocks - 1 - done) * _SLOTS
        end = jnp.minimum(trips, first + _SLOTS)
        level = level_of(end)
        latest_kept = jnp.where((done == 0) | (level == _LEVELS), 0, end - strides[level])
        kept = lax.while_loop(
            lambda both: both[0] < end - 1, partial(stride_to, end - 1), (latest_kept, both[0])
        )[1]

        def undo(done: Count, sums: _Cotangents) -> _Cotangents:
            trip = end - 1 - done
            return _pull_back_one(step, values, trip, before(trip, kept), sums)

        return kept, lax.fori_loop(0, end - first, undo, both[1])

    kept = [jnp.broadcast_to(leaf, (_LEVELS * _SLOTS + 2, *leaf.shape)) for leaf in start]
    return lax.fori_loop(0, blocks, undo_block, (kept, sums))[1]
