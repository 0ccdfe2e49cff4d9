"""Reads the polynomial structure of a function off its program.

Probing at a few points could miss a coupling that acts only far away. This reading errs on the
safe side only: what it cannot see through counts as having infinite degree.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend import core

from .functions import TracedFunction

# The (degree in p, degree in q) of the monomials that a value may hold.
_Terms = frozenset[tuple[float, float]]
_CONSTANT: _Terms = frozenset({(0, 0)})
_HIGHEST_DEGREE = 4

_LINEAR = frozenset(
    "add add_any sub neg reshape squeeze slice broadcast_in_dim concatenate pad transpose rev "  # noqa: SIM905
    "reduce_sum cumsum copy split stack unstack tile real imag conj complex fft".split()
)
# Linear in every operand but these, which must be constant.
_LINEAR_UNLESS = {
    "div": slice(1, 2),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "select_n": slice(0, 1),
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def separates(H: TracedFunction) -> bool:
    """Whether H = T(p) + V(q) with T at most quadratic."""
    return all(in_p == 0 or (in_q == 0 and in_p <= 2) for in_p, in_q in _terms(H))


def degree(function: TracedFunction) -> float:
    """An upper bound on the polynomial degree in (p, q)."""
    return max(in_p + in_q for in_p, in_q in _terms(function))


def _terms(function: TracedFunction) -> _Terms:
    inputs = [_CONSTANT] * len(function.leaves) + [frozenset({(1, 0)}), frozenset({(0, 1)})]
    return _CONSTANT.union(*_walk(function.program.jaxpr, inputs))


def _walk(jaxpr: core.Jaxpr, inputs: Sequence[_Terms]) -> list[_Terms]:
    terms = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> _Terms:
        return _CONSTANT if isinstance(atom, core.Literal) else terms.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in _CALLS:
            results = _walk(equation.params[_CALLS[equation.primitive.name]].jaxpr, operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        terms.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: core.JaxprEqn, operands: list[_Terms]) -> _Terms:
    name, union = equation.primitive.name, _CONSTANT.union(*operands)
    if name in _LINEAR:
        return union
    if name in _LINEAR_UNLESS and all(o == _CONSTANT for o in operands[_LINEAR_UNLESS[name]]):
        return union
    if name == "convert_element_type" and np.dtype(equation.params["new_dtype"]).kind in "fc":
        return union
    if name in ("mul", "dot_general"):
        return _product(*operands)
    if (exponent := _exponent(equation)) in range(_HIGHEST_DEGREE + 1):
        power = _CONSTANT
        for _ in range(int(exponent)):
            power = _product(power, operands[0])
        return power
    in_p, in_q = (math.inf if any(degrees) else 0 for degrees in zip(*union, strict=True))
    return frozenset({(in_p, in_q)})


def _exponent(equation: core.JaxprEqn) -> float:
    name = equation.primitive.name
    if name == "pow" and isinstance(literal := equation.invars[1], core.Literal):
        return np.asarray(literal.val).item() if np.ndim(literal.val) == 0 else math.nan
    if name == "integer_pow":
        return equation.params["y"]
    return 2 if name == "square" else math.nan


def _product(left: _Terms, right: _Terms) -> _Terms:
    def capped(total: float) -> float:
        return total if total <= _HIGHEST_DEGREE else math.inf

    return frozenset((capped(a + c), capped(b + d)) for a, b in left for c, d in right)
