"""What a function's intermediate values tell: its rounding error, its switches and its drives.

A drive is a part of the function that depends on the time alone, and is therefore cheap to scan.
"""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from .._core import Half, PhaseFunction, Scalar
from .dependence import On, Selector, bound, interpreted, union
from .program import TracedFunction, has_mark, marked
from .structure import CONTINUOUS, is_discrete, is_singular, operations_on
from .templates import on_normals

_Rules = dict[str, Callable[..., Array]]
_COMPARED: _Rules = {"sign": jnp.positive} | dict.fromkeys(("lt", "le", "gt", "ge"), jnp.subtract)
ALL_SWITCHES: _Rules = {
    **_COMPARED,
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), lambda x: x - jnp.round(x)),
    "round": lambda x: x - jnp.floor(x) - 0.5,
    "rem": lambda x, y: x / y - jnp.round(x / y),
}
# A drive may turn on at a switch or a kink, or where a tail rises out of the rounding.
_EDGES: _Rules = {
    **{name: rule for name, rule in ALL_SWITCHES.items() if name != "convert_element_type"},
    **dict.fromkeys(("max", "min", "lt_to", "le_to"), _COMPARED["lt"]),
    "clamp": lambda low, x, high: (x - low) * (x - high),
}
_TAILS: _Rules = {
    **dict.fromkeys(("logistic", "cosh"), lambda x: jnp.abs(x) - 36),
    **dict.fromkeys(("erf", "erfc"), lambda x: x * x - 36),
    "exp": lambda x: x + 36,
    "tanh": lambda x: 2 * jnp.abs(x) - 36,
}
_KINKED = frozenset(
    {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
)


_BREAKS = "rdmc_jax: breaks"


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
    return _in_a_row(function, p, q, lambda name, operands, _: gaps_of(name, operands, _COMPARED))


def point_switches(function: TracedFunction, p: Half, q: Half) -> Float[Array, " switches"]:
    """Return such a number for each comparison or rounding that depends on the point."""

    def select(name: str, operands: list[Array], sources: list[On]) -> list[Array]:
        applies = On.POINT in union(sources) and name != "convert_element_type"
        return gaps_of(name, operands, ALL_SWITCHES) if applies else []

    return _in_a_row(function, p, q, select)


def thresholds(function: TracedFunction, p: Half, q: Half) -> Float[Array, " thresholds"]:
    """The fixed numbers with which anything that depends on the point is compared."""

    def select(name: str, operands: list[Array], sources: list[On]) -> list[Array]:
        applies = name in _COMPARED and On.POINT in union(sources)
        return [x for x, on in zip(operands, sources, strict=False) if applies and not on]

    return _in_a_row(function, p, q, select)


def _in_a_row(function: TracedFunction, p: Half, q: Half, select: Selector) -> Array:
    found = function.gathered(p, q, select)
    return jnp.concatenate([jnp.zeros(0, p.dtype), *map(jnp.ravel, found)])


def gaps_of(name: str, operands: list[Array], rules: _Rules) -> list[Array]:
    """A number that is 0 where the operation switches, if there is a rule for it."""
    applies = name in rules and jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating)
    return [rules[name](*operands)] if applies else []


def _gathered_at(function: TracedFunction, t: Scalar, select: Selector) -> list[Array]:
    nowhere = jnp.zeros(function.dof)
    return function.at(t).gathered(nowhere, nowhere, select, is_timed=True)


def _drives(function: TracedFunction, t: Scalar) -> list[Array]:
    """The last values that depend on t, but on neither p nor q. A divisor is inverted."""

    def select(name: str, operands: list[Array], sources: list[On]) -> Iterator[Array]:
        for place, (operand, source) in enumerate(zip(operands, sources, strict=False)):
            if source == On.TIME and On.POINT in union(sources):
                yield 1 / operand if (name, place) == ("div", 1) else operand

    return _gathered_at(function, t, select)


def drive_size(function: TracedFunction) -> int:
    """How many numbers `drives_at` works out, before it sums them."""
    return sum(each.size for each in jax.eval_shape(_drives, function, jnp.zeros(())))


def drives_at(function: TracedFunction, t: Scalar) -> Float[Array, " drives"]:
    """Return one real number for each drive. An array is summed, with weights of no pattern."""

    def summed(array: Array) -> Scalar:
        flat = jnp.ravel(array) * jnp.ones(())
        return (flat.real + np.e * flat.imag) @ np.sin(np.arange(1, 1 + len(flat)) ** 2)

    return jnp.array([jnp.zeros(()), *map(summed, _drives(function, t))])


def drive_switches(function: TracedFunction, t: Scalar) -> list[Float[Array, " switches"]]:
    """Return numbers that pass through 0 wherever a drive jumps."""

    def select(name: str, operands: list[Array], sources: list[On]) -> list[Array]:
        if union(sources) != On.TIME or name == _BREAKS:
            return []
        if name in ALL_SWITCHES or (name in CONTINUOUS and name != "sort"):
            return gaps_of(name, operands, ALL_SWITCHES)
        # A search, an argmax or a sign bit switches where two numbers cross, or one crosses 0.
        reals = [jnp.ravel(x) for x in operands if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
        return [jnp.diff(jnp.sort(jnp.concatenate([jnp.zeros(1), *reals])))]

    return [jnp.ravel(each) for each in _gathered_at(function, t, select)]


def declaring_breaks(gaps: Array) -> Array:
    """Mark numbers that pass through 0 at a drive's breaks, for `declared_breaks` to find."""
    return marked(gaps, _BREAKS)


def declares_breaks(function: TracedFunction) -> bool:
    return has_mark(function, _BREAKS)


def declared_breaks(function: TracedFunction) -> Float[Array, " breaks"]:
    """Where the marked numbers reach 0, if they go on as they do at t = 0.

    That is exact for a pulse whose time is shifted or scaled. Otherwise it only adds stops.
    """

    def select(name: str, operands: list[Array], sources: list[On]) -> list[Array]:
        return operands if name == _BREAKS and sources[0] == On.TIME else []

    def gaps(t: Scalar) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, _gathered_at(function, t, select))])

    gap, rate = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
    return -gap / rate


def compared_times(function: TracedFunction, t: Scalar) -> Float[Array, " switches"]:
    """Numbers that pass through 0 wherever a comparison of the time may turn a drive on."""
    return _gaps_in_time(_EDGES, function, t)


def drive_tails(function: TracedFunction, t: Scalar) -> Float[Array, " tails"]:
    """The exponents of a drive's tails, counted from where they are as small as the rounding."""
    return _gaps_in_time(_TAILS, function, t)


def _gaps_in_time(rules: _Rules, function: TracedFunction, t: Scalar) -> Array:
    def select(name: str, operands: list[Array], sources: list[On]) -> list[Array]:
        return gaps_of(name, operands, rules) if union(sources) == On.TIME else []

    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, _gathered_at(function, t, select))])


def compares_times(function: TracedFunction) -> bool:
    """Whether there are any such numbers, beside those of a pulse that declares its breaks."""
    equations = [each.equation for each in operations_on(function, On.TIME)]
    declared = [each.outvars[0] for each in equations if each.params.get("name") == _BREAKS]
    return any(
        each.primitive.name in _EDGES | _TAILS
        and each.invars[0].aval.dtype.kind == "f"  # type: ignore[attr-defined]
        and not any(each.invars[0] is own for own in declared)
        for each in equations
    )


def may_break(function: TracedFunction) -> bool:
    """Whether a drive may jump or have a kink."""
    return any(
        is_discrete(each.equation) or each.equation.primitive.name in _KINKED
        for each in operations_on(function, On.TIME)
    )


def may_be_singular(function: TracedFunction) -> bool:
    """Whether a drive or its slope may grow without bound, as at a pole or the start of a root."""
    divides = any(
        each.equation.primitive.name == "div" and each.operands[1] == On.TIME
        for each in operations_on(function, On.POINT)
    )
    return divides or any(is_singular(each, On.TIME) for each in operations_on(function, On.TIME))


def has_random_jumps(template: TracedFunction) -> bool:
    """Whether disorder may decide when a drive jumps."""
    return any(is_discrete(each.equation) for each in on_normals(template))


def has_random_edges(template: TracedFunction) -> bool:
    """Whether it may decide when a drive has a kink, a root or the rise of a smooth pulse."""
    return any(
        (each.equation.primitive.name in _EDGES | _TAILS or is_singular(each, On.NORMALS))
        and each.equation.invars[0].aval.dtype.kind == "f"  # type: ignore[attr-defined]
        for each in on_normals(template)
    )
