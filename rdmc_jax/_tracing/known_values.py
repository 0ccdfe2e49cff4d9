"""What can be known of a value under jit or vmap, and how it reads in a message."""

import reprlib
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._core import AnyArray

_Tree = TypeVar("_Tree")


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether this runs inside jit, where even a constant becomes a tracer."""
    return is_traced(jax.device_put(np.zeros(0)))


def known(value: Any) -> Any:
    """The value as a NumPy array, or None where jit or vmap hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def library_for(*trees: PyTree) -> ModuleType:
    """Return NumPy unless some of these are traced. Planning in it compiles nothing."""
    return jnp if is_traced(*trees) else np


def on_host(array: AnyArray) -> AnyArray:
    """Return it as NumPy's unless it is traced, so that work on it compiles nothing."""
    return array if is_traced(array) else np.asarray(array)


def without_gradient(tree: _Tree) -> _Tree:
    """Stop the gradient of what is traced, and leave NumPy's arrays on the host."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def on_device(tree: PyTree) -> PyTree:
    """Tracers are left alone. The gradient of `device_put` is committed to its device, so an
    optimiser's second step would compile everything again."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), tree)


def show(value: object) -> str:
    if isinstance(value, np.ndarray | jax.Array) and (array := known(value)) is not None:
        return np.array2string(array, threshold=12, separator=", ").replace("\n", "")
    return getattr(value, "__name__", None) or reprlib.repr(value)
