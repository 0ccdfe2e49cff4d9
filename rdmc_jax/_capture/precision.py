"""Lets a function that was written in float64 move trajectories that are held in float32.

An operation is done in float32 if it reads the trajectories. All else stays in float64, so a time,
a drive or a coefficient is rounded only once, where it meets them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._core import is_double
from .dependence import bound, interpreted
from .program import Rule, all_equations, custom_rule

_Tree = TypeVar("_Tree")
_NARROW = {np.dtype("float64"): np.dtype("float32"), np.dtype("complex128"): np.dtype("complex64")}
_WIDE = {narrow: wide for wide, narrow in _NARROW.items()}
# These depend on the width of their operands, or hand them to code that expects it.
_OF_FIXED_WIDTH = frozenset({"bitcast_convert_type", "ffi_call", "pure_callback", "io_callback"})


def narrowed(tree: _Tree) -> _Tree:
    return jax.tree.map(partial(_cast, _NARROW), tree)


def widened(tree: _Tree) -> _Tree:
    return jax.tree.map(partial(_cast, _WIDE), tree)


def _cast(types: dict[np.dtype, np.dtype], value: Array) -> Array:
    other = types.get(jax.typeof(value).dtype)
    return value if other is None else jnp.asarray(value, other)


def in_precision_of(function: Callable[[_Tree], _Tree], tree: _Tree) -> _Tree:
    """Apply a function whose result is like its argument, and keep the type of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    types = [jax.typeof(leaf).dtype for leaf in leaves]
    if not is_double() or _WIDE.keys().isdisjoint(types):
        return function(tree)
    wide = (
        jax.ShapeDtypeStruct(jnp.shape(x), _WIDE.get(t, t))
        for x, t in zip(leaves, types, strict=True)
    )
    traced = jax.make_jaxpr(function)(jax.tree.unflatten(structure, wide))
    results = interpreted(traced, leaves, _apply)
    return jax.tree.unflatten(structure, map(jnp.asarray, results, types))


def _apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name, parameters = equation.primitive.name, equation.params
    written = [atom.aval.dtype for atom in equation.invars]  # type: ignore[attr-defined]
    if [jax.typeof(each).dtype for each in operands] == written:
        return bound(equation, operands)
    if name == "jit":
        return interpreted(parameters["jaxpr"], operands, _apply)
    if (
        name == "custom_jvp_call"
        and not parameters["num_consts"]
        and (rule := custom_rule(equation))
    ):
        return _with_rule(parameters["call_jaxpr"], rule)(*narrowed(operands))
    # A loop, a branch or foreign code runs in float64 as it was written, which is always right.
    if name in _OF_FIXED_WIDTH or len(list(all_equations([equation]))) > 1:
        return narrowed(list(bound(equation, list(map(jnp.asarray, operands, written)))))
    types = {key: _NARROW.get(v, v) for key, v in parameters.items() if isinstance(v, np.dtype)}
    if "precision" in parameters and parameters["precision"] is None:
        # A GPU would round the factors of a product to TF32, which has three digits.
        parameters = parameters | {"precision": (lax.Precision.HIGHEST,) * 2}
    return bound(equation.replace(params=parameters | types), narrowed(operands))


def _with_rule(body: core.ClosedJaxpr, rule: Rule) -> Callable[..., list[Array]]:
    """The narrow form of a function that has a derivative of its own."""

    @jax.custom_jvp
    def function(*operands: Array) -> list[Array]:
        return narrowed(interpreted(body, operands, _apply))

    @function.defjvp
    def _(operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[list, list]:
        both = narrowed(interpreted(rule.jaxpr, [*rule.closure, *operands, *tangents], _apply))
        return both[: len(both) // 2], both[len(both) // 2 :]

    return function
