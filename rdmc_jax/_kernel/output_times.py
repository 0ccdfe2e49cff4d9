"""The order in which output times are visited, and the blocks that they are cut into.

An eager call works on blocks of a fixed size, so that a new number of times compiles nothing.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._capture import inside_jit, is_traced, on_host, without_gradient, xp
from .._core import AnyArray, Flag, Scalar, Times

_State = TypeVar("_State")
_Memory = TypeVar("_Memory")
_Shared = TypeVar("_Shared")
_Rows = TypeVar("_Rows")


class OutputOrder(NamedTuple):
    """The times are visited outward from 0: first the positive ones, and then the negative.

    Attributes:
        order: which time each interval leads to.
        restarts: whether an interval begins at t = 0, and not where the one before it ended.
        durations: of each interval.
        places: which interval leads to each time.
    """

    order: Int[AnyArray, " times"]
    restarts: Bool[AnyArray, " times"]
    durations: Float[AnyArray, " times"]
    places: Int[AnyArray, " times"]


def output_order(ts: AnyArray) -> OutputOrder:
    """Sort the output times into the intervals that lead to them."""
    ts = on_host(ts)
    order = xp.lexsort((xp.abs(without_gradient(ts)), ts < 0))
    ordered = ts[order]
    previous = xp.concatenate([xp.zeros(1, ts.dtype), ordered[:-1]])
    restarts = (xp.arange(len(ts)) == 0) | (ordered < 0) & (previous >= 0)
    return OutputOrder(
        order, restarts, ordered - xp.where(restarts, 0, previous), xp.argsort(order)
    )


class Visit(NamedTuple, Generic[_State, _Memory]):
    """The state at one output time. `visit` returns the last one, with all the outputs."""

    state: _State
    memory: _Memory
    output: PyTree[Array]


def visit(
    ts: Times,
    start: _State,
    interval: Callable[[_State, _Memory, Scalar], Visit[_State, _Memory]],
    memory: _Memory,
) -> Visit[_State, _Memory]:
    """Carry `start` from t = 0 to each of `ts`, which may have any order and sign.

    `interval(state, memory, duration)` leads to the next time. The state restarts for the negative
    times, and the memory does not. The outputs come back in the order of `ts`.
    """
    order = output_order(ts)

    def one_interval(
        carry: tuple[_State, _Memory], row: tuple[Flag, Scalar]
    ) -> tuple[tuple[_State, _Memory], PyTree[Array]]:
        (state, memory), (restart, duration) = carry, row
        reached = interval(
            jax.tree.map(partial(jnp.where, restart), start, state), memory, duration
        )
        return (reached.state, reached.memory), reached.output

    rows = jnp.asarray(order.restarts), jnp.asarray(order.durations)
    (state, memory), outputs = lax.scan(one_interval, (start, memory), rows)
    return Visit(state, memory, jax.tree.map(lambda leaf: leaf[order.places], outputs))


def states_at(ts: Times, start: _State, advance: Callable[[_State, Scalar], _State]) -> _State:
    """The state at each of `ts`, stacked with time first."""

    def interval(state: _State, memory: None, duration: Scalar) -> Visit[_State, None]:
        state = advance(state, duration)
        return Visit(state, None, state)

    return visit(ts, start, interval, None).output


def blocks_of(rows: _Rows, size: int) -> Iterator[tuple[_Rows, int]]:
    """Cut each leaf along its first axis. Yield each block with its count before padding."""
    rows = jax.tree.map(np.asarray, rows)
    total = len(jax.tree.leaves(rows)[0])
    for first in range(0, total, size):
        places = np.minimum(np.arange(first, first + size), total - 1)
        yield jax.tree.map(lambda leaf, at=places: leaf[at], rows), min(size, total - first)


def rejoined(blocks: list[_Rows], total: int) -> _Rows:
    """Join blocks along their first axis, and drop the padding."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *blocks)


def over_times(
    function: Callable[[Times], tuple[_Shared, _Rows]], ts: Times, size: int
) -> tuple[_Shared, _Rows]:
    """Apply a function to all the times, a block at a time in an eager call.

    The function returns what all times share, and arrays with a row for each. It must be a
    `jax.tree_util.Partial`, so that any traced arguments show.
    """
    if is_traced(function, ts) or inside_jit():
        return function(ts)
    results = [function(block) for block, _ in blocks_of(ts, size)]
    return results[0][0], rejoined([rows for _, rows in results], len(ts))
