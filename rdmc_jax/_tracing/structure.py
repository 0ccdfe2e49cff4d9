"""Reads the polynomial structure of a function off its program.

Probing at a few points could miss a coupling that acts only far away. This reading errs on the
safe side only: what it cannot see through counts as having infinite degree.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jax.extend import core

from .functions import TracedFunction
from .program import Program, all_equations, custom_rule

# The (degree in p, degree in q) of the monomials that a value may hold.
_Terms = frozenset[tuple[float, float]]
_CONSTANT: _Terms = frozenset({(0, 0)})
_UNKNOWN: _Terms = frozenset({(math.inf, math.inf)})
_HIGHEST_DEGREE = 4

_LINEAR = frozenset(
    "add add_any sub neg reshape squeeze slice broadcast_in_dim concatenate pad transpose rev "  # noqa: SIM905
    "reduce_sum cumsum copy split stack unstack tile real imag conj complex fft".split()
)
_DISCRETE = frozenset("lt le gt ge sign floor ceil round rem argmax argmin".split())  # noqa: SIM905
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


def separates(H: TracedFunction) -> bool:
    """Whether H = T(p) + V(q, t) with T at most quadratic."""
    terms = _program_terms(H.program, t_counts_as_q=H.is_timed)
    return all(in_p == 0 or (in_q == 0 and in_p <= 2) for in_p, in_q in terms)


def degree(function: TracedFunction) -> float:
    """An upper bound on the polynomial degree in (p, q)."""
    return max(in_p + in_q for in_p, in_q in _program_terms(function.program))


def is_polynomial(function: TracedFunction) -> bool:
    """Of a low degree, and so sure to have no singularity, kink or narrow feature in (p, q)."""
    return degree(function) < math.inf


def may_jump(function: TracedFunction) -> bool:
    """Whether it makes a discrete choice from a real number, as a wall or a table does.

    A choice that is made from the time alone does not count.
    """
    jaxpr = function.program.jaxpr
    if function.is_timed:
        jaxpr = jaxpr.replace(eqns=downstream(jaxpr, jaxpr.invars[-2:]))
    return not is_polynomial(function) and any(map(is_discrete, all_equations(jaxpr)))


def is_discrete(equation: core.JaxprEqn) -> bool:
    name, kinds = equation.primitive.name, [_kind(atom) for atom in equation.invars]
    rounds = name == "convert_element_type" and _kind(equation.outvars[0]) not in "fc"
    return "f" in kinds and (rounds or name in _DISCRETE)


def downstream(jaxpr: core.Jaxpr, sources: Sequence[core.Var]) -> list[core.JaxprEqn]:
    """The equations that depend on any of `sources`."""
    reached, equations = set(sources), []
    for equation in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in reached for atom in equation.invars):
            reached.update(equation.outvars)
            equations.append(equation)
    return equations


def has_custom_rule(function: TracedFunction) -> bool:
    return any(
        each.primitive.name.startswith("custom_") for each in all_equations(function.program.jaxpr)
    )


def _kind(atom: core.Var | core.Literal) -> str:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "")


@functools.lru_cache(maxsize=64)
def _program_terms(program: Program, t_counts_as_q: bool = False) -> _Terms:
    parameters = [_CONSTANT] * (len(program.jaxpr.invars) - 2)
    if t_counts_as_q:
        parameters[-1] = frozenset({(0, 1)})
    return _CONSTANT.union(
        *_walk(program.jaxpr, [*parameters, frozenset({(1, 0)}), frozenset({(0, 1)})])
    )


def _walk(jaxpr: core.Jaxpr, inputs: Sequence[_Terms], read_rules: bool = True) -> list[_Terms]:
    if jaxpr.effects or any(equation.effects for equation in jaxpr.eqns):
        # A mutable reference carries values where this walk does not see them go.
        return [_UNKNOWN] * len(jaxpr.outvars)
    terms = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> _Terms:
        return _CONSTANT if isinstance(atom, core.Literal) else terms.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = _walk(equation.params["jaxpr"].jaxpr, operands, read_rules)
        elif equation.primitive.name == "custom_jvp_call":
            results = _custom_call(equation, operands, read_rules)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        terms.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _custom_call(equation: core.JaxprEqn, operands: list[_Terms], read_rules: bool) -> list[_Terms]:
    """The forces come from the rule, which may be of a higher degree than the function."""
    results = _walk(equation.params["call_jaxpr"].jaxpr, operands, read_rules)
    if not read_rules:
        return results
    arguments, rule = operands[equation.params["num_consts"] :], custom_rule(equation)
    if rule is None or len(rule.jaxpr.invars) != 2 * len(arguments):
        return [_UNKNOWN] * len(results)
    ruled = _CONSTANT.union(*_walk(rule.jaxpr, arguments * 2, read_rules=False))
    return [terms | ruled for terms in results]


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
        power = np.asarray(literal.val)
        return power.real.item() if power.ndim == 0 and power.imag == 0 else math.nan
    if name == "integer_pow":
        return equation.params["y"]
    return 2 if name == "square" else math.nan


def _product(left: _Terms, right: _Terms) -> _Terms:
    def capped(total: float) -> float:
        return total if total <= _HIGHEST_DEGREE else math.inf

    return frozenset((capped(a + c), capped(b + d)) for a, b in left for c, d in right)
