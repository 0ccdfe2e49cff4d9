"""Finds which entries of the point a polynomial multiplies together, whatever its numbers are.

An entry is set to NaN, which spreads through every sum and product, even one with 0. Only a choice
could hide it, so each choice is replaced by the sum of its cases.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool, Float

from .._core import AnyArray
from .compile import compiled
from .dependence import On, bound, dependences, interpreted, operations, sources_of, union
from .derivatives import with_typical_numbers
from .program import Program, TracedFunction, opened
from .structure import degree, is_inexact, is_polynomial, operations_on


def products_between(
    function: TracedFunction, groups: Bool[np.ndarray, "groups n"]
) -> tuple[Bool[np.ndarray, " groups"], Bool[np.ndarray, "groups groups"]] | None:
    """Say which groups of entries a scalar may read, and which two it may multiply.

    It returns None unless the function is a polynomial whose indices are all known.
    """
    if (typical := _readable(function)) is None:
        return None
    with jax.ensure_compile_time_eval():
        is_read, reached = map(np.asarray, _spread(typical, np.where(groups, np.nan, 1.0)))
    return is_read, reached @ groups.T


def entries_read(
    function: TracedFunction, groups: Bool[np.ndarray, "groups n"]
) -> Bool[np.ndarray, "groups results"] | None:
    """Say which groups of entries each number of the result may read, or None as above."""
    if (typical := _readable(function)) is None:
        return None
    with jax.ensure_compile_time_eval():
        return np.asarray(_reached(typical, np.where(groups, np.nan, 1.0)))


def _readable(function: TracedFunction) -> TracedFunction | None:
    is_plain = is_polynomial(function) and not _has_moving_index(function.program)
    return with_typical_numbers(function) if is_plain else None


@functools.lru_cache(maxsize=64)
def _has_moving_index(program: Program) -> bool:
    """Whether the point is indexed by something that follows from the time or another number."""
    *numbers, _, _ = program.jaxpr.invars
    sources = [On.TIME if is_inexact(each) else On.NOTHING for each in numbers] + [On.POINT] * 2
    return any(
        On.TIME in on and not is_inexact(atom)
        for equation, origins in operations(program.jaxpr, sources)
        if On.POINT in union(origins) and equation.primitive.name != "select_n"
        for atom, on in zip(equation.invars, origins, strict=True)
    )


def has_fixed_curvature(function: TracedFunction) -> bool:
    """Whether a scalar's second derivatives surely depend on neither the point nor the time."""

    def curvature(along: Array, t: Array, p: Array, q: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(function.at(t), (0, 1)), (p, q), (along, along))[1]

    if degree(function) > 2 or not function.is_timed:
        return degree(function) <= 2
    half, time = (jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in ((function.dof,), ()))
    jaxpr = opened(jax.make_jaxpr(curvature)(half, time, half, half))[0]
    return On.TIME not in union(map(dependences(jaxpr, sources_of(jaxpr, True)), jaxpr.outvars))


def largest_array(function: TracedFunction) -> int:
    """The most entries in any array that an operation on the point reads."""
    operands = (atom for each in operations_on(function, On.POINT) for atom in each.equation.invars)
    return max((getattr(atom.aval, "size", 0) for atom in operands), default=0)


@compiled()
def _spread(function: TracedFunction, points: Float[AnyArray, "groups n"]) -> tuple[Array, Array]:
    both = jax.value_and_grad(lambda x: _results(function, x)[0])
    return jax.tree.map(jnp.isnan, jax.lax.map(both, points))


@compiled()
def _reached(function: TracedFunction, points: Float[AnyArray, "groups n"]) -> Array:
    def is_lost(x: Array) -> Array:
        return jnp.concatenate([jnp.isnan(each).ravel() for each in _results(function, x)])

    return jax.lax.map(is_lost, points)


def _results(function: TracedFunction, x: Array) -> list[Array]:
    held = function.at(1.0)
    inputs = [*held.closure, *held.leaves, *jnp.split(x, 2)]
    return interpreted(held.program.jaxpr, inputs, without_choices)  # type: ignore[arg-type]


def without_choices(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name = equation.primitive.name
    if name == "jit":
        return interpreted(equation.params["jaxpr"], operands, without_choices)
    if name == "custom_jvp_call":
        return interpreted(equation.params["call_jaxpr"], operands, without_choices)
    if name == "select_n" and is_inexact(equation.outvars[0]):
        return [sum(map(_bounded, operands[2:]), _bounded(operands[1]))]
    if (
        name == "convert_element_type"
        and is_inexact(equation.outvars[0])
        and not is_inexact(equation.invars[0])
    ):
        operands = [jnp.ones_like(operands[0])]  # XLA turns a product with a flag into a choice.
    return bound(equation, operands)


def _bounded(case: Array) -> Array:
    """A case that is never taken may be infinite, as 1 / r is on a matrix's diagonal."""
    return jnp.where(jnp.isinf(case), 1, case)
