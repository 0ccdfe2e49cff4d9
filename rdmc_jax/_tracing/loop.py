"""A loop whose trip count is traced, with both forward and reverse derivatives.

The number of steps depends on the packet, so it is unknown under jit. JAX's while loop has no
reverse mode, and Equinox's checkpointed one has no forward mode. Here the loop's tangent map is a
linear primitive: it runs forward as a while loop, and its transpose is a checkpointed sweep.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._core import Count, Flag
from .linear_map import linear_p

_Carry = TypeVar("_Carry")
_Leaves = list[Array]
_Body = Callable[[_Leaves, Count, _Leaves], _Leaves]
# Of the closure's varied arrays, summed so far; and of the carry after the trip in hand.
_Cotangents = tuple[_Leaves, _Leaves]
_Operands = tuple[PyTree[Array], ...]

# The reverse sweep keeps _SLOTS states on each of _LEVELS levels. Up to _SLOTS**_LEVELS trips it
# reruns each trip at most _LEVELS times. Beyond that it restarts from the first state.
_SLOTS, _LEVELS = 16, 3


def traced_counts_are_cheap() -> bool:
    """Elsewhere XLA makes the host wait on each trip of a loop whose count is not static."""
    return jax.default_backend() == "cpu"


def repeat(body: Callable[[_Carry], _Carry], trips: Count, carry: _Carry) -> _Carry:
    """Apply `body` to `carry`, a pytree of floats, `trips` times."""
    trips, (leaves, tree) = jnp.asarray(trips, int), jax.tree.flatten(carry)
    flat, closure = _closed(lambda _, carry: body(carry), trips, carry)
    return jax.tree.unflatten(tree, _repeat(flat, None, trips, closure, [], leaves))


def repeat_while(
    unfinished: Callable[[_Carry], Flag], body: Callable[[_Carry], _Carry], carry: _Carry
) -> _Carry:
    """As `repeat`, for as long as `unfinished`. Once it is not, `body` must change nothing."""
    zero, (leaves, tree) = jnp.zeros((), int), jax.tree.flatten(carry)
    flat, closure = _closed(lambda _, carry: body(carry), zero, carry)

    def going(leaves: _Leaves) -> Flag:
        return unfinished(jax.tree.unflatten(tree, leaves))

    return jax.tree.unflatten(tree, _while(going, flat, closure, leaves))


def repeat_reversibly(
    body: Callable[[Count, _Carry], _Carry],
    undo: Callable[[Count, _Carry], _Carry],
    trips: Count,
    carry: _Carry,
) -> _Carry:
    """As `repeat`, with the trip's number. Reverse mode stores nothing: `undo` inverts a trip."""
    trips, (leaves, tree) = jnp.asarray(trips, int), jax.tree.flatten(carry)
    (forward, closure), (backward, undo_closure) = (_closed(f, trips, carry) for f in (body, undo))
    return jax.tree.unflatten(
        tree, _repeat(forward, backward, trips, closure, undo_closure, leaves)
    )


def repeat_briefly(
    body: Callable[[Count, _Carry], _Carry], trips: Count | int, most: int, carry: _Carry
) -> _Carry:
    """A few numbered trips at `most`. It can be differentiated to any order."""
    if isinstance(trips, int):
        return lax.fori_loop(0, trips, body, carry)
    trips, (leaves, tree) = jnp.asarray(trips, int), jax.tree.flatten(carry)
    flat, closure = _closed(body, trips, carry)
    return jax.tree.unflatten(tree, _briefly(flat, most, trips, closure, leaves))


def _closed(
    body: Callable[[Count, _Carry], _Carry], trips: Count, carry: _Carry
) -> tuple[_Body, _Leaves]:
    """`body` on flat lists, with the arrays that it closes over made explicit."""
    traced = jax.make_jaxpr(body)(trips, carry)

    def flat(closure: _Leaves, trip: Count, leaves: _Leaves) -> _Leaves:
        return jax.core.eval_jaxpr(traced.jaxpr, closure, trip, *leaves)

    return flat, list(traced.consts)


def _run(body: _Body, trips: Count, closure: _Leaves, carry: _Leaves) -> _Leaves:
    return lax.fori_loop(jnp.zeros_like(trips), trips, partial(body, closure), carry)


_Test = Callable[[_Leaves], Flag]


def _counted(going: _Test, body: _Body, closure: _Leaves, carry: _Leaves) -> tuple[Count, _Leaves]:
    return lax.while_loop(
        lambda both: going(both[1]),
        lambda both: (both[0] + 1, body(closure, *both)),
        (jnp.zeros((), int), carry),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _while(going: _Test, body: _Body, closure: _Leaves, carry: _Leaves) -> _Leaves:
    return _counted(going, body, closure, carry)[1]


@partial(_while.defjvp, symbolic_zeros=True)
def _while_jvp(
    going: _Test, body: _Body, primals: _Operands, tangents: _Operands
) -> tuple[_Leaves, _Leaves]:
    closure, carry = primals
    trips = _counted(going, body, *lax.stop_gradient(primals))[0]
    trips += trips // 16 + 4  # In case the second run rounds otherwise.
    return _repeat_jvp(
        body, None, (trips, closure, [], carry), (None, tangents[0], [], tangents[1])
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _briefly(body: _Body, most: int, trips: Count, closure: _Leaves, carry: _Leaves) -> _Leaves:
    return _run(body, trips, closure, carry)


@_briefly.defjvp
def _briefly_jvp(
    body: _Body, most: int, primals: _Operands, tangents: _Operands
) -> tuple[_Leaves, _Leaves]:
    def padded(closure: _Leaves, carry: _Leaves) -> _Leaves:
        def trip(carry: _Leaves, number: Count) -> tuple[_Leaves, None]:
            return lax.cond(
                number < primals[0], body, lambda *_: _[2], closure, number, carry
            ), None

        return lax.scan(trip, carry, jnp.arange(most))[0]

    return jax.jvp(padded, primals[1:], tangents[1:])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _repeat(
    body: _Body,
    undo: _Body | None,
    trips: Count,
    closure: _Leaves,
    undo_closure: _Leaves,
    carry: _Leaves,
) -> _Leaves:
    return _run(body, trips, closure, carry)


def _repeat_jvp(
    body: _Body, undo: _Body | None, primals: _Operands, tangents: _Operands
) -> tuple[_Leaves, _Leaves]:
    _, d_closure, _, d_carry = tangents
    varied = [i for i, tangent in enumerate(d_closure) if not isinstance(tangent, SymbolicZero)]
    d_carry = [jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in d_carry]
    result = _repeat(body, undo, *primals)
    fixed, tree = jax.tree.flatten((*primals, [] if undo is None else result))

    def unpack(fixed: _Leaves) -> tuple[Count, _Body, _Leaves, _Leaves, _Leaves, _Leaves]:
        trips, closure, undo_closure, start, end = jax.tree.unflatten(tree, fixed)

        def step(values: _Leaves, trip: Count, carry: _Leaves) -> _Leaves:
            changed = dict(zip(varied, values, strict=True))
            return body([changed.get(i, value) for i, value in enumerate(closure)], trip, carry)

        return trips, step, [closure[i] for i in varied], undo_closure, start, end

    def push_forward(fixed: _Leaves, linear: _Leaves) -> _Leaves:
        trips, step, values, _, start, _ = unpack(fixed)
        directions = (list(linear[: len(varied)]), list(linear[len(varied) :]))
        return jax.jvp(partial(_run, step, trips), (values, start), directions)[1]

    def pull_back(fixed: _Leaves, cotangents: _Leaves) -> _Leaves:
        trips, step, values, undo_closure, start, end = unpack(fixed)
        sums = ([jnp.zeros_like(value) for value in values], list(cotangents))
        if undo is None:
            sums = _checkpointed_sweep(trips, step, values, start, sums)
        else:
            sums = _reversed_sweep(trips, step, partial(undo, undo_closure), values, end, sums)
        return [*sums[0], *sums[1]]

    linear = [*(d_closure[i] for i in varied), *d_carry]
    d_out = linear_p.bind(*fixed, *linear, split=len(fixed), apply=push_forward, adjoint=pull_back)
    return result, list(d_out)


_repeat.defjvp(_repeat_jvp, symbolic_zeros=True)


def _pull_back_one(
    step: _Body, values: _Leaves, trip: Count, carry: _Leaves, sums: _Cotangents
) -> _Cotangents:
    d_values, d_carry = jax.vjp(lambda v, c: step(v, trip, c), values, carry)[1](sums[1])
    return jax.tree.map(jnp.add, sums[0], d_values), d_carry


def _reversed_sweep(
    trips: Count,
    step: _Body,
    undo: Callable[[Count, _Leaves], _Leaves],
    values: _Leaves,
    end: _Leaves,
    sums: _Cotangents,
) -> _Cotangents:
    def back(done: Count, both: tuple[_Leaves, _Cotangents]) -> tuple[_Leaves, _Cotangents]:
        trip = trips - 1 - done
        carry = undo(trip, both[0])
        return carry, _pull_back_one(step, values, trip, carry, both[1])

    return lax.fori_loop(0, trips, back, (end, sums))[1]


def _checkpointed_sweep(
    trips: Count, step: _Body, values: _Leaves, start: _Leaves, sums: _Cotangents
) -> _Cotangents:
    def forward(count: Count | int, carry: _Leaves) -> _Leaves:
        return _run(step, jnp.asarray(count, trips.dtype), values, carry)

    def sweep(level: int, count: Count, carry: _Leaves, sums: _Cotangents) -> _Cotangents:
        """Pull `sums` back through the `count` trips that begin at `carry`."""
        if level == 0:
            return _pull_back_one(step, values, count, carry, sums)
        stride = _SLOTS ** (level - 1)
        blocks = (count + stride - 1) // stride

        def store(block: Count, kept: _Leaves) -> _Leaves:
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
