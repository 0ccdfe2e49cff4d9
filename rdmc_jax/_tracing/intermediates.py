"""What a function's intermediate values tell: its rounding error, and where it switches."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from .._core import Half, PhaseFunction
from .dependence import bound, interpreted
from .functions import TracedFunction

_Rules = dict[str, Callable[..., Array]]
_COMPARED: _Rules = {"sign": jnp.positive} | dict.fromkeys(("lt", "le", "gt", "ge"), jnp.subtract)
ALL_SWITCHES: _Rules = {
    **_COMPARED,
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), lambda x: x - jnp.round(x)),
    "round": lambda x: x - jnp.floor(x) - 0.5,
    "rem": lambda x, y: x / y - jnp.round(x / y),
}


def rounding_error(function: PhaseFunction, p: Half, q: Half) -> PyTree[Array]:
    """The typical error of each result, to first order, when every value in it is rounded.

    It sees cancellation, which the size of the result does not: 1 - cos(q) near 0 has an error of
    one unit in the last place of 1. Each intermediate is scaled by 1 + eps r, with r a fixed normal
    number, and two such trials are combined.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(p, q)

    def perturbed(size: Float[Array, " 2"]) -> list[Array]:
        rng = np.random.default_rng(0)

        def shaken(value: Array) -> Array:
            if not eqx.is_inexact_array(value):
                return value
            scatter = rng.normal(size=(*value.shape, 2)) @ size
            if jnp.iscomplexobj(value):
                scatter = scatter + 1j * (rng.normal(size=(*value.shape, 2)) @ size)
            return value * (1 + scatter).astype(value.dtype)

        def apply(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
            if equation.primitive.name == "jit":
                return interpreted(equation.params["jaxpr"], operands, apply)
            return list(map(shaken, bound(equation, operands)))

        return interpreted(traced, [shaken(p), shaken(q)], apply)

    def combined(trials: Array) -> Array:
        # An infinite slope, as of a root at 0, says nothing about the rounding.
        return jnp.finfo(p.dtype).eps * jnp.nan_to_num(jnp.abs(trials).sum(-1), posinf=0)

    errors = map(combined, jax.jacfwd(perturbed)(jnp.zeros(2, p.dtype)))
    return jax.tree.unflatten(jax.tree.structure(shapes), errors)


def switches(function: TracedFunction, p: Half, q: Half) -> Float[Array, " switches"]:
    """The two sides' difference in each comparison. The function may jump where one is 0."""
    found = function.gathered(p, q, lambda name, operands, _: gaps_of(name, operands, _COMPARED))
    return jnp.concatenate([jnp.zeros(0, p.dtype), *map(jnp.ravel, found)])


def gaps_of(name: str, operands: list[Array], rules: _Rules) -> list[Array]:
    """A number that is 0 where the operation switches, if there is a rule for it."""
    applies = name in rules and jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating)
    return [rules[name](*operands)] if applies else []
