"""A Hamiltonian or a constant, and its gradient, on a batch of trajectories.

Indexing an array differentiates to sums of padded arrays, and XLA cannot vectorise more than a few
of those. So a function of a few coordinates is first rewritten on scalars, where it can be. The
part that depends on neither p nor q, such as a pulse, is shared by the lanes and stays as it is.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import Coordinates, Lanes, PhaseFunction, Scalar, hamiltonian_field
from .dependence import bound, dependences, sources_of
from .derivatives import has_forward_mode
from .intermediates import may_be_singular
from .known_values import as_if_eager
from .program import Program, TracedFunction
from .rewriting import agrees, can_be_tried, evaluated
from .templates import with_own_numbers

_Result = TypeVar("_Result")

_MOST_DOF, _LARGEST_ARRAY = 4, 16

_ELEMENTWISE = frozenset(
    "abs add add_any atan atan2 convert_element_type copy cos cosh div eq erf exp expm1 ge gt "  # noqa: SIM905
    "imag integer_pow le log log1p logistic lt max min mul ne neg pow real rsqrt select_n sign sin "
    "sinh sqrt square sub tan tanh".split()
)
# These operations only move or add entries, so NumPy can do them on arrays of traced scalars.
_REARRANGING: dict[str, Callable[..., np.ndarray | Array]] = {
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "reduce_sum": lambda x, axes, **_: np.sum(x, axes),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(
            x.transpose(np.argsort(broadcast_dimensions).astype(int)),
            tuple(i for i in range(len(shape)) if i not in broadcast_dimensions),
        ),
        shape,
    ),
    "dot_general": lambda a, b, dimension_numbers, **_: np.tensordot(a, b, dimension_numbers[0]),
}


def over_lanes(function: Callable[..., _Result]) -> Callable[..., _Result]:
    return jax.vmap(function, -1, -1)


def evaluate(function: PhaseFunction, y: Coordinates, t: Array | None = None) -> PyTree[Array]:
    """Evaluate any function, at any times. The lanes come last in each leaf of the result."""
    return at_each(lambda held, p, q: held(p, q), cast(TracedFunction, function), stacked(y), t)


def at_each(
    function: Callable[[TracedFunction, PyTree, PyTree], _Result],
    H: TracedFunction,
    y: Coordinates,
    t: Array | None,
) -> _Result:
    """Evaluate function(H, p, q) on each lane, with H read at that lane's time."""
    return _with_times(lambda H, t, p, q: function(H if t is None else H.at(t), p, q), H, y, t)


def _with_times(
    function: Callable[..., _Result], H: TracedFunction, y: Coordinates, t: Array | None
) -> _Result:
    """Map a function over the lanes. If they share the time, its part is worked out once."""
    axes, clock = 0 if y.in_rows else -1, 0 if t is not None and t.ndim else None
    return with_own_numbers(function, H, (clock, axes, axes), axes)(t, *y)


def _value(
    function: TracedFunction, t: Scalar | None, p: PyTree[Array], q: PyTree[Array]
) -> Scalar:
    held = function if t is None else function.at(t)
    return _on_scalars(held, p, q) if _is_small(function) else held(p, q)


def _as_evaluated(function: TracedFunction, y: Coordinates) -> Coordinates:
    """Return y in the layout that `_value` takes."""
    return (_rows if _is_small(function) else stacked)(y)


@functools.partial(jax.jit, inline=True)
def values(function: TracedFunction, y: Coordinates, t: Array | None = None) -> Lanes:
    return _with_times(_value, function, _as_evaluated(function, y), t)


@functools.partial(jax.jit, inline=True)
def fields(function: TracedFunction, y: Coordinates, t: Array | None = None) -> Coordinates:
    """The Hamiltonian vector field, in the layout that y has."""
    points = _as_evaluated(function, y)
    gradient = _with_times(jax.grad(_value, (2, 3)), function, points, t)
    return in_layout_of(y, hamiltonian_field(*gradient, at=points, spins=function.spins))


@functools.partial(jax.jit, inline=True)
def powers(function: TracedFunction, y: Coordinates, t: Array) -> Lanes:
    """The partial derivative in time, which is the rate at which a drive does work."""

    def power(own: TracedFunction, t: Scalar, p: PyTree[Array], q: PyTree[Array]) -> Scalar:
        if not has_forward_mode(function):
            return jax.grad(_value, 1)(own, t, p, q)
        # Forward mode keeps the drive's own derivative out of the lanes.
        rate = jax.jvp(lambda t: _value(own, t, p, q), (t,), (jnp.ones_like(t),))[1]
        # The root of a drive that is still 0 has the slope 0 times infinity.
        return jnp.where(jnp.isnan(rate), 0, rate) if may_be_singular(function) else rate

    return _with_times(power, function, _as_evaluated(function, y), t)


def rows_if_faster(function: TracedFunction, y: Coordinates) -> Coordinates:
    """Return y in the layout that `values` and `fields` work on."""
    return _rows(y) if _is_small(function) else y


def in_layout_of(model: Coordinates, y: Coordinates) -> Coordinates:
    return _rows(y) if model.in_rows else stacked(y)


def stacked(y: Coordinates) -> Coordinates:
    """Return y with p and q each in one array."""
    return Coordinates(_stack(y.p), _stack(y.q)) if y.in_rows else y


def _rows(y: Coordinates) -> Coordinates:
    return y if y.in_rows else Coordinates(*(tuple(jnp.unstack(half, axis=-2)) for half in y))


def _stack(rows: tuple[Lanes, ...]) -> Float[Array, "D lanes"]:
    """Stack the rows by selection, since XLA does not vectorise a fused concatenation."""
    place, whole = jnp.arange(len(rows))[:, None], rows[0][..., None, :]
    for number, row in enumerate(rows[1:], 1):
        whole = jnp.where(place == number, row[..., None, :], whole)
    return whole


def _is_small(function: TracedFunction) -> bool:
    return function.dof <= _MOST_DOF and not function.spins and _can_rewrite(function.program)


@functools.lru_cache(maxsize=256)
def _can_rewrite(program: Program) -> bool:
    """Whether a program has a form on scalars, which has been seen to give the same values."""

    on_point = dependences(program.jaxpr, sources_of(program.jaxpr, is_timed=False))

    def allowed(equation: core.JaxprEqn) -> bool:
        if not any(map(on_point, equation.invars)):
            return can_be_tried(equation)
        name, shapes = equation.primitive.name, [v.aval for v in equation.invars + equation.outvars]
        if not all(0 < getattr(aval, "size", 0) <= _LARGEST_ARRAY for aval in shapes):
            return False
        if name == "dot_general":  # A product must have no batch axes, and no change of type.
            same_type = len({getattr(aval, "dtype", None) for aval in shapes}) == 1
            return same_type and not equation.params["dimension_numbers"][1][0]
        return name in _ELEMENTWISE or name in _REARRANGING

    def on_scalars(inputs: list[ArrayLike]) -> list[Array]:
        results = _interpret(program.jaxpr, inputs[:-2], *map(_entries, inputs[-2:]))
        return [each.item() for each in results]

    try:
        if not all(map(allowed, program.jaxpr.eqns)):
            return False
        with as_if_eager():
            rewritten = jax.make_jaxpr(on_scalars)([each.aval for each in program.jaxpr.invars])
        return agrees(program.jaxpr, [], functools.partial(evaluated, rewritten))
    except Exception:
        return False


def _on_scalars(function: TracedFunction, p: Sequence[Scalar], q: Sequence[Scalar]) -> Scalar:
    numbers, point = [*function.closure, *function.leaves], (_boxed(x, (len(x),)) for x in (p, q))
    return _interpret(function.program.jaxpr, numbers, *point)[0].item()


def _boxed(scalars: Iterable[Scalar], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def _entries(value: ArrayLike) -> np.ndarray:
    array, shape = jnp.asarray(value), np.shape(value)
    return _boxed((array[index] if index else array for index in np.ndindex(shape)), shape)


def _interpret(
    jaxpr: core.Jaxpr, numbers: Sequence[ArrayLike], p: np.ndarray, q: np.ndarray
) -> list[np.ndarray]:
    """Run a program. A value is taken apart into scalars once it meets p or q."""
    shared = dict(zip(jaxpr.invars[:-2], numbers, strict=True))
    known = dict(zip(jaxpr.invars[-2:], (p, q), strict=True))

    def is_shared(atom: core.Var | core.Literal) -> bool:
        return isinstance(atom, core.Literal) or atom in shared

    def whole(atom: core.Var | core.Literal) -> Array:
        value = atom.val if isinstance(atom, core.Literal) else shared[atom]
        return jnp.asarray(value, getattr(atom.aval, "dtype", None))

    def read(atom: core.Var | core.Literal) -> np.ndarray:
        return _entries(whole(atom)) if is_shared(atom) else known[atom]  # type: ignore[index]

    for equation in jaxpr.eqns:
        if all(map(is_shared, equation.invars)):
            arrays = bound(equation, list(map(whole, equation.invars)))
            shared.update(zip(equation.outvars, arrays, strict=True))
            continue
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
