"""What a function's intermediate values tell: its rounding error, and where it switches."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from .._core import Half, PhaseFunction

_COMPARED: dict[str, Callable[..., Array]] = {"sign": jnp.positive}
_COMPARED |= dict.fromkeys(("lt", "le", "gt", "ge"), jnp.subtract)
_ROUNDED: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), lambda x: x - jnp.round(x)),
    "round": lambda x: x - jnp.floor(x) - 0.5,
    "rem": lambda x, y: x / y - jnp.round(x / y),
}
_Watcher = Callable[[core.JaxprEqn, list[Array], list[Array]], list[Array]]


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

        return _watch(
            traced, [shaken(p), shaken(q)], lambda _, __, results: list(map(shaken, results))
        )

    def combined(trials: Array) -> Array:
        # An infinite slope, as of a root at 0, says nothing about the rounding.
        return jnp.finfo(p.dtype).eps * jnp.nan_to_num(jnp.abs(trials).sum(-1), posinf=0)

    errors = map(combined, jax.jacfwd(perturbed)(jnp.zeros(2, p.dtype)))
    return jax.tree.unflatten(jax.tree.structure(shapes), errors)


def switches(function: PhaseFunction, p: Half, q: Half) -> Float[Array, " switches"]:
    """The two sides' difference in each comparison. The function may jump where one is 0."""
    return _gaps(function, p, q, _COMPARED)


def all_switches(function: PhaseFunction, p: Half, q: Half) -> Float[Array, " switches"]:
    """With numbers too that pass through 0 where a rounding or a remainder jumps."""
    return _gaps(function, p, q, _COMPARED | _ROUNDED)


def _gaps(
    function: PhaseFunction, p: Half, q: Half, rules: dict[str, Callable[..., Array]]
) -> Float[Array, " switches"]:
    found = [jnp.zeros(0, p.dtype)]

    def note(equation: core.JaxprEqn, operands: list[Array], results: list[Array]) -> list[Array]:
        rule = rules.get(equation.primitive.name)
        if rule and jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            found.append(jnp.ravel(rule(*operands)))
        return results

    _watch(jax.make_jaxpr(function)(p, q), [p, q], note)
    return jnp.concatenate(found)


def _watch(traced: core.ClosedJaxpr, inputs: list[Array], watcher: _Watcher) -> list[Array]:
    """Evaluate, passing each equation's results through `watcher`."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(atom: core.Var | core.Literal) -> Array:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name == "jit":
            results = _watch(equation.params["jaxpr"], operands, watcher)
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = watcher(
                equation, operands, results if primitive.multiple_results else [results]
            )
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
