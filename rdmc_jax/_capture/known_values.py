"""Tells values that are known from those that jit or vmap hides.

The search for a step computes with `xp`, so that it runs on the host wherever it can, and is traced
only where it must be.
"""

import contextlib
import functools
import reprlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.core import eval_context, trace_ctx, trace_state_clean
from jax._src.interpreters.batching import BatchTrace
from jaxtyping import PyTree

from .._core import AnyArray

_Tree = TypeVar("_Tree")
_Arguments = ParamSpec("_Arguments")
_ON_HOST = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool})


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether this runs inside jit, where even a constant becomes a tracer."""
    return not trace_state_clean() and is_traced(jax.device_put(np.zeros(0)))


def as_if_eager() -> contextlib.AbstractContextManager[None]:
    """Compute at once within this context, even inside jit. No tracer may enter it."""
    return eval_context()


def current_trace() -> object:
    """The innermost transformation that is under way."""
    return trace_ctx.trace


def is_only_batched(outer: object) -> bool:
    """Whether nothing but vmaps lies between that trace and the current one."""
    trace = trace_ctx.trace
    while trace is not outer and isinstance(trace, BatchTrace):
        trace = trace.parent_trace
    return trace is outer


def known(value: Any) -> Any:
    """The value as a NumPy array, or None where jit or vmap hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_numpy(value: Any) -> Any:
    """Convert a value that must be known, as it is in a message. Any derivative is dropped."""
    return np.asarray(without_gradient(value))


def possibly(condition: object) -> bool:
    """Whether the condition is true, or is hidden by a trace."""
    if isinstance(condition, jax.core.Tracer):
        return (value := known(condition)) is None or bool(value)
    return bool(condition)


def surely(condition: object) -> bool:
    """Whether the condition is known to be true."""
    return bool(known(condition) if isinstance(condition, jax.core.Tracer) else condition)


def on_host(array: AnyArray) -> AnyArray:
    """Return a NumPy array unless this one is traced, so that arithmetic compiles nothing."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def on_device(tree: PyTree) -> PyTree:
    """Put a tree's NumPy arrays on the device.

    Tracers are left alone. The gradient of `device_put` is committed to its device, so an
    optimiser's second step would compile everything again.
    """
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), tree
    )


def without_gradient(tree: _Tree) -> _Tree:
    """Do as `lax.stop_gradient` does, but return known values as they are, which is far faster."""

    def stopped(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = leaf.to_concrete_value()
        return lax.stop_gradient(leaf) if value is None else value

    return jax.tree.map(stopped, tree)


class _ArrayFunctions:
    """Each function is NumPy's, unless an argument is traced and it must be JAX's.

    An eager JAX operation has to be compiled, which takes far longer than planning does. Like
    JAX's, these functions give NaN and infinity without a warning.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        numpys, jaxs = np.errstate(all="ignore")(getattr(np, name)), getattr(jnp, name)

        def function(*arguments: Any, **keywords: Any) -> Any:
            if not keywords and _ON_HOST.issuperset(map(type, arguments)):  # This is for speed.
                return numpys(*arguments)
            if is_traced(arguments, keywords):
                return jaxs(*arguments, **keywords)
            own = (np.asarray(each) if isinstance(each, jax.Array) else each for each in arguments)
            return numpys(*own, **keywords)

        setattr(self, name, function)
        return function


xp = _ArrayFunctions()


def while_loop(
    goes_on: Callable[[_Tree], object], body: Callable[[_Tree], _Tree], state: _Tree, *read: PyTree
) -> _Tree:
    """A Python loop, or JAX's if the state or anything that the body will `read` is traced."""
    if is_traced(state, read):
        return lax.while_loop(goes_on, body, state)
    with np.errstate(all="ignore"):
        while goes_on(state):
            state = body(state)
    return state


def jit_if_traced(function: Callable[_Arguments, _Tree]) -> Callable[_Arguments, _Tree]:
    """Run a function of `xp` on the host. Under a trace make it one program, which JAX reuses."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Tree:
        return (jitted if is_traced(arguments, keywords) else function)(*arguments, **keywords)

    return call


def show(value: object) -> str:
    """How a value reads in a message."""
    if isinstance(value, np.ndarray | jax.Array) and (array := known(value)) is not None:
        return np.array2string(array, threshold=12, separator=", ").replace("\n", "")
    text = getattr(value, "__name__", None) or reprlib.repr(value)
    return type(value).__name__ if callable(value) and "\n" in text else text
