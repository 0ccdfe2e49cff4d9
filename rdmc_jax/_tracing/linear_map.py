"""A JAX primitive for a linear map that is given together with its adjoint."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

_Leaves = list[Array]
_Map = Callable[[_Leaves, _Leaves], _Leaves]
_Tangent = Array | ad.Zero

# It is linear in all operands after the first `split`. `apply` and `adjoint` close over no arrays.
linear_p = core.Primitive("loop_tangent")
linear_p.multiple_results = True


def _evaluate(*operands: Array, split: int, apply: _Map, adjoint: _Map) -> _Leaves:
    return apply(list(operands[:split]), list(operands[split:]))


def _shapes(
    *operands: jax.core.AbstractValue, split: int, apply: _Map, adjoint: _Map
) -> list[jax.core.AbstractValue]:
    bound = partial(_evaluate, split=split, apply=apply, adjoint=adjoint)
    return jax.make_jaxpr(bound)(*operands).out_avals


def _transpose(
    cotangents: Sequence[_Tangent],
    *operands: Array | ad.UndefinedPrimal,
    split: int,
    apply: _Map,
    adjoint: _Map,
) -> list[Array | None]:
    dense = map(ad.instantiate_zeros, cotangents)
    results = linear_p.bind(*operands[:split], *dense, split=split, apply=adjoint, adjoint=apply)
    pairs = zip(operands[split:], results, strict=True)
    linear = (result if ad.is_undefined_primal(o) else None for o, result in pairs)
    return [*[None] * split, *linear]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, split: int, apply: _Map, adjoint: _Map
) -> tuple[_Leaves, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    linear = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs[split:]]
    apply, adjoint = (jax.vmap(each, (list(axes[:split]), 0)) for each in (apply, adjoint))
    results = linear_p.bind(*operands[:split], *linear, split=split, apply=apply, adjoint=adjoint)
    return results, [0] * len(results)


def _differentiate(
    primals: Sequence[Array],
    tangents: Sequence[_Tangent],
    *,
    split: int,
    apply: _Map,
    adjoint: _Map,
) -> tuple[_Leaves, _Leaves]:
    whole = partial(_evaluate, split=split, apply=apply, adjoint=adjoint)
    return jvp_of_varied(whole, primals, tangents)


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, ad.Zero | SymbolicZero)


def jvp_of_varied(
    function: Callable[..., _Leaves], primals: Sequence[PyTree], tangents: Sequence[PyTree]
) -> tuple[_Leaves, _Leaves]:
    """Do as `jax.jvp` does, but leave out each input whose tangent is a symbolic zero.

    An array of zeros in its place would give NaN where the slope is infinite, as a root's is at 0.
    """
    leaves, tree = jax.tree.flatten(tuple(primals))
    given = dict(enumerate(jax.tree.leaves(tuple(tangents), is_leaf=_is_zero)))
    varied = {i: t for i, t in given.items() if not _is_zero(t)}

    def of_varied(changed: dict[int, Array]) -> _Leaves:
        return function(
            *jax.tree.unflatten(tree, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_varied, ({i: leaves[i] for i in varied},), (varied,))


linear_p.def_impl(_evaluate)
linear_p.def_abstract_eval(_shapes)
mlir.register_lowering(linear_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[linear_p] = _transpose
ad.primitive_jvps[linear_p] = _differentiate
batching.primitive_batchers[linear_p] = _batch
