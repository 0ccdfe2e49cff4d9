"""Finds which entries of the point a polynomial multiplies together, whatever its numbers are.

An entry is set to NaN, which spreads through every sum and product, even one with 0. Only a choice
could hide it, so each choice is replaced by the sum of its cases.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool

from .compile import compiled
from .dependence import On, bound, interpreted
from .derivatives import with_typical_numbers
from .program import TracedFunction
from .structure import is_polynomial, operations_on


def products_between(
    function: TracedFunction, groups: Bool[np.ndarray, "groups n"]
) -> tuple[Bool[np.ndarray, " groups"], Bool[np.ndarray, "groups groups"]] | None:
    """Say which groups of entries a scalar may read, and which two it may multiply.

    It returns None unless the function is a polynomial whose indices are all known.
    """
    if not is_polynomial(function) or (typical := with_typical_numbers(function)) is None:
        return None
    for equation, sources in operations_on(function, On.POINT):
        kinds = (np.dtype(atom.aval.dtype).kind for atom in equation.invars)  # type: ignore[attr-defined]
        moves = (kind in "iu" and On.TIME in on for kind, on in zip(kinds, sources, strict=True))
        if equation.primitive.name != "select_n" and any(moves):
            return None
    with jax.ensure_compile_time_eval():
        is_read, reached = map(np.asarray, _spread(typical, np.where(groups, np.nan, 1.0)))
    return is_read, reached @ groups.T


@compiled()
def _spread(function: TracedFunction, points: Array) -> tuple[Array, Array]:
    held = function.at(1.0)

    def value(x: Array) -> Array:
        inputs = [*held.closure, *held.leaves, *jnp.split(x, 2)]
        return interpreted(held.program.jaxpr, inputs, _without_choices)[0]  # type: ignore[arg-type]

    return jax.tree.map(jnp.isnan, jax.lax.map(jax.value_and_grad(value), points))


def _without_choices(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name = equation.primitive.name
    if name == "jit":
        return interpreted(equation.params["jaxpr"], operands, _without_choices)
    if name == "custom_jvp_call":
        return interpreted(equation.params["call_jaxpr"], operands, _without_choices)
    if name == "select_n" and jnp.issubdtype(jnp.result_type(operands[1]), jnp.inexact):
        return [sum(map(_bounded, operands[2:]), _bounded(operands[1]))]
    return bound(equation, operands)


def _bounded(case: Array) -> Array:
    """A case that is never taken may be infinite, as 1 / r is on a matrix's diagonal."""
    return jnp.where(jnp.isinf(case), 1, case)
