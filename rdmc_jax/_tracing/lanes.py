"""A Hamiltonian or a constant, and its gradient, on a batch of trajectories.

Indexing an array differentiates to sums of padded arrays, and XLA cannot vectorise more than a few
of those. So a function of a few coordinates is first rewritten on scalars, where it can be.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._core import Lanes, State
from .functions import Captured

_MOST_DOF, _LARGEST_ARRAY = 4, 16

_ELEMENTWISE = frozenset(
    "abs add add_any atan atan2 convert_element_type copy cos cosh div eq erf exp expm1 ge gt "  # noqa: SIM905
    "integer_pow le log log1p logistic lt max min mul ne neg pow rsqrt select_n sign sin sinh "
    "sqrt square sub tan tanh".split()
)
# These only move or add entries, so NumPy can do them on arrays of traced scalars.
_REARRANGING: dict[str, Callable[..., Any]] = {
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


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, -1, -1)


@functools.partial(jax.jit, inline=True)
def values(function: Captured, y: State) -> Lanes:
    if not _is_small(function, y):
        return over_lanes(function)(*y)
    return jax.vmap(functools.partial(_on_scalars, function))(*map(_rows, y))


@functools.partial(jax.jit, inline=True)
def fields(function: Captured, y: Any) -> Any:
    """The Hamiltonian vector field, as arrays or as rows, according to y."""
    if not _is_small(function, y):
        if isinstance(y[0], tuple):
            return tuple(map(_rows, fields(function, joined_rows(y))))
        by_p, by_q = over_lanes(jax.grad(function, (0, 1)))(*y)
        return -by_q, by_p
    slopes = jax.grad(functools.partial(_on_scalars, function), (0, 1))
    by_p, by_q = jax.vmap(slopes)(*map(_rows, y))
    flow = tuple(map(operator.neg, by_q)), by_p
    return flow if isinstance(y[0], tuple) else joined_rows(flow)


def split_rows(function: Captured, y: Any) -> Any:
    """Each half as a tuple of its rows, if that is how `fields` would work on it."""
    return tuple(map(_rows, y)) if _is_small(function, y) else y


def joined_rows(y: Any) -> Any:
    return tuple(map(_stacked, y)) if isinstance(y[0], tuple) else y


def _rows(half: Any) -> tuple[Any, ...]:
    return half if isinstance(half, tuple) else tuple(jnp.unstack(half, axis=-2))


def _stacked(rows: tuple[Any, ...]) -> Any:
    """By selection, since XLA does not vectorise a concatenation that it has fused."""
    place, whole = jnp.arange(len(rows))[:, None], rows[0][..., None, :]
    for number, row in enumerate(rows[1:], 1):
        whole = jnp.where(place == number, row[..., None, :], whole)
    return whole


def _is_small(function: Captured, y: Any) -> bool:
    dof = len(y[0]) if isinstance(y[0], tuple) else y[0].shape[-2]
    return dof <= _MOST_DOF and _can_rewrite(function.program.jaxpr)


def _can_rewrite(jaxpr: core.Jaxpr) -> bool:
    def allowed(equation: core.JaxprEqn) -> bool:
        name, shapes = equation.primitive.name, [v.aval for v in equation.invars + equation.outvars]
        if not all(0 < getattr(aval, "size", 0) <= _LARGEST_ARRAY for aval in shapes):
            return False
        if name == "jit":
            return _can_rewrite(equation.params["jaxpr"].jaxpr)
        if name == "dot_general":  # With no batch axes, and no change of type.
            same_type = len({getattr(aval, "dtype", None) for aval in shapes}) == 1
            return same_type and not equation.params["dimension_numbers"][1][0]
        return name in _ELEMENTWISE or name in _REARRANGING

    return all(map(allowed, jaxpr.eqns))


def _on_scalars(function: Captured, p: Any, q: Any) -> Any:
    inputs = [*map(_entries, function.leaves), _boxed(p, (len(p),)), _boxed(q, (len(q),))]
    return _evaluate(function.program.jaxpr, function.closure, inputs)[0].item()


def _boxed(scalars: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def _entries(array: Any) -> np.ndarray:
    shape = np.shape(array)
    if np.prod(shape) > _LARGEST_ARRAY:  # Then no equation reads it.
        return np.empty(0, object)
    return _boxed((array[index] if index else array for index in np.ndindex(shape)), shape)


def _evaluate(jaxpr: core.Jaxpr, closure: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_entries, closure), *inputs], strict=True)
    )

    def read(atom: Any) -> np.ndarray:
        if isinstance(atom, core.Literal):
            return _entries(jnp.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        if name == "jit":
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, inner.consts, operands)
        elif name in _REARRANGING:
            result = _REARRANGING[name](*operands, **equation.params)
            results = [result if isinstance(result, np.ndarray) else _boxed([result], ())]
        else:
            together = np.broadcast(*operands)
            scalars = (equation.primitive.bind(*each, **equation.params) for each in together)
            results = [_boxed(scalars, together.shape)]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
