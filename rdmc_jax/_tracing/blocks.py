"""Work on any number of output times with code that is compiled for a fixed number."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Count, Times
from .known_values import inside_jit, is_traced

_Carry = TypeVar("_Carry")
_Shared = TypeVar("_Shared")
_Rows = TypeVar("_Rows")


def blocks_of(rows: _Rows, size: int) -> Iterator[tuple[_Rows, int]]:
    """Cut each leaf along its first axis. A block comes with its count, before repeats fill it."""
    rows = jax.tree.map(np.asarray, rows)
    total = len(jax.tree.leaves(rows)[0])
    for first in range(0, total, size):
        places = np.minimum(np.arange(first, first + size), total - 1)
        yield jax.tree.map(lambda leaf, at=places: leaf[at], rows), min(size, total - first)


def rejoined(blocks: list[_Rows], total: int) -> _Rows:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *blocks)


def over_times(
    function: Callable[[Times], tuple[_Shared, _Rows]], ts: Times, size: int
) -> tuple[_Shared, _Rows]:
    """`function` returns what all times share, and arrays with a row for each.

    It must be a `jax.tree_util.Partial`, so that any traced arguments show.
    """
    if is_traced(function, ts) or inside_jit():
        return function(ts)
    results = [function(block) for block, _ in blocks_of(ts, size)]
    return results[0][0], rejoined([rows for _, rows in results], len(ts))


def scan_first(
    count: Count | None,
    body: Callable[[_Carry, _Rows], tuple[_Carry, PyTree[Array]]],
    carry: _Carry,
    rows: _Rows,
) -> tuple[_Carry, PyTree[Array]]:
    """`lax.scan` over the first `count` rows, or all. With a count it has no reverse mode."""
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
