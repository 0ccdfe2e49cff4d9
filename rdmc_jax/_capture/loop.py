"""Loops whose trip count is traced, with both forward and reverse derivatives.

The number of steps depends on the packet, so it is unknown under jit. JAX's while loop has no
reverse mode, and Equinox's checkpointed one has no forward mode. Here the loop's tangent map is a
linear primitive: it runs forward as a while loop, and its transpose is a checkpointed sweep.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._core import Count, Flag, platform_in_use
from .derivatives import jvp_of_varied
from .program import opened

Leaves = list[Array]
Body = Callable[[Leaves, Count, Leaves], Leaves]
_Carry = TypeVar("_Carry")
_Rows = TypeVar("_Rows")
_Operands = tuple[PyTree[Array], ...]
_Test = Callable[[Leaves], Flag]
# The cotangents of the closure's varied arrays, summed so far, and those of the carry.
_Cotangents = tuple[Leaves, Leaves]
# The reverse sweep keeps _SLOTS states on each of _LEVELS levels. Up to _SLOTS**_LEVELS trips it
# reruns each trip at most _LEVELS times. Beyond that it restarts from the first state.
_SLOTS, _LEVELS = 16, 3
_Map = Callable[[Leaves, Leaves], Leaves]
_Tangent = Array | ad.Zero
linear_p = core.Primitive("loop_tangent")


def traced_counts_are_cheap() -> bool:
    """Whether the platform is a CPU. Elsewhere the host waits at each trip of a traced count."""
    return platform_in_use() == "cpu"


def repeat(body: Callable[[_Carry], _Carry], trips: Count, carry: _Carry) -> _Carry:
    """Apply `body` to `carry`, a pytree of floats, `trips` times."""
    trips, (leaves, tree) = jnp.asarray(trips, int), jax.tree.flatten(carry)
    flat, closure = _closed([lambda _, carry: body(carry)], trips, carry)
    return jax.tree.unflatten(tree, _repeat(flat, None, trips, closure, [], leaves))


def repeat_while(
    unfinished: Callable[[_Carry], Flag], body: Callable[[_Carry], _Carry], carry: _Carry
) -> _Carry:
    """Repeat `body` for as long as `unfinished`. After that, it must change nothing."""
    zero, (leaves, tree) = jnp.zeros((), int), jax.tree.flatten(carry)
    flat, closure = _closed([lambda _, carry: body(carry)], zero, carry)

    def going(leaves: Leaves) -> Flag:
        return unfinished(jax.tree.unflatten(tree, leaves))

    return jax.tree.unflatten(tree, _while(going, flat, closure, leaves))


def repeat_reversibly(
    moves: Sequence[Callable[[Count, _Carry], _Carry]],
    inverses: Sequence[Callable[[Count, _Carry], _Carry]],
    trips: Count | int,
    carry: _Carry,
    is_palindrome: bool = False,
) -> _Carry:
    """Repeat a trip that makes these `moves`, which are told its number.

    Reverse mode then stores nothing: it undoes one move at a time with its inverse, in place. If
    all the trips' moves together read the same backward, they are undone in the order in which they
    were made, which spares XLA a copy of the carry in each trip.
    """
    fixed = trips if isinstance(trips, int) else None
    trips, (leaves, tree) = jnp.asarray(trips, int), jax.tree.flatten(carry)
    (body, closure), (undo, undo_closure) = (_closed(f, trips, carry) for f in (moves, inverses))
    body = dataclasses.replace(body, fixed_trips=fixed)
    undo = dataclasses.replace(undo, is_palindrome=is_palindrome)
    return jax.tree.unflatten(tree, _repeat(body, undo, trips, closure, undo_closure, leaves))


def repeat_adding(
    add: Callable[[Count, _Carry], _Carry], trips: Count | int, total: _Carry
) -> _Carry:
    """Add up numbered terms. None reads the total, so reverse mode need not recover it."""
    return repeat_reversibly([add], [lambda _, total: total], trips, total)


def repeat_bounded(
    body: Callable[[Count, _Carry], _Carry], trips: Count | int, most: int, carry: _Carry
) -> _Carry:
    """Run numbered trips, `most` or fewer. The loop can be differentiated to any order."""
    if isinstance(trips, int):
        return lax.fori_loop(0, trips, body, carry)
    trips, (leaves, tree) = jnp.asarray(trips, int), jax.tree.flatten(carry)
    flat, closure = _closed([body], trips, carry)
    return jax.tree.unflatten(tree, _bounded(flat, most, trips, closure, leaves))


def scan_first(
    count: Count | None,
    body: Callable[[_Carry, _Rows], tuple[_Carry, PyTree[Array]]],
    carry: _Carry,
    rows: _Rows,
) -> tuple[_Carry, PyTree[Array]]:
    """Do as `lax.scan` does, over the first `count` rows, or all. A count has no reverse mode."""
    if count is None:
        return lax.scan(body, carry, rows)
    first, size = jax.tree.map(lambda leaf: leaf[0], rows), len(jax.tree.leaves(rows)[0])
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, first)

    def trip(number: Count, both: tuple[_Carry, PyTree[Array]]) -> tuple[_Carry, PyTree[Array]]:
        row = [lax.dynamic_index_in_dim(leaf, number, 0, False) for leaf in jax.tree.leaves(rows)]
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(both[0]), *row)
        carry, output = jax.tree.unflatten(jax.tree.structure(shapes), results)
        return carry, jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, number, 0), both[1], output
        )

    blank = jax.tree.map(lambda leaf: lax.full((size, *leaf.shape), 0, leaf.dtype), shapes[1])
    return lax.fori_loop(0, count, trip, (carry, blank))


@dataclasses.dataclass(frozen=True, eq=False)
class _Moves:
    """Functions of flat lists. Each takes its own stretch of a shared closure."""

    each: list[tuple[core.Jaxpr, slice]]
    is_palindrome: bool = False
    # A count that is known must stay so, or a GPU's host would wait at each trip.
    fixed_trips: int | None = None

    def __call__(self, closure: Leaves, trip: Count, leaves: Leaves) -> Leaves:
        for jaxpr, own in self.each:
            leaves = jax.core.eval_jaxpr(jaxpr, [], *closure[own], trip, *leaves)
        return leaves

    def apart(self) -> list["_Moves"]:
        return [_Moves([move]) for move in self.each]


def _closed(
    moves: Sequence[Callable[[Count, _Carry], _Carry]], trips: Count, carry: _Carry
) -> tuple[_Moves, Leaves]:
    """Trace the moves, and make explicit the arrays that they close over."""
    each, closure = [], list[Array]()
    for move in moves:
        jaxpr, own = opened(jax.make_jaxpr(move)(trips, carry))
        each.append((jaxpr, slice(len(closure), len(closure) + len(own))))
        closure += own
    return _Moves(each), closure


def _counted(going: _Test, body: Body, closure: Leaves, carry: Leaves) -> tuple[Count, Leaves]:
    return lax.while_loop(
        lambda both: going(both[1]),
        lambda both: (both[0] + 1, body(closure, *both)),
        (jnp.zeros((), int), carry),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _while(going: _Test, body: _Moves, closure: Leaves, carry: Leaves) -> Leaves:
    return _counted(going, body, closure, carry)[1]


@partial(_while.defjvp, symbolic_zeros=True)
def _while_jvp(
    going: _Test, body: _Moves, primals: _Operands, tangents: _Operands
) -> tuple[Leaves, Leaves]:
    closure, carry = primals
    trips = _counted(going, body, *lax.stop_gradient(primals))[0]
    trips += trips // 16 + 4  # The second run may round otherwise.
    return _repeat_jvp(
        body, None, (trips, closure, [], carry), (None, tangents[0], [], tangents[1])
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _bounded(body: Body, most: int, trips: Count, closure: Leaves, carry: Leaves) -> Leaves:
    return run(body, trips, closure, carry)


@partial(_bounded.defjvp, symbolic_zeros=True)
def _bounded_jvp(
    body: Body, most: int, primals: _Operands, tangents: _Operands
) -> tuple[Leaves, Leaves]:
    def padded(closure: Leaves, carry: Leaves) -> Leaves:
        @partial(jax.checkpoint, prevent_cse=False)  # Stacking all its values is slow to compile.
        def trip(carry: Leaves, number: Count) -> tuple[Leaves, None]:
            return lax.cond(
                number < primals[0], body, lambda *_: _[2], closure, number, carry
            ), None

        return lax.scan(trip, carry, jnp.arange(most))[0]

    return jvp_of_varied(padded, primals[1:], tangents[1:])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _repeat(
    body: _Moves,
    undo: _Moves | None,
    trips: Count,
    closure: Leaves,
    undo_closure: Leaves,
    carry: Leaves,
) -> Leaves:
    return run(body, trips if body.fixed_trips is None else body.fixed_trips, closure, carry)


def _repeat_jvp(
    body: _Moves, undo: _Moves | None, primals: _Operands, tangents: _Operands
) -> tuple[Leaves, Leaves]:
    _, d_closure, _, d_carry = tangents
    varied = [i for i, tangent in enumerate(d_closure) if not isinstance(tangent, SymbolicZero)]
    d_carry = [jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in d_carry]
    result = _repeat(body, undo, *primals)
    fixed, tree = jax.tree.flatten((*primals, [] if undo is None else result))

    def of_varied(moves: _Moves, closure: Leaves) -> Body:
        def step(values: Leaves, trip: Count, carry: Leaves) -> Leaves:
            changed = dict(zip(varied, values, strict=True))
            return moves([changed.get(i, value) for i, value in enumerate(closure)], trip, carry)

        return step

    def push_forward(fixed: Leaves, linear: Leaves) -> Leaves:
        trips, closure, _, start, _ = jax.tree.unflatten(tree, fixed)
        whole, values = partial(run, of_varied(body, closure), trips), [closure[i] for i in varied]
        directions = (list(linear[: len(varied)]), list(linear[len(varied) :]))
        return jax.jvp(whole, (values, start), directions)[1]

    def pull_back(fixed: Leaves, cotangents: Leaves) -> Leaves:
        trips, closure, undo_closure, start, end = jax.tree.unflatten(tree, fixed)
        values = [closure[i] for i in varied]
        sums = ([jnp.zeros_like(value) for value in values], list(cotangents))
        if undo is None:
            sums = checkpointed_sweep(trips, of_varied(body, closure), values, start, sums)
        else:
            moves = [of_varied(move, closure) for move in body.apart()]
            inverses = [partial(inverse, undo_closure) for inverse in undo.apart()]
            sums = reversed_sweep(trips, moves, inverses, undo.is_palindrome, values, end, sums)
        return [*sums[0], *sums[1]]

    linear = [*(d_closure[i] for i in varied), *d_carry]
    shapes = tuple(map(jax.typeof, result))
    d_out = linear_p.bind(*fixed, *linear, of=_Linear(len(fixed), shapes, push_forward, pull_back))
    return result, list(d_out)


_repeat.defjvp(_repeat_jvp, symbolic_zeros=True)


def run(body: Body, trips: Count | int, closure: Leaves, carry: Leaves) -> Leaves:
    first = 0 if isinstance(trips, int) else jnp.zeros_like(trips)
    return lax.fori_loop(first, trips, partial(body, closure), carry)


def _pull_back_one(
    step: Body, values: Leaves, trip: Count, carry: Leaves, sums: _Cotangents
) -> _Cotangents:
    d_values, d_carry = jax.vjp(lambda v, c: step(v, trip, c), values, carry)[1](sums[1])
    return jax.tree.map(jnp.add, sums[0], d_values), d_carry


def reversed_sweep(
    trips: Count,
    moves: Sequence[Body],
    inverses: Sequence[Callable[[Count, Leaves], Leaves]],
    is_palindrome: bool,
    values: Leaves,
    end: Leaves,
    sums: _Cotangents,
) -> _Cotangents:
    """Pull the cotangents back through the trips, finding each state by the inverse moves."""

    def back(done: Count, both: tuple[Leaves, _Cotangents]) -> tuple[Leaves, _Cotangents]:
        (carry, sums), trip = both, done if is_palindrome else trips - 1 - done
        pairs = list(zip(moves, inverses, strict=True))
        for move, inverse in pairs if is_palindrome else pairs[::-1]:
            carry = inverse(trip, carry)
            sums = _pull_back_one(move, values, trip, carry, sums)
        return carry, sums

    return lax.fori_loop(0, trips, back, (end, sums))[1]


def checkpointed_sweep(
    trips: Count, step: Body, values: Leaves, start: Leaves, sums: _Cotangents
) -> _Cotangents:
    """Undo the trips _SLOTS at a time. All levels share one loop, which compiles faster."""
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


linear_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """A map that is linear in all operands after the first `split`, with its adjoint.

    Neither function closes over an array.
    """

    split: int
    results: tuple[jax.core.ShapedArray, ...]
    apply: _Map
    adjoint: _Map


def _evaluate(*operands: Array, of: _Linear) -> Leaves:
    return of.apply(list(operands[: of.split]), list(operands[of.split :]))


def _transpose(
    cotangents: Sequence[_Tangent], *operands: Array | ad.UndefinedPrimal, of: _Linear
) -> list[Array | None]:
    fixed, linear = operands[: of.split], operands[of.split :]
    shapes = tuple(x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in linear)
    dense = map(ad.instantiate_zeros, cotangents)
    results = linear_p.bind(*fixed, *dense, of=_Linear(of.split, shapes, of.adjoint, of.apply))
    pairs = zip(linear, results, strict=True)
    return [*[None] * of.split, *(dx if ad.is_undefined_primal(x) else None for x, dx in pairs)]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, of: _Linear
) -> tuple[Leaves, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    linear = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs[of.split :]]
    maps = (jax.vmap(each, (list(axes[: of.split]), 0)) for each in (of.apply, of.adjoint))
    shapes = tuple(jax.core.ShapedArray((size, *each.shape), each.dtype) for each in of.results)
    results = linear_p.bind(*operands[: of.split], *linear, of=_Linear(of.split, shapes, *maps))
    return results, [0] * len(results)


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[_Tangent], *, of: _Linear
) -> tuple[Leaves, Leaves]:
    return jvp_of_varied(partial(_evaluate, of=of), primals, tangents)


linear_p.def_impl(_evaluate)
linear_p.def_abstract_eval(lambda *_, of: of.results)
mlir.register_lowering(linear_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[linear_p] = _transpose
ad.primitive_jvps[linear_p] = _differentiate
batching.primitive_batchers[linear_p] = _batch
