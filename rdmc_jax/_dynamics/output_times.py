"""Carries a state through the output times."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Flag, Scalar, Times

_State = TypeVar("_State")
_Memory = TypeVar("_Memory")


class Visit(NamedTuple, Generic[_State, _Memory]):
    """At one output time; or, from `visit`, the last state and memory with all the outputs."""

    state: _State
    memory: _Memory
    output: PyTree[Array]


def visit(
    ts: Times,
    start: _State,
    leg: Callable[[_State, _Memory, Scalar, PyTree[Array]], Visit[_State, _Memory]],
    memory: _Memory,
    per_time: PyTree[Array] = None,
) -> Visit[_State, _Memory]:
    """Carry `start` from t = 0 to each of `ts`, which may have any order and sign.

    `leg(state, memory, duration, entry of per_time)` leads to the next time. Times are visited
    outward from 0. The state restarts for the negative ones, and the memory does not. The outputs
    come back in the order of `ts`.
    """
    order = jnp.lexsort((jnp.abs(lax.stop_gradient(ts)), ts < 0))
    ordered = ts[order]
    previous = jnp.concatenate([jnp.zeros(1), ordered[:-1]])
    restarts = (ordered < 0) & (previous >= 0)
    durations = ordered - jnp.where(restarts, 0, previous)

    def one_leg(
        carry: tuple[_State, _Memory], row: tuple[Flag, Scalar, PyTree[Array]]
    ) -> tuple[tuple[_State, _Memory], PyTree[Array]]:
        (state, memory), (restart, duration, entry) = carry, row
        state = jax.tree.map(lambda first, last: jnp.where(restart, first, last), start, state)
        reached = leg(state, memory, duration, entry)
        return (reached.state, reached.memory), reached.output

    rows = (restarts, durations, jax.tree.map(lambda leaf: leaf[order], per_time))
    (state, memory), outputs = lax.scan(one_leg, (start, memory), rows)
    undo = jnp.zeros_like(order).at[order].set(jnp.arange(len(ts)))
    return Visit(state, memory, jax.tree.map(lambda leaf: leaf[undo], outputs))


def states_at(ts: Times, start: _State, advance: Callable[[_State, Scalar], _State]) -> _State:
    """The state at each of `ts`, stacked with time first."""

    def leg(state: _State, memory: None, duration: Scalar, entry: None) -> Visit[_State, None]:
        state = advance(state, duration)
        return Visit(state, None, state)

    return visit(ts, start, leg, None).output
