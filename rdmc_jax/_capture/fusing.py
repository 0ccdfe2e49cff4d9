"""A loop that a GPU runs as one kernel for each trip.

XLA fuses a trip's operations on the lanes, if no inner loop parts them. But it launches a kernel
for each number that the lanes share, such as a stage's duration or the value of a drive. So inner
loops are written out, and those numbers are worked out for all trips beforehand, in one table.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._core import Count, is_double
from .dependence import bound, carried_by, interpreted
from .known_values import is_traced
from .program import all_equations, opened, with_inputs

_Carry = TypeVar("_Carry")
_LONGEST_UNROLL, _LARGEST_SHARED = 16, 64


def repeat_fused(body: Callable[[Count, _Carry], _Carry], trips: int, carry: _Carry) -> _Carry:
    """Run numbered trips on a carry of lane arrays. The loop loses any custom derivatives."""
    leaves, tree = jax.tree.flatten(carry)
    numbers = jnp.arange(trips)
    traced = jax.make_jaxpr(body)(numbers[0], carry)
    flat = jax.make_jaxpr(lambda *inputs: interpreted(traced, inputs, partial(_written_out, {})))
    jaxpr, closure = opened(flat(numbers[0], *leaves))
    shared, own, passed = _parted(jaxpr, len(closure) + 1)
    values = jax.vmap(partial(jax.core.eval_jaxpr, shared, [], *closure))(numbers)
    # One table takes one kernel to read. It holds any counts and flags exactly.
    columns = (each.reshape(trips, -1).astype(float) for each in values)
    table = lax.optimization_barrier(jnp.hstack([jnp.zeros((trips, 0)), *columns]))

    def trip(number: Count, leaves: list[Array]) -> list[Array]:
        row = iter(lax.dynamic_index_in_dim(table, number, 0, False, allow_negative_indices=False))
        read = (
            jnp.array([next(row) for _ in range(each.size)]).astype(each.dtype).reshape(each.shape)
            for each in passed
        )
        return jax.core.eval_jaxpr(own, [], *read, *closure, number, *leaves)

    return jax.tree.unflatten(tree, lax.fori_loop(0, trips, trip, leaves))


def _written_out(
    seen: dict[str, tuple], equation: core.JaxprEqn, operands: list[Array]
) -> Sequence[Array]:
    """Apply an operation without its inner loops, and only once for the same operands."""
    name, parameters, apply = equation.primitive.name, equation.params, partial(_written_out, seen)
    if name == "optimization_barrier":
        return operands
    if name in ("jit", "custom_jvp_call"):
        return interpreted(parameters["jaxpr" if name == "jit" else "call_jaxpr"], operands, apply)
    if name == "scan" and parameters["length"] <= _LONGEST_UNROLL and not parameters["reverse"]:
        carried = carried_by(equation)
        fixed, carry, rows = operands[: carried.start], operands[carried], operands[carried.stop :]
        if len(carry) == len(equation.outvars):
            for number in range(parameters["length"]):
                inputs = [*fixed, *carry, *(row[number] for row in rows)]
                carry = interpreted(parameters["jaxpr"], inputs, apply)
            return carry
    if len(list(all_equations([equation]))) > 1:
        return bound(equation, operands)
    names = [
        id(x) if is_traced(x) or np.ndim(x) else (jax.typeof(x), np.asarray(x).tobytes())
        for x in operands
    ]
    if (key := repr((name, parameters, names))) not in seen:
        seen[key] = bound(equation, operands), operands  # The operands keep their ids in use.
    return seen[key][0]


def _parted(jaxpr: core.Jaxpr, first_carried: int) -> tuple[core.Jaxpr, core.Jaxpr, list]:
    """Part a trip into what the lanes share and the rest. Return the types that pass between."""
    lanes = jaxpr.invars[first_carried].aval.shape[-1:]  # type: ignore[attr-defined]
    given = jaxpr.invars[:first_carried]
    known, shared, own = set(given), list[core.JaxprEqn](), list[core.JaxprEqn]()

    def fits_table(array: Any) -> bool:
        is_exact = array.dtype.kind in "bf" or (array.dtype.kind in "iu" and is_double())
        return bool(is_exact and array.size <= _LARGEST_SHARED and array.shape[-1:] != lanes)

    for equation in jaxpr.eqns:
        is_shared = all(isinstance(x, core.Literal) or x in known for x in equation.invars)
        is_shared &= all(fits_table(x.aval) for x in equation.outvars)
        (shared if is_shared else own).append(equation)
        known.update(equation.outvars if is_shared else ())
    read = (x for atoms in (*(each.invars for each in own), jaxpr.outvars) for x in atoms)
    made = known - set(given)
    passed = list(dict.fromkeys(x for x in read if isinstance(x, core.Var) and x in made))
    return (
        with_inputs(jaxpr, given, eqns=shared, outvars=passed),
        with_inputs(jaxpr, [*passed, *jaxpr.invars], eqns=own),
        [each.aval for each in passed],
    )
