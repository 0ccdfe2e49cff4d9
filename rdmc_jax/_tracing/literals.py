"""Turns the numbers written in a function into its inputs, so that an edit compiles nothing."""

from collections.abc import Sequence

import numpy as np
from jax.extend import core
from jaxtyping import ArrayLike

from .program import opened, with_inputs

_Atom = core.Var | core.Literal


def with_literals_lifted(
    jaxpr: core.Jaxpr, given: list[ArrayLike]
) -> tuple[core.Jaxpr, list[ArrayLike]]:
    """The same program and its closure, with calls of jitted functions written out.

    Equal numbers are kept apart, since an edit may part them. Those inside a loop, a branch or a
    custom derivative stay where they are.
    """
    closure: dict[core.Var, ArrayLike] = dict(zip(jaxpr.invars, given, strict=False))
    equations: list[core.JaxprEqn] = []

    def enclosed(atom: _Atom, value: ArrayLike) -> core.Var:
        variable = core.Var(atom.aval)
        closure[variable] = value
        return variable

    def lifted(atom: _Atom) -> _Atom:
        if not isinstance(atom, core.Literal):
            return atom
        return enclosed(atom, np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]

    def write_out(body: core.Jaxpr, inputs: Sequence[_Atom]) -> list[_Atom]:
        names = dict(zip(body.invars, inputs, strict=True))

        def renamed(atoms: Sequence[_Atom]) -> list[_Atom]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for equation in body.eqns:
            name, operands = equation.primitive.name, renamed(equation.invars)
            results: Sequence[_Atom]
            if name == "jit":
                inner, constants = opened(equation.params["jaxpr"])
                results = write_out(inner, [*map(enclosed, inner.invars, constants), *operands])
            else:
                operands = [
                    lifted(atom) if _is_coefficient(name, place, atom) else atom
                    for place, atom in enumerate(operands)
                ]
                results = [core.Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return renamed(body.outvars)

    outputs = list(map(lifted, write_out(jaxpr, jaxpr.invars)))
    inputs = [*closure, *jaxpr.invars[len(given) :]]
    return with_inputs(jaxpr, inputs, outvars=outputs, eqns=equations), list(closure.values())


def _is_coefficient(primitive: str, place: int, atom: _Atom) -> bool:
    """Indices and whole powers are part of a function's structure."""
    if not isinstance(atom, core.Literal):
        return False
    value = np.asarray(atom.val)
    if (primitive, place) == ("pow", 1):
        return bool(np.any(value != np.round(value)))
    return value.dtype.kind in "fc" or primitive == "convert_element_type"
