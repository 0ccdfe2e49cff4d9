"""Rewrites a function of complex amplitudes in real arithmetic.

A complex number becomes its two parts, and an even power of a modulus becomes a power of the sum of
their squares. A polynomial in z and conj(z) is then seen to be one in p and q. It runs as fast as
one, and has all its derivatives at z = 0, where the modulus has none. An operation with no rule
here, such as an FFT or a loop, is given complex numbers again.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, ArrayLike, PyTree

from .dependence import bound, interpreted
from .program import Program, opened
from .rewriting import zero_part
from .structure import exponent_of

# These operations only move entries. The second set is linear too, with real coefficients.
_MOVING = frozenset(
    "broadcast_in_dim copy dynamic_slice gather reshape rev slice split squeeze stop_gradient "  # noqa: SIM905
    "tile transpose unstack".split()
)
_LINEAR = _MOVING | frozenset(
    "concatenate cumsum dynamic_update_slice neg pad reduce_sum select_n stack".split()  # noqa: SIM905
)
_Tree = TypeVar("_Tree")
_Part = Array | None  # None is a part that is known to be 0, and so costs nothing.


class _Complex(NamedTuple):
    real: _Part
    imag: _Part


@dataclasses.dataclass(eq=False)
class _Modulus:
    """A real number that is the modulus of z, up to its sign. Its square takes no root."""

    value: Array
    z: _Complex

    @functools.cached_property
    def square(self) -> Array:
        first, *rest = map(lax.square, jax.tree.leaves(self.z))
        return sum(rest, first)


class _Zero(NamedTuple):
    """A real number that is known to be 0, such as the real part of 1j."""

    value: Array


_Value = Array | _Complex | _Modulus | _Zero


def in_real_arithmetic(
    jaxpr: core.Jaxpr, closure: list[ArrayLike]
) -> tuple[core.Jaxpr, list[ArrayLike]] | None:
    """Return the same function of the same inputs, or None if no operation is saved."""
    if not _costly_operations(jaxpr):
        return None
    found = _rewritten(Program(jaxpr, None), tuple(map(zero_part, closure)))
    return None if found is None else (found, closure)


def on_parts(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """Run one of our own functions of real arrays in real arithmetic."""

    def call(*arguments: PyTree) -> _Tree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = interpreted(traced, jax.tree.leaves(arguments), _applied)  # type: ignore[arg-type]
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_joined, results))

    return call


def _costly_operations(jaxpr: core.Jaxpr) -> int:
    return sum(
        each.primitive.name == "abs" or any(_is_complex(v.aval) for v in each.outvars)
        for each in jaxpr.eqns
    )


@functools.lru_cache(maxsize=256)
def _rewritten(plain: Program, zero_parts: tuple[str | None, ...]) -> core.Jaxpr | None:
    moduli: dict[object, Sequence[_Value]] = {}

    def apply(equation: core.JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        """Share each modulus among its uses. XLA would not share the work of their gradients."""
        if equation.primitive.name != "abs":
            return _applied(equation, operands)
        return moduli.setdefault(id(equation.invars[0]), _applied(equation, operands))

    def evaluate(*inputs: Array) -> list[Array]:
        known = [
            _parts(number)._replace(**{zero: None}) if zero else number
            for number, zero in zip(inputs, zero_parts, strict=False)
        ]
        results = interpreted(plain.jaxpr, [*known, *inputs[len(known) :]], apply)  # type: ignore[list-item, arg-type]
        return list(map(_joined, results))

    jaxpr, constants = opened(jax.make_jaxpr(evaluate)(*(v.aval for v in plain.jaxpr.invars)))
    jaxpr = _without_dead_code(jaxpr)
    saves = _costly_operations(jaxpr) < _costly_operations(plain.jaxpr)
    return jaxpr if saves and not constants else None


def _without_dead_code(jaxpr: core.Jaxpr) -> core.Jaxpr:
    needed, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1])


def _applied(equation: core.JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
    has_complex = any(_is_complex(atom.aval) for atom in (*equation.invars, *equation.outvars))
    has_zero = any(isinstance(each, _Zero) for each in operands)
    rule = _on_parts if has_complex or has_zero else _on_moduli
    if (results := rule(equation, operands) or _scaled(equation, operands)) is None:
        return bound(equation, list(map(_joined, operands)))
    # A part that was added to 0 has not yet been broadcast.
    return [
        result
        if isinstance(result, _Modulus)
        else jax.tree.map(functools.partial(_fitted, variable.aval), result)
        for variable, result in zip(equation.outvars, results, strict=True)
    ]


def _scaled(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value] | None:
    """Divide an array by a real scalar through its reciprocal, which JAX 0.12 does not do for z.

    A scalar such as t / dt keeps its rounding, which may decide an index.
    """
    if equation.primitive.name != "div":
        return None
    top, bottom = map(_joined, operands)
    applies = jnp.result_type(bottom).kind == "f" and jnp.ndim(bottom) == 0 < jnp.ndim(top)
    return [top * (1 / jnp.asarray(bottom))] if applies else None


def _on_moduli(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value] | None:
    """Apply a real operation, if it makes a modulus or can use the square of one."""
    name, first = equation.primitive.name, next(iter(operands), None)
    if name != "abs" and not any(isinstance(each, _Modulus) for each in operands):
        return None
    values = bound(equation, list(map(_joined, operands)))
    if not jnp.issubdtype(values[0].dtype, jnp.floating):
        return None
    inner = [each.z if isinstance(each, _Modulus) else _parts(each) for each in operands]
    if name == "abs":
        return [_Modulus(values[0], inner[0])]
    if name == "mul" and isinstance(first, _Modulus) and first is operands[1]:
        return [first.square]
    if name == "mul":
        return [_Modulus(values[0], _product(inner[0], inner[1]))]
    if not isinstance(first, _Modulus):
        return None
    if (exponent := exponent_of(equation)) % 2 == 0:
        return [first.square if exponent == 2 else lax.integer_pow(first.square, int(exponent / 2))]
    if name == "div" or _only_moves(equation):
        others = list(map(_joined, operands[1:]))
        parts = [
            [None] * len(values) if x is None else bound(equation, [x, *others]) for x in first.z
        ]
        return list(map(_Modulus, values, map(_Complex, *parts)))
    return None


def _on_parts(equation: core.JaxprEqn, operands: list[_Value]) -> Sequence[_Value] | None:
    """Apply an operation on complex numbers or on their parts, if it has a rule."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    if _is_complex(result) and (name in _LINEAR - _MOVING or _only_moves(equation)):
        return _on_each_part(equation, operands)
    if name not in _RULES and not (exponent_of(equation) > 0 and exponent_of(equation) % 1 == 0):
        return None
    found = _RULES.get(name, _power)(equation, *map(_parts, operands))
    if not isinstance(found, _Complex):
        return None if found is None else [found]
    if not _is_complex(result):
        return [_Zero(jnp.zeros(())) if found.real is None else found.real]
    return [found if jax.tree.leaves(found) else _Complex(jnp.zeros(()), None)]


def _on_each_part(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Complex]:
    is_complex = [_is_complex(atom.aval) for atom in equation.invars]
    pairs = [_parts(each) for each, own in zip(operands, is_complex, strict=True) if own]

    def on_part(place: int) -> Sequence[_Part]:
        if all(pair[place] is None for pair in pairs):
            return [None] * len(equation.outvars)
        filled = (_filled(pair)[place] for pair in pairs)
        both = zip(operands, is_complex, strict=True)
        return bound(equation, [next(filled) if own else _joined(each) for each, own in both])

    return list(map(_Complex, on_part(0), on_part(1)))


def _only_moves(equation: core.JaxprEqn) -> bool:
    """A gather does more if it has a fill value of its own, which both parts would take."""
    return equation.primitive.name in _MOVING and not equation.params.get("fill_value")


def _plus(a: _Part, b: _Part) -> _Part:
    return b if a is None else a if b is None else a + b


def _minus(a: _Part, b: _Part) -> _Part:
    return a if b is None else -b if a is None else a - b


def _product(a: _Complex, b: _Complex, times: Callable[..., Array] = operator.mul) -> _Complex:
    def of(x: _Part, y: _Part) -> _Part:
        return None if x is None or y is None else times(x, y)

    real = _minus(of(a.real, b.real), of(a.imag, b.imag))
    return _Complex(real, _plus(of(a.real, b.imag), of(a.imag, b.real)))


def _contraction(equation: core.JaxprEqn, a: _Complex, b: _Complex) -> _Complex:
    real = equation.replace(params=equation.params | {"preferred_element_type": None})
    return _product(a, b, lambda x, y: bound(real, [x, y])[0])


def _quotient(_: core.JaxprEqn, a: _Complex, b: _Complex) -> _Complex | None:
    """Only a real divisor has a rule, since the square of a complex one's modulus may overflow."""
    return None if b.imag is not None or b.real is None else _product(a, _Complex(1 / b.real, None))


def _power(equation: core.JaxprEqn, base: _Complex, *_: _Complex) -> _Complex:
    def raised(exponent: int) -> _Complex:
        if exponent == 1:
            return base
        half = raised(exponent // 2)
        return _product(_product(half, half), base) if exponent % 2 else _product(half, half)

    return raised(int(exponent_of(equation)))


def _exponential(_: core.JaxprEqn, z: _Complex) -> _Complex | None:
    if z.imag is None:
        return None
    phase = _Complex(jnp.cos(z.imag), jnp.sin(z.imag))
    return phase if z.real is None else _product(_Complex(jnp.exp(z.real), None), phase)


def _converted(equation: core.JaxprEqn, z: _Complex) -> _Complex | None:
    if (dtype := np.dtype(equation.params["new_dtype"])).kind not in "fc":
        return None
    return jax.tree.map(lambda part: jnp.asarray(part).astype(jnp.finfo(dtype).dtype), z)


def _modulus(_: core.JaxprEqn, z: _Complex) -> _Modulus | None:
    return _Modulus(jnp.abs(_joined(z)), z) if jax.tree.leaves(z) else None


# A rule for a real result gives it as the real part.
_RULES: dict[str, Callable[..., _Complex | _Modulus | None]] = {
    "abs": _modulus,
    "add": lambda _, a, b: _Complex(*map(_plus, a, b)),
    "add_any": lambda _, a, b: _Complex(*map(_plus, a, b)),
    "complex": lambda _, a, b: _Complex(a.real, b.real),
    "conj": lambda _, z: _Complex(z.real, _minus(None, z.imag)),
    "convert_element_type": _converted,
    "div": _quotient,
    "dot_general": _contraction,
    "exp": _exponential,
    "imag": lambda _, z: _Complex(z.imag, None),
    "mul": lambda _, a, b: _product(a, b),
    "name": lambda _, z: z,
    "real": lambda _, z: z,
    "sub": lambda _, a, b: _Complex(*map(_minus, a, b)),
}


def _is_complex(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "c"


def _fitted(result: Any, part: Array) -> Array:
    return jnp.broadcast_to(part, result.shape).astype(jnp.finfo(result.dtype).dtype)


def _parts(value: _Value) -> _Complex:
    if isinstance(value, _Complex):
        return value
    if isinstance(value, _Zero):
        return _Complex(None, None)
    value = jnp.asarray(_joined(value))
    return _Complex(value.real, value.imag) if _is_complex(value) else _Complex(value, None)


def _filled(z: _Complex) -> list[Array]:
    """Return both parts as arrays. At least one of them is always there."""
    return [jnp.zeros_like(jax.tree.leaves(z)[0]) if part is None else part for part in z]


def _joined(value: _Value) -> Array:
    if isinstance(value, _Complex):
        return lax.complex(*_filled(value))
    return value.value if isinstance(value, _Modulus | _Zero) else value
