"""A loop whose trip count is traced, with both forward and reverse derivatives.

The number of steps depends on the packet, so it is unknown under jit. JAX's while loop has no
reverse mode, and Equinox's checkpointed one has no forward mode. Here the loop's tangent map is a
linear primitive: it runs forward as a while loop, and its transpose is a checkpointed sweep.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._types import Count

_Carry = TypeVar("_Carry")
_Leaves = list[Array]
_Body = Callable[[_Leaves, _Leaves], _Leaves]

# The reverse sweep keeps _SLOTS states on each of _LEVELS levels. Up to _SLOTS**_LEVELS trips it
# reruns each trip at most _LEVELS times. Beyond that it restarts from the first state.
_SLOTS, _LEVELS = 16, 3


def repeat(body: Callable[[_Carry], _Carry], trips: Count, carry: _Carry) -> _Carry:
    """Apply `body` to `carry`, a pytree of floats, `trips` times."""
    leaves, tree = jax.tree.flatten(carry)
    closed = jax.make_jaxpr(lambda flat: jax.tree.leaves(body(jax.tree.unflatten(tree, flat))))(
        leaves
    )

    def flat_body(closure: _Leaves, flat: _Leaves) -> _Leaves:
        return jax.core.eval_jaxpr(closed.jaxpr, closure, *flat)

    return jax.tree.unflatten(tree, _repeat(flat_body, trips, list(closed.consts), leaves))


def _run(body: Callable[[Any], Any], trips: Count, carry: Any) -> Any:
    return lax.fori_loop(0, trips, lambda _, carry: body(carry), carry)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeat(body: _Body, trips: Count, closure: _Leaves, carry: _Leaves) -> _Leaves:
    return _run(partial(body, closure), trips, carry)


def _repeat_jvp(body: _Body, primals: Any, tangents: Any) -> tuple[_Leaves, _Leaves]:
    _, d_closure, d_carry = tangents
    varied = [i for i, tangent in enumerate(d_closure) if not isinstance(tangent, SymbolicZero)]
    d_carry = [jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in d_carry]
    fixed, tree = jax.tree.flatten(primals)

    def unpack(fixed: _Leaves) -> tuple[Count, _Body, _Leaves, _Leaves]:
        trips, closure, carry = jax.tree.unflatten(tree, fixed)

        def step(values: _Leaves, carry: _Leaves) -> _Leaves:
            changed = dict(zip(varied, values, strict=True))
            return body([changed.get(i, value) for i, value in enumerate(closure)], carry)

        return trips, step, [closure[i] for i in varied], carry

    def push_forward(fixed: _Leaves, linear: _Leaves) -> _Leaves:
        trips, step, values, carry = unpack(fixed)
        directions = (list(linear[: len(varied)]), list(linear[len(varied) :]))
        return jax.jvp(lambda v, c: _run(partial(step, v), trips, c), (values, carry), directions)[
            1
        ]

    def pull_back(fixed: _Leaves, cotangents: _Leaves) -> _Leaves:
        return _reverse_sweep(*unpack(fixed), list(cotangents))

    linear = [*(d_closure[i] for i in varied), *d_carry]
    d_out = _linear_p.bind(*fixed, *linear, split=len(fixed), apply=push_forward, adjoint=pull_back)
    return _repeat(body, *primals), list(d_out)


_repeat.defjvp(_repeat_jvp, symbolic_zeros=True)


def _reverse_sweep(
    trips: Count, step: _Body, values: _Leaves, start: _Leaves, cotangents: _Leaves
) -> _Leaves:
    forward = partial(step, values)

    def sweep(level: int, count: Count, carry: _Leaves, sums: Any) -> Any:
        """Pull `sums` back through the `count` trips that begin at `carry`."""
        if level == 0:
            d_values, d_carry = jax.vjp(step, values, carry)[1](sums[1])
            return jax.tree.map(jnp.add, sums[0], d_values), d_carry
        stride = _SLOTS ** (level - 1)
        blocks = (count + stride - 1) // stride

        def store(block: Count, kept: _Leaves) -> _Leaves:
            reached = _run(forward, jnp.asarray(stride), [slots[block - 1] for slots in kept])
            return [slots.at[block].set(leaf) for slots, leaf in zip(kept, reached, strict=True)]

        if level <= _LEVELS:
            kept = [jnp.broadcast_to(leaf, (_SLOTS, *leaf.shape)) for leaf in carry]
            kept = lax.fori_loop(1, blocks, store, kept)

        def undo(done: Count, sums: Any) -> Any:
            block = blocks - 1 - done
            if level <= _LEVELS:
                first = [slots[block] for slots in kept]
            else:
                first = _run(forward, block * stride, carry)
            return sweep(level - 1, jnp.minimum(stride, count - block * stride), first, sums)

        return lax.fori_loop(0, blocks, undo, sums)

    zeros = [jnp.zeros_like(value) for value in values]
    d_values, d_start = sweep(_LEVELS + 1, trips, start, (zeros, cotangents))
    return [*d_values, *d_start]


# A map that is linear in all operands after the first `split`, given with its adjoint.
_linear_p = core.Primitive("loop_tangent")
_linear_p.multiple_results = True


def _evaluate(*operands: Array, split: int, apply: _Body, adjoint: _Body) -> _Leaves:
    return apply(list(operands[:split]), list(operands[split:]))


def _shapes(*operands: Any, **parameters: Any) -> list[Any]:
    return jax.make_jaxpr(partial(_evaluate, **parameters))(*operands).out_avals


def _transpose(
    cotangents: Sequence[Any], *operands: Any, split: int, apply: _Body, adjoint: _Body
) -> list[Any]:
    dense = map(ad.instantiate_zeros, cotangents)
    results = _linear_p.bind(*operands[:split], *dense, split=split, apply=adjoint, adjoint=apply)
    pairs = zip(operands[split:], results, strict=True)
    return [None] * split + [result if ad.is_undefined_primal(o) else None for o, result in pairs]


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], *, split: int, apply: _Body, adjoint: _Body
) -> tuple[_Leaves, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    linear = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs[split:]]
    apply, adjoint = (jax.vmap(each, (list(axes[:split]), 0)) for each in (apply, adjoint))
    results = _linear_p.bind(*operands[:split], *linear, split=split, apply=apply, adjoint=adjoint)
    return results, [0] * len(results)


def _differentiate(primals: Any, tangents: Any, **parameters: Any) -> Any:
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_evaluate, **parameters), tuple(primals), dense)


_linear_p.def_impl(_evaluate)
_linear_p.def_abstract_eval(_shapes)
mlir.register_lowering(_linear_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear_p] = _transpose
ad.primitive_jvps[_linear_p] = _differentiate
batching.primitive_batchers[_linear_p] = _batch
