"""A Hamiltonian or a constant, and its gradient, on a batch of trajectories.

Indexing an array differentiates to sums of padded arrays, and XLA cannot vectorise more than a few
of those. So a function of a few coordinates is first rewritten on scalars, where it can be.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import Form, Halves, Lanes, PhaseFunction, Rows, Scalar
from .functions import TracedFunction

_Result = TypeVar("_Result")

_MOST_DOF, _LARGEST_ARRAY = 4, 16

_ELEMENTWISE = frozenset(
    "abs add add_any atan atan2 convert_element_type copy cos cosh div eq erf exp expm1 ge gt "  # noqa: SIM905
    "integer_pow le log log1p logistic lt max min mul ne neg pow rsqrt select_n sign sin sinh "
    "sqrt square sub tan tanh".split()
)
# These only move or add entries, so NumPy can do them on arrays of traced scalars.
_REARRANGING: dict[str, Callable[..., np.ndarray | Array]] = {
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "reduce_sum": lambda x, axes, **_: np.sum(x, axes),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
    "dot_general": lambda a, b, dimension_numbers, **_: np.tensordot(a, b, dimension_numbers[0]),
}


def over_lanes(function: Callable[..., _Result]) -> Callable[..., _Result]:
    return jax.vmap(function, -1, -1)


def evaluate(function: PhaseFunction, y: Halves) -> PyTree[Array]:
    """Any function of (p, q), with lanes last in each leaf."""
    return over_lanes(function)(y.p, y.q)


@functools.partial(jax.jit, inline=True)
def values(function: TracedFunction, y: Halves | Rows) -> Lanes:
    if not _is_small(function, y):
        return evaluate(function, stacked(y))
    return jax.vmap(functools.partial(_on_scalars, function))(*_rows(y))


@functools.partial(jax.jit, inline=True)
def fields(function: TracedFunction, y: Halves | Rows) -> Halves | Rows:
    """The Hamiltonian vector field, in the form that y has."""
    flow: Halves | Rows
    if _is_small(function, y):
        slopes = jax.grad(functools.partial(_on_scalars, function), (0, 1))
        by_p, by_q = jax.vmap(slopes)(*_rows(y))
        flow = Rows(tuple(map(operator.neg, by_q)), by_p)
    else:
        by_p, by_q = over_lanes(jax.grad(function, (0, 1)))(*stacked(y))
        flow = Halves(-by_q, by_p)
    return in_form_of(y, flow)


def rows_if_faster(function: TracedFunction, y: Halves) -> Halves | Rows:
    """y in the form that `values` and `fields` work on."""
    return _rows(y) if _is_small(function, y) else y


def in_form_of(model: Form, y: Halves | Rows) -> Form:
    return cast(Form, _rows(y) if isinstance(model, Rows) else stacked(y))


def stacked(y: Halves | Rows) -> Halves:
    return Halves(_stack(y.p), _stack(y.q)) if isinstance(y, Rows) else y


def _rows(y: Halves | Rows) -> Rows:
    return y if isinstance(y, Rows) else Rows(*(jnp.unstack(half, axis=-2) for half in y))


def _stack(rows: tuple[Lanes, ...]) -> Float[Array, "D lanes"]:
    """By selection, since XLA does not vectorise a concatenation that it has fused."""
    place, whole = jnp.arange(len(rows))[:, None], rows[0][..., None, :]
    for number, row in enumerate(rows[1:], 1):
        whole = jnp.where(place == number, row[..., None, :], whole)
    return whole


def _is_small(function: TracedFunction, y: Halves | Rows) -> bool:
    dof = len(y.p) if isinstance(y, Rows) else y.p.shape[-2]
    return dof <= _MOST_DOF and _can_rewrite(function.program.jaxpr)


def _can_rewrite(jaxpr: core.Jaxpr) -> bool:
    def allowed(equation: core.JaxprEqn) -> bool:
        name, shapes = equation.primitive.name, [v.aval for v in equation.invars + equation.outvars]
        if not all(0 < getattr(aval, "size", 0) <= _LARGEST_ARRAY for aval in shapes):
            return False
        if name == "dot_general":  # With no batch axes, and no change of type.
            same_type = len({getattr(aval, "dtype", None) for aval in shapes}) == 1
            return same_type and not equation.params["dimension_numbers"][1][0]
        return name in _ELEMENTWISE or name in _REARRANGING

    return all(map(allowed, jaxpr.eqns))


def _on_scalars(function: TracedFunction, p: Sequence[Scalar], q: Sequence[Scalar]) -> Scalar:
    inputs = [*map(_entries, function.leaves), _boxed(p, (len(p),)), _boxed(q, (len(q),))]
    return _interpret(function.program.jaxpr, function.closure, inputs)[0].item()


def _boxed(scalars: Iterable[Scalar], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def _entries(value: ArrayLike) -> np.ndarray:
    array, shape = jnp.asarray(value), np.shape(value)
    if np.prod(shape) > _LARGEST_ARRAY:  # Then no equation reads it.
        return np.empty(0, object)
    return _boxed((array[index] if index else array for index in np.ndindex(shape)), shape)


def _interpret(
    jaxpr: core.Jaxpr, closure: Sequence[ArrayLike], inputs: list[np.ndarray]
) -> list[np.ndarray]:
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_entries, closure), *inputs], strict=True)
    )

    def read(atom: core.Var | core.Literal) -> np.ndarray:
        if isinstance(atom, core.Literal):
            return _entries(jnp.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        if name in _REARRANGING:
            result = _REARRANGING[name](*operands, **equation.params)
            results = [result if isinstance(result, np.ndarray) else _boxed([result], ())]
        else:
            together = np.broadcast(*operands)
            scalars = (equation.primitive.bind(*each, **equation.params) for each in together)
            results = [_boxed(scalars, together.shape)]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
