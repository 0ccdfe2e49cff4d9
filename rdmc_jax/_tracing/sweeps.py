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
    """The moves read the same backward, so they are undone in the order in which they were made."""

    def back(trip: Count, both: tuple[Leaves, _Cotangents]) -> tuple[Leaves, _Cotangents]:
        carry, sums = both
        for move, inverse in zip(moves, inverses, strict=True):
            carry = inverse(trip, carry)
            sums = _pull_back_one(move, values, trip, carry, sums)
        return carry, sums

    return lax.fori_loop(0, trips, back, (end, sums))[1]


def checkpointed_sweep(
    trips: Count, step: Body, values: Leaves, start: Leaves, sums: _Cotangents
) -> _Cotangents:
    def forward(count: Count | int, carry: Leaves) -> Leaves:
        return run(step, jnp.asarray(count, trips.dtype), values, carry)

    def sweep(level: int, count: Count, carry: Leaves, sums: _Cotangents) -> _Cotangents:
        """Pull `sums` back through the `count` trips that begin at `carry`."""
        if level == 0:
            return _pull_back_one(step, values, count, carry, sums)
        stride = _SLOTS ** (level - 1)
        blocks = (count + stride - 1) // stride

        def store(block: Count, kept: Leaves) -> Leaves:
            reached = forward(stride, [slots[block - 1] for slots in kept])
            return [slots.at[block].set(leaf) for slots, leaf in zip(kept, reached, strict=True)]

        if level <= _LEVELS:
            kept = [jnp.broadcast_to(leaf, (_SLOTS, *leaf.shape)) for leaf in carry]
            kept = lax.fori_loop(1, blocks, store, kept)

        def undo(done: Count, sums: _Cotangents) -> _Cotangents:
            block = blocks - 1 - done
            if level <= _LEVELS:
                first = [slots[block] for slots in kept]
            else:
                first = forward(block * stride, carry)
            return sweep(level - 1, jnp.minimum(stride, count - block * stride), first, sums)

        return lax.fori_loop(0, blocks, undo, sums)

    return sweep(_LEVELS + 1, trips, start, sums)
