"""Takes out of a captured function whatever follows from the normals of disorder alone."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from jax.extend import core
from jaxtyping import ArrayLike

from .dependence import bound
from .known_values import is_traced
from .program import with_inputs

_Atom = core.Var | core.Literal
_IS_HOISTING = ContextVar("is_hoisting", default=False)


@contextlib.contextmanager
def hoisting() -> Iterator[None]:
    """Functions that are captured within this context are `hoisted`."""
    token = _IS_HOISTING.set(True)
    try:
        yield
    finally:
        _IS_HOISTING.reset(token)


def is_hoisting() -> bool:
    return _IS_HOISTING.get()


def _variables(atoms: Sequence[_Atom]) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def reached(equations: Sequence[core.JaxprEqn], sources: Sequence[core.Var]) -> set[core.Var]:
    found = {*sources}
    for equation in equations:
        if not found.isdisjoint(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


class _Needed(NamedTuple):
    equations: list[core.JaxprEqn]
    variables: set[core.Var]


def needed(equations: Sequence[core.JaxprEqn], results: Sequence[_Atom]) -> _Needed:
    kept, variables = [], {*_variables(results)}
    for equation in reversed(equations):
        if not variables.isdisjoint(equation.outvars):
            kept.append(equation)
            variables.update(_variables(equation.invars))
    return _Needed(kept[::-1], variables)


def hoisted(jaxpr: core.Jaxpr, numbers: list[Any]) -> tuple[core.Jaxpr, list[ArrayLike]]:
    """Work out now whatever follows from traced numbers alone, and make that an input.

    A trajectory then does it once, and not at each step.
    """
    values: dict[core.Var, Any] = dict(zip(jaxpr.invars, numbers, strict=False))
    others = jaxpr.invars[len(numbers) :]
    is_late = reached(jaxpr.eqns, others)
    is_own = reached(jaxpr.eqns, [each for each in values if is_traced(values[each])]) - is_late
    # A broadcast would only take more memory, and a name must stay to be found.
    stays = [
        each
        for each in jaxpr.eqns
        if is_own.isdisjoint(each.outvars) or each.primitive.name in ("broadcast_in_dim", "name")
    ]
    names = [each.outvars[0] for each in stays if each.primitive.name == "name"]
    equations, variables = needed(stays, [*jaxpr.outvars, *names])
    variables -= {result for each in equations for result in each.outvars}
    results = (result for each in jaxpr.eqns for result in each.outvars)
    inputs = [each for each in (*values, *results) if each in variables]
    for equation in needed(jaxpr.eqns, inputs).equations:
        operands = [x.val if isinstance(x, core.Literal) else values[x] for x in equation.invars]
        values.update(zip(equation.outvars, bound(equation, operands), strict=True))
    return with_inputs(jaxpr, [*inputs, *others], eqns=equations), [values[x] for x in inputs]
