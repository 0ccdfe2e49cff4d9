"""Reads the polynomial structure of a function off its program.

Probing at a few points could miss a coupling that acts only far away. This reading errs on the
safe side only: what it cannot see through counts as having infinite degree.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jax.extend import core

from .dependence import On, Operation, operations, sources_of, union
from .program import Program, TracedFunction, all_equations, custom_rule

# The (degree in p, degree in q) of the monomials that a value may hold.
_Terms = frozenset[tuple[float, float]]
_CONSTANT: _Terms = frozenset({(0, 0)})
_UNKNOWN: _Terms = frozenset({(math.inf, math.inf)})
_HIGHEST_DEGREE = 4

_LINEAR = frozenset(
    "add add_any sub neg reshape squeeze slice broadcast_in_dim concatenate pad transpose rev "  # noqa: SIM905
    "reduce_sum cumsum copy split stack unstack tile real imag conj complex fft name".split()
)
# These operations are linear in every operand but the listed ones, which must be constant.
_LINEAR_UNLESS = {
    "div": slice(1, 2),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "select_n": slice(0, 1),
}
# Operations with a pole or a branch point, and the operand that has it.
_SINGULAR = {"div": 1} | dict.fromkeys(
    "sqrt rsqrt cbrt pow integer_pow log log1p tan asin acos acosh atanh lgamma "  # noqa: SIM905
    "digamma".split(),
    0,
)
_KINKED = frozenset("abs max min clamp reduce_max reduce_min cummax cummin sort".split())  # noqa: SIM905
# Any other operation on real or complex numbers counts as able to jump. A test for equality
# changes its answer only at single points, which no trajectory meets.
CONTINUOUS = (_LINEAR | _LINEAR_UNLESS.keys() | _SINGULAR.keys() | _KINKED) | frozenset(
    "mul dot_general conv_general_dilated square reduce_prod cumprod cumlogsumexp "  # noqa: SIM905
    "reduce_window_sum exp exp2 expm1 logistic sin cos atan sinh cosh tanh asinh erf erfc erf_inv "
    "bessel_i0e bessel_i1e cholesky triangular_solve convert_element_type stop_gradient "
    "optimization_barrier device_put eq ne is_finite".split()
)


def separates(H: TracedFunction) -> bool:
    """Whether H = T(p) + V(q, t) with T at most quadratic."""
    terms = _program_terms(H.program, t_counts_as_q=H.is_timed)
    return not H.spins and all(in_p == 0 or (in_q == 0 and in_p <= 2) for in_p, in_q in terms)


def reads_p(function: TracedFunction) -> bool:
    return any(in_p for in_p, _ in _program_terms(function.program))


def degree(function: TracedFunction) -> float:
    """An upper bound on the polynomial degree in (p, q)."""
    return max(in_p + in_q for in_p, in_q in _program_terms(function.program))


def is_polynomial(function: TracedFunction) -> bool:
    """Whether a function has a low degree, and so no pole, kink or narrow feature in (p, q)."""
    return degree(function) < math.inf


def may_jump(function: TracedFunction) -> bool:
    """Whether a function makes a discrete choice from a real number, as a wall or a table does.

    A choice that is made from the time alone does not count.
    """
    return not is_polynomial(function) and any(
        is_discrete(each.equation) for each in operations_on(function, On.POINT)
    )


def has_kinks(function: TracedFunction) -> bool:
    """Whether a function takes a largest or an absolute value of real numbers from (p, q)."""
    return not is_polynomial(function) and any(
        each.equation.primitive.name in _KINKED and each.equation.invars[0].aval.dtype.kind == "f"  # type: ignore[attr-defined]
        for each in operations_on(function, On.POINT)
    )


def is_rough(function: TracedFunction) -> bool:
    """Whether a function may jump or have a kink as the point moves."""
    return may_jump(function) or has_kinks(function)


def has_branch_points(function: TracedFunction) -> bool:
    """Whether a function takes a root, a logarithm or a quotient that depends on (p, q)."""
    return any(is_singular(each, On.POINT) for each in operations_on(function, On.POINT))


def operations_on(function: TracedFunction, source: On) -> list[Operation]:
    """The operations that depend on the point, or those that depend on the time alone."""
    return _operations_on(function.program, function.is_timed, source)


@functools.lru_cache(maxsize=64)
def _operations_on(program: Program, is_timed: bool, source: On) -> list[Operation]:
    wanted = (On.TIME,) if source == On.TIME else (On.POINT, On.POINT | On.TIME)
    found = operations(program.jaxpr, sources_of(program.jaxpr, is_timed))
    return [each for each in found if union(each.operands) in wanted]


def is_discrete(equation: core.JaxprEqn) -> bool:
    """Whether a small change in a real or complex operand may make a result jump."""
    name = equation.primitive.name
    # A conversion or a sort jumps only where it gives whole numbers.
    gives_whole = name in ("convert_element_type", "sort") and not all(
        map(is_inexact, equation.outvars)
    )
    return any(map(is_inexact, equation.invars)) and (gives_whole or name not in CONTINUOUS)


def is_singular(operation: Operation, source: On) -> bool:
    """Whether an operation has a pole or a branch point in an operand that depends on `source`."""
    place = _SINGULAR.get(operation.equation.primitive.name)
    is_whole_power = (exponent := exponent_of(operation.equation)) >= 0 and exponent % 1 == 0
    return place is not None and source in operation.operands[place] and not is_whole_power


def has_custom_rule(function: TracedFunction) -> bool:
    return any(
        each.primitive.name.startswith("custom_") for each in all_equations(function.program.jaxpr)
    )


def is_inexact(atom: core.Var | core.Literal) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "") in ("f", "c")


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
    """The terms of a custom derivative's call. Its rule may be of a higher degree than it is."""
    results = _walk(equation.params["call_jaxpr"].jaxpr, operands, read_rules)
    if not read_rules:
        return results
    arguments, rule = operands[equation.params["num_consts"] :], custom_rule(equation)
    if rule is None or len(rule.jaxpr.invars) != 2 * len(arguments):
        return [_UNKNOWN] * len(results)
    ruled = _CONSTANT.union(*_walk(rule.jaxpr, arguments * 2, read_rules=False))
    return [terms | ruled for terms in results]


def is_linear_in(equation: core.JaxprEqn, varies: list[bool]) -> bool:
    """Whether an operation is linear in these of its operands together."""
    terms = _apply(equation, [frozenset({(1, 0)}) if own else _CONSTANT for own in varies])
    return max(in_p for in_p, _ in terms) <= 1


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
    if (exponent := exponent_of(equation)) in range(_HIGHEST_DEGREE + 1):
        power = _CONSTANT
        for _ in range(int(exponent)):
            power = _product(power, operands[0])
        return power
    in_p, in_q = (math.inf if any(degrees) else 0 for degrees in zip(*union, strict=True))
    return frozenset({(in_p, in_q)})


def exponent_of(equation: core.JaxprEqn) -> float:
    """The power that an equation raises its operand to, or NaN if it is not a fixed one."""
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
