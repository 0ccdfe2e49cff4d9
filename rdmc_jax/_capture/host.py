"""Evaluates a short program with NumPy, in a hundredth of the time that XLA would compile it.

Any operation that is not listed here is left to JAX.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from .dependence import bound, carried_by
from .program import opened

_Function = Callable[..., Sequence[Any]]
# XLA is the faster way beyond so many operations, or so many entries in one of them.
_MOST_OPERATIONS, _MOST_ENTRIES = 1000, 2**16
# An operation that is left to JAX compiles by itself, and counts as this many.
_LEFT_TO_JAX = 150
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "remat2": "jaxpr"}
_ALIKE = "add abs ceil conj cos exp expm1 floor imag log log1p real sign sin sqrt square tanh"
_RENAMED = {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "is_finite": np.isfinite,
    "rem": np.fmod,
}
_REDUCED = {"sum": np.add, "max": np.maximum, "min": np.minimum, "prod": np.multiply}
_REDUCED |= {"and": np.bitwise_and, "or": np.bitwise_or}  # type: ignore[dict-item]


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    own = dict(zip(broadcast_dimensions, x.shape, strict=True))
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape([own.get(axis, 1) for axis in range(len(shape))])
    return result


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    result = np.array(real + np.zeros_like(imag), complex)
    result.imag = imag  # A product with 1j would spread an infinity.
    return result


def _dot(x: np.ndarray, y: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (summed, batch), ours = dimension_numbers, list(range(x.ndim))
    theirs = list(range(x.ndim, x.ndim + y.ndim))
    if not batch[0]:
        return np.tensordot(x, y, summed)
    for own, other in (*zip(*summed, strict=True), *zip(*batch, strict=True)):
        theirs[other] = own
    free = [axis for axis in ours + theirs if (axis in ours) != (axis in theirs)]
    return np.einsum(x, ours, y, theirs, [*batch[0], *free])


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _solved(a: np.ndarray, b: np.ndarray, left_side: bool, lower: bool, **how: Any) -> np.ndarray:
    """SciPy's own solver wakes BLAS's threads at any size, and they then compete with XLA's."""
    a = a.conj() if how["conjugate_a"] else a
    if how["transpose_a"] == left_side:
        a, lower = a.T, not lower
    order = slice(None, None, -1 if lower else 1)  # An upper triangle is never pivoted.
    a = np.triu(a[order, order], how["unit_diagonal"]) + how["unit_diagonal"] * np.eye(len(a))
    if not a.diagonal().all():
        return np.full_like(b, np.nan)
    x = np.linalg.solve(a, (b if left_side else b.T)[order])[order]
    return x if left_side else x.T


def _sliced(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _sliced_from(x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    firsts = np.clip(np.array(starts, int), 0, np.subtract(x.shape, slice_sizes))
    return _sliced(x, firsts, firsts + slice_sizes, None)


def _padded(x: np.ndarray, value: np.ndarray, padding_config: Any) -> np.ndarray:
    places = [
        low + (gap + 1) * np.arange(n)
        for n, (low, _, gap) in zip(x.shape, padding_config, strict=True)
    ]
    shape = [
        low + high + n + gap * max(n - 1, 0)
        for n, (low, high, gap) in zip(x.shape, padding_config, strict=True)
    ]
    inside = [(own >= 0) & (own < size) for own, size in zip(places, shape, strict=True)]
    result = np.full(shape, value)
    result[np.ix_(*map(np.compress, inside, places))] = x[np.ix_(*inside)]
    return result


def _fft(x: np.ndarray, fft_type: Any, fft_lengths: Any) -> np.ndarray:
    transform = getattr(np.fft, f"{fft_type.name.lower()}n")
    return transform(x, fft_lengths, range(-len(fft_lengths), 0))


def _shifted_right(x: np.ndarray, by: np.ndarray) -> np.ndarray:
    return x.astype(f"u{x.itemsize}") >> by.astype(f"u{x.itemsize}")


def _gathered(
    x: np.ndarray, starts: np.ndarray, dimension_numbers: Any, slice_sizes: Any, **how: Any
) -> np.ndarray:
    offsets, collapsed, indexed = dimension_numbers[:3]
    last = np.subtract(x.shape, slice_sizes)[list(indexed)]
    firsts = dict(zip(indexed, np.moveaxis(np.clip(starts, 0, last), -1, 0), strict=True))
    windows = np.lib.stride_tricks.sliding_window_view(x, slice_sizes)
    origin = np.zeros(starts.shape[:-1], int)
    found = windows[tuple(firsts.get(axis, origin).astype(int) for axis in range(x.ndim))]
    if how["fill_value"] is not None:
        is_inside = np.all((starts >= 0) & (starts <= last), -1)
        found = np.where(is_inside.reshape(origin.shape + (1,) * x.ndim), found, how["fill_value"])
    found = np.squeeze(found, tuple(origin.ndim + axis for axis in collapsed))
    return np.moveaxis(found, range(origin.ndim, found.ndim), offsets)


def _scanned(scan: core.JaxprEqn) -> _Function:
    carried, order = carried_by(scan), -1 if scan.params["reverse"] else 1
    body = whole_in_numpy(scan.params["jaxpr"])

    def run(*operands: Any) -> list[Any]:
        carry, rows = operands[carried], list[Any]()
        for trip in range(scan.params["length"])[::order]:
            own = (np.asarray(each[trip]) for each in operands[carried.stop :])
            results = body(*operands[: carried.start], *carry, *own)
            carry, rows = tuple(results[: len(carry)]), [*rows, results[len(carry) :]]
        return [*carry, *map(np.stack, zip(*rows[::order], strict=True))]

    return run


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


def _reduced(ufunc: np.ufunc, x: np.ndarray, axes: Any, **_: Any) -> np.ndarray:
    return ufunc.reduce(x, tuple(axes))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(np, name)) for name in _ALIKE.split()},
    **{name: _plain(function) for name, function in _RENAMED.items()},
    **{f"reduce_{name}": functools.partial(_reduced, each) for name, each in _REDUCED.items()},
    **dict.fromkeys(("name", "copy", "stop_gradient"), _plain(np.asarray)),
    "optimization_barrier": lambda *operands: operands,
    "shift_right_logical": _shifted_right,
    "gather": _gathered,
    "polynomial": lambda x, *terms, **_: functools.reduce(lambda sum, a: sum * x + a, terms[::-1]),
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "platform_index": lambda platforms: next(
        number for number, own in enumerate(platforms) if own is None or "cpu" in own
    ),
    "convert_element_type": lambda x, new_dtype, **_: x if new_dtype.kind in "cb" else x.real,
    "div": lambda x, y: np.trunc(x / y) if x.dtype.kind in "iu" else x / y,
    "integer_pow": lambda x, y: x**y,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "argmax": lambda x, axes, **_: x.argmax(*axes),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "broadcast_in_dim": _broadcast,
    "complex": _complex,
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _solved,
    "slice": _sliced,
    "dynamic_slice": _sliced_from,
    "pad": _padded,
    "fft": _fft,
}


def _has_numpy_form(equation: core.JaxprEqn) -> bool:
    """Whether the table holds the operation, for arrays of these kinds."""
    name, types = equation.primitive.name, [atom.aval for atom in equation.invars]
    if name not in _OPERATIONS or not all(isinstance(x.dtype, np.dtype) for x in types):  # type: ignore[attr-defined]
        return False
    if name in ("reduce_max", "reduce_min"):
        return types[0].size > 0  # type: ignore[attr-defined]
    if name == "bitcast_convert_type":
        return types[0].dtype.itemsize == equation.params["new_dtype"].itemsize  # type: ignore[attr-defined]
    if name == "gather":
        return not equation.params["dimension_numbers"].operand_batching_dims
    return name != "triangular_solve" or types[0].ndim == 2  # type: ignore[attr-defined]


def in_numpy(equation: core.JaxprEqn) -> _Function:
    """One equation as a function of its operands. Call it with NumPy's warnings off."""
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        return whole_in_numpy(parameters[_CALLS[name]])
    if name == "scan" and parameters["length"]:
        return _scanned(equation)
    if name == "cond":
        branches = list(map(whole_in_numpy, parameters["branches"]))
        return lambda which, *operands: branches[int(which)](*operands)
    if not _has_numpy_form(equation):
        return lambda *operands: list(map(as_host_array, bound(equation, operands)))
    operation = functools.partial(_OPERATIONS[name], **parameters)
    kinds = [variable.aval.dtype for variable in equation.outvars]  # type: ignore[attr-defined]
    if equation.primitive.multiple_results:
        return lambda *operands: list(map(np.asarray, operation(*operands), kinds))
    return lambda *operands: [np.asarray(operation(*operands), kinds[0])]


def as_host_array(value: Any, kind: Any = None) -> Any:
    """Convert anything but a random key, which NumPy cannot hold."""
    is_key = not isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)
    return value if is_key else np.asarray(value, kind)


@functools.lru_cache(maxsize=1024)
def whole_in_numpy(closed: Any) -> _Function:
    """A jaxpr as a function. It is read once, and whatever is constant is worked out then."""
    jaxpr, constants = opened(closed) if hasattr(closed, "consts") else (closed, [])
    places = {variable: place for place, variable in enumerate(jaxpr.invars)}
    given = slice(len(constants), len(places))
    first: list[Any] = [*map(as_host_array, constants), *[None] * len(jaxpr.invars[given])]
    steps = []

    def place_of(atom: Any) -> int:
        if not isinstance(atom, core.Literal):
            return places[atom]
        first.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return len(first) - 1

    for equation in jaxpr.eqns:
        function, reads = in_numpy(equation), list(map(place_of, equation.invars))
        writes = slice(len(first), len(first) + len(equation.outvars))
        places.update(zip(equation.outvars, range(writes.start, writes.stop), strict=True))
        if any(first[place] is None for place in reads):
            steps.append((function, reads, writes))
            first += [None] * len(equation.outvars)
        else:
            first += function(*(first[place] for place in reads))
    results = list(map(place_of, jaxpr.outvars))

    def run(*inputs: Any) -> list[Any]:
        values = first.copy()
        values[given] = inputs
        for function, reads, writes in steps:
            values[writes] = function(*[values[place] for place in reads])
        return [values[place] for place in results]

    return run


@functools.lru_cache(maxsize=256)
def suits_host(jaxpr: core.Jaxpr) -> bool:
    """Whether NumPy evaluates a program so quickly that it is not worth compiling."""

    def total(body: core.Jaxpr) -> float:
        return sum(map(cost, body.eqns))

    def cost(equation: core.JaxprEqn) -> float:
        name, parameters = equation.primitive.name, equation.params
        atoms = *equation.invars, *equation.outvars
        is_large = any(getattr(atom.aval, "size", 0) > _MOST_ENTRIES for atom in atoms)
        if is_large or name == "while" or equation.effects:
            return math.inf
        if name in _CALLS:
            return total(parameters[_CALLS[name]])
        if name == "scan":
            return parameters["length"] * total(parameters["jaxpr"])
        if name == "cond":
            return max(map(total, parameters["branches"]))
        return 1 if _has_numpy_form(equation) else _LEFT_TO_JAX

    return total(jaxpr) <= _MOST_OPERATIONS
