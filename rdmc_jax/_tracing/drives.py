"""The parts of a function that depend on the time alone, which are cheap to scan."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Scalar
from .dependence import On, Selector, union
from .functions import TracedFunction
from .intermediates import ALL_SWITCHES, gaps_of
from .structure import CONTINUOUS, is_discrete, is_singular, operations_on

_KINKED = frozenset(
    {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
)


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
    """One real number for each. An array's entries are summed, with weights of no pattern."""

    def summed(array: Array) -> Scalar:
        flat = jnp.ravel(array) * jnp.ones(())
        return (flat.real + np.e * flat.imag) @ np.sin(np.arange(1, 1 + len(flat)) ** 2)

    return jnp.array([jnp.zeros(()), *map(summed, _drives(function, t))])


def drive_switches(function: TracedFunction, t: Scalar) -> list[Float[Array, " switches"]]:
    """Numbers that pass through 0 wherever a drive jumps."""

    def select(name: str, operands: list[Array], sources: list[On]) -> list[Array]:
        if union(sources) != On.TIME:
            return []
        if name in ALL_SWITCHES or (name in CONTINUOUS and name != "sort"):
            return gaps_of(name, operands, ALL_SWITCHES)
        # A search, an argmax or a sign bit switches where two numbers cross, or one crosses 0.
        reals = [jnp.ravel(x) for x in operands if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
        return [jnp.diff(jnp.sort(jnp.concatenate([jnp.zeros(1), *reals])))]

    return [jnp.ravel(each) for each in _gathered_at(function, t, select)]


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
