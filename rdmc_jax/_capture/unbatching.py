"""Takes a plain vmap apart, so that each member of its batch is seen with its values."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching
from jaxtyping import Array, ArrayLike

from .known_values import inside_jit, is_traced

_Inputs = TypeVar("_Inputs")
_Result = TypeVar("_Result")
_Flat = Callable[[Sequence[ArrayLike]], list[Array]]


def plain_batch_size(inputs: object) -> int | None:
    """How many members there are, if vmap and nothing else hides the values of `inputs`."""
    sizes: dict[object, int] = {}
    for leaf in jax.tree.leaves(inputs):
        while is_traced(leaf):
            if not isinstance(axis := getattr(leaf, "batch_dim", "none"), int | None):
                return None
            if axis is not None:
                sizes[leaf._trace] = leaf.val.shape[axis]
            leaf = leaf.val
    return None if not sizes or inside_jit() else int(np.prod(list(sizes.values())))


def one_by_one(function: Callable[[_Inputs], _Result], inputs: _Inputs) -> _Result:
    """Call `function` outside the vmap on each member. All results must have one structure."""
    leaves, tree = jax.tree.flatten(inputs)
    places = [place for place, leaf in enumerate(leaves) if is_traced(leaf)]
    structures = []

    def flat(member: Sequence[ArrayLike]) -> list[Array]:
        own = dict(zip(places, member, strict=True))
        whole = [own.get(place, leaf) for place, leaf in enumerate(leaves)]
        results, structure = jax.tree.flatten(function(jax.tree.unflatten(tree, whole)))
        structures.append(structure)
        return results

    results = _one_by_one_p.bind(*(leaves[place] for place in places), function=flat)
    return jax.tree.unflatten(structures[0], results)


def _each(
    arrays: Sequence[Array], axes: Sequence[int | None], function: _Flat
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    members = ([_member(array, axis, number) for array, axis in pairs] for number in range(size))
    rows = [_one_by_one_p.bind(*member, function=function) for member in members]
    stack = jnp.stack if is_traced(rows) else lambda column: jax.device_put(np.stack(column))
    columns = [stack(column) for column in zip(*rows, strict=True)]
    return columns, [0] * len(columns)


def _member(array: Array, axis: int | None, number: int) -> Array:
    if axis is None:
        return array
    if is_traced(array) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return lax.dynamic_index_in_dim(array, number, axis, keepdims=False)
    return jax.device_put(np.take(np.asarray(array), number, axis))  # This compiles nothing.


_one_by_one_p = core.Primitive("one_by_one")
_one_by_one_p.multiple_results = True
_one_by_one_p.def_impl(lambda *member, function: function(member))
batching.primitive_batchers[_one_by_one_p] = _each
