"""Lets a rewritten function stand for the user's only once the two have been seen to agree.

A rewrite is for speed alone. If it raises, or its values differ at any of a few points, the plain
function is used. The verdict is kept for each structure, so an edit to a number costs nothing.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike

from .dependence import interpreted
from .host import as_host_array, in_numpy
from .known_values import is_traced
from .program import Program, all_equations, opened, with_inputs

_POINTS = 3
# These operations could hang at a meaningless point, or call the user's code on one.
_NOT_RUN = frozenset({"while", "pure_callback", "io_callback"})

# From a jaxpr and its closure to others that compute the same, or to None if it has nothing to do.
Rewrite = Callable[[core.Jaxpr, list[ArrayLike]], tuple[core.Jaxpr, list[ArrayLike]] | None]
_VERDICTS: dict[bytes, bool] = {}
_Atom = core.Var | core.Literal


def rewritten(
    rewrite: Rewrite, plain: Program, closure: list[ArrayLike]
) -> tuple[Program, list[ArrayLike]]:
    """Return the rewritten program and its closure if they can be trusted, or else the plain."""
    if plain.jaxpr.effects or any(equation.effects for equation in all_equations(plain.jaxpr)):
        return plain, closure  # Effects refer to inputs by their places.
    try:
        if (found := rewrite(plain.jaxpr, closure)) is None:
            return plain, closure
        program = Program(found[0], plain.outputs)
        if program.digest not in _VERDICTS:
            # The user's numbers may be traced, or 0, or so unlike that one term hides the rest.
            trial = _of_order_1(plain.jaxpr.invars[: len(closure)], closure)
            jaxpr, own = rewrite(plain.jaxpr, trial) or (plain.jaxpr, trial)
            _VERDICTS[program.digest] = agrees(
                plain.jaxpr, trial, lambda inputs: evaluated(jaxpr, [*own, *inputs])
            )
    except Exception:
        return plain, closure
    return (program, found[1]) if _VERDICTS[program.digest] else (plain, closure)


def agrees(
    plain: core.Jaxpr, closure: Sequence, other: Callable[[list], Sequence[ArrayLike]]
) -> bool:
    """Whether `other` gives the jaxpr's results, from the inputs that follow its closure."""
    rng, ours, theirs = np.random.default_rng(0), [], []
    with jax.ensure_compile_time_eval():
        for number in range(_POINTS):
            # The first is positive throughout, so that roots and logarithms have a value.
            inputs = [_drawn(rng, each, number > 0) for each in plain.invars[len(closure) :]]
            ours.append(evaluated(plain, [*closure, *inputs]))
            theirs.append(other(inputs))
    leaves = zip(zip(*ours, strict=True), zip(*theirs, strict=True), strict=True)
    return all(_are_close(np.array(a), np.array(b)) for a, b in leaves)


def can_be_tried(equation: core.JaxprEqn) -> bool:
    """Whether it is safe to run an operation at a meaningless point."""
    return not any(each.primitive.name in _NOT_RUN for each in all_equations([equation]))


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    slack = np.finfo(a.dtype).eps ** 0.6 * np.abs(a).max(where=np.isfinite(a), initial=0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)


def _drawn(rng: np.random.Generator, variable: core.Var, signed: bool = False) -> np.ndarray:
    shape, dtype = variable.aval.shape, variable.aval.dtype  # type: ignore[attr-defined]
    real, imag = rng.uniform(-2 if signed else 0.5, 2 if signed else 1, (2, *shape))
    return np.asarray(real + 1j * imag if dtype.kind == "c" else real).astype(dtype)


def _of_order_1(variables: Sequence[core.Var], values: Sequence[ArrayLike]) -> list[ArrayLike]:
    """Replace the values by numbers of order 1, but keep known indices and any `zero_part`."""
    rng = np.random.default_rng(1)

    def replaced(variable: core.Var, value: ArrayLike) -> ArrayLike:
        if not (is_traced(value) or jnp.issubdtype(variable.aval.dtype, jnp.inexact)):  # type: ignore[attr-defined]
            return value
        number = _drawn(rng, variable)
        if zero := zero_part(value):
            setattr(number, zero, 0)
        return number

    return [replaced(*both) for both in zip(variables, values, strict=True)]


def zero_part(number: ArrayLike) -> str | None:
    """Name the part of a complex constant that is 0 throughout, as "real" is for 1j."""
    if is_traced(number) or not np.iscomplexobj(number):
        return None
    array = np.asarray(number)
    return next((name for name in ("imag", "real") if not getattr(array, name).any()), None)


def evaluated(jaxpr: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence) -> list[Array]:
    """Evaluate one operation at a time, since a long program would take far longer to compile."""

    def apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence:
        name, parameters = equation.primitive.name, equation.params
        if name == "jit":
            return evaluated(parameters["jaxpr"], operands)
        if not can_be_tried(equation):
            total = sum(np.sum(np.real(each)) for each in map(np.asarray, operands))
            results = jax.tree.map(lambda each: each.aval, equation.outvars)
            return [np.full(each.shape, total).astype(each.dtype) for each in results]
        return in_numpy(equation)(*map(as_host_array, operands))

    with np.errstate(all="ignore"):
        return interpreted(jaxpr, inputs, apply)


def with_literals_lifted(
    jaxpr: core.Jaxpr, given: list[ArrayLike]
) -> tuple[core.Jaxpr, list[ArrayLike]]:
    """Turn the numbers written in a program into inputs, so that editing them compiles nothing.

    Calls of jitted functions are written out on the way.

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
    """Whether an operand is a number to lift. Indices and whole powers are structure."""
    if not isinstance(atom, core.Literal):
        return False
    value = np.asarray(atom.val)
    if (primitive, place) == ("pow", 1):
        return bool(np.any(value != np.round(value)))
    return value.dtype.kind in "fc" or primitive == "convert_element_type"
