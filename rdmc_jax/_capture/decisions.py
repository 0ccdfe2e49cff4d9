"""Keeps the decisions of an eager call's planning, so that a traced call can do without its pilots.

Each stage of the planning that runs pilots or scans goes through `kept`. Outside `deciding` that
changes nothing.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax._src.core import trace_ctx
from jax._src.interpreters.batching import BatchTrace
from jaxtyping import PyTree

from .derivatives import is_differentiated
from .known_values import possibly, without_gradient

_Found = TypeVar("_Found")
# A pytree, so a new step is only a new argument of the compiled program.
Decisions = dict[str, PyTree]


class _Call(NamedTuple):
    decisions: Decisions
    is_replay: bool


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A decision that shapes the program. It stays known under jit, and another compiles anew."""

    value: PyTree = dataclasses.field(compare=False)
    numbers: str

    @classmethod
    def of(cls, value: PyTree) -> "Static":
        return cls(value, repr([np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]))


@contextlib.contextmanager
def deciding(decisions: Decisions | None, is_replay: bool = False) -> Iterator[None]:
    """Fill in `decisions` within this context, or replay them. With None, nothing is kept."""
    token = _CALL.set(None if decisions is None else _Call(decisions, is_replay))
    try:
        yield
    finally:
        _CALL.reset(token)


def kept(name: str, find: Callable[[], _Found]) -> _Found:
    """Return what `find` gives, or in a replay what it gave when the plan was made.

    A result that has a derivative, such as the breaks of a pulse of varying length, is not kept.
    """
    call = _CALL.get()
    if call is not None and call.is_replay and name in call.decisions:
        return call.decisions[name]
    with deciding(None):
        found = find()
    if call is not None and not call.is_replay:
        varies = any(possibly(is_differentiated(leaf)) for leaf in jax.tree.leaves(found))
        call.decisions.update({} if varies else {name: without_gradient(found)})
    return found


def kept_static(name: str, find: Callable[[], _Found]) -> _Found:
    """Do as `kept` does, for a result that should be known even under jit."""
    return find() if _CALL.get() is None else kept(name, lambda: Static.of(find())).value


def current_trace() -> object:
    """The innermost transformation that is under way."""
    return trace_ctx.trace


def is_only_batched(outer: object) -> bool:
    """Whether nothing but vmaps lies between that trace and the current one."""
    trace = trace_ctx.trace
    while trace is not outer and isinstance(trace, BatchTrace):
        trace = trace.parent_trace
    return trace is outer
