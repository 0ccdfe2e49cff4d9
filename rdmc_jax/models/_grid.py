"""A gas's periodic grid: its points, the ways to give values on it, and the check of its range."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _checks as checks
from .._capture import (
    as_numpy,
    is_traced,
    on_host,
    parameter_t,
    require_time_in_place,
    show,
    xp,
)
from .._core import AccuracyWarning, AnyArray, Coordinates, Numbers, Scalar, warn
from .._physics import MOST_MODES, RangeCheck

# Waves count as high beyond this share of the largest wavenumber, along any axis.
_HIGH = 0.75
_MOST_AT_HIGH_MOMENTA = 1e-3
_FEWEST_FOR_EACH_MODE = 1.0
OnGrid: TypeAlias = Numbers | Callable[..., Numbers] | list["OnGrid"] | tuple["OnGrid", ...]
_Axes = tuple[Float[AnyArray, "*grid"], ...]
_NEEDS_A_VALUE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Grid(eqx.Module):
    lengths: Float[Array, " axes"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Numbers, lengths: Numbers) -> None:
        counts = np.array(shape, object, ndmin=1)
        checks.require(counts.shape in ((1,), (2,), (3,)), "shape", "have 1 to 3 axes", shape)
        self.shape = tuple(checks.whole_number("shape", count) for count in counts)
        checks.require(
            self.size <= MOST_MODES, "shape", f"give at most {MOST_MODES:,} points", shape
        )
        given = checks.vector("lengths", lengths)
        rule = f"be one number or one for each of the {len(counts)} axes"
        checks.require(len(given) in (1, len(counts)), "lengths", rule, given)
        checks.require(xp.min(given) > 0, "lengths", "be positive", given)
        self.lengths = checks.vector("lengths", on_host(given) * np.ones(len(counts)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        """The grid's axes in an array of fields, where they come last."""
        return tuple(range(-len(self.shape), 0))

    @property
    def cell(self) -> Scalar:
        """The volume that each point stands for."""
        return on_host(self.lengths).prod() / self.size  # type: ignore[return-value]

    @property
    def positions(self) -> _Axes:
        lengths = on_host(self.lengths)
        return self._meshed([np.arange(n) * lengths[i] / n for i, n in enumerate(self.shape)])

    @property
    def wavenumbers(self) -> _Axes:
        lengths = on_host(self.lengths)
        turns = (np.fft.ifftshift(np.arange(n) - n // 2) for n in self.shape)
        return self._meshed([2 * np.pi * each / lengths[i] for i, each in enumerate(turns)])

    def _meshed(self, axes: list[AnyArray]) -> _Axes:
        return tuple(xp.meshgrid(*axes, indexing="ij"))


def tabulated(
    name: str,
    given: OnGrid,
    axes: _Axes,
    leading: tuple[int, ...] = (),
    dtype: type = float,
    t: ArrayLike | None = None,
) -> Array:
    """Turn numbers, arrays or functions of `axes` into one array.

    It is one number or has the grid's shape, if it is the same for all components. Otherwise it has
    the components' `leading` axes first, and axes of length 1 for the grid's if it is uniform.
    """
    shape = axes[0].shape
    if callable(given):
        given = _called(name, given, axes, leading, t)
    if leading and isinstance(given, list | tuple) and len(given) == leading[0]:
        rows = [tabulated(name, row, axes, leading[1:], dtype, t) for row in given]
        rule = f"have rows of length {leading[0]}, as a matrix between the components does"
        are_rows = all(row.ndim == len(shape) + 1 for row in rows)
        checks.require(len(leading) == 1 or are_rows, name, rule, given)
        array = xp.stack(xp.broadcast_arrays(*map(on_host, rows)))
    else:
        array = on_host(checks.finite_array(name, given, dtype))
        rule = f"be one number or have the grid's shape {shape}"
        rule += f", with or without first axes {leading} for the components" * bool(leading)
        checks.require(
            array.shape in ((), shape, leading, leading + shape), name, rule, array.shape
        )
        rule = "be given as a list, since the grid has as many points as there are components"
        checks.require(not array.shape == shape == leading, name, rule, array)
    if leading and array.shape == leading:
        array = array.reshape(leading + (1,) * len(shape))
    return checks.finite_array(name, array, dtype)


class InTime(eqx.Module):
    """Values on the grid that depend on time. It holds the arguments of `tabulated`."""

    name: str = eqx.field(static=True)
    given: OnGrid
    leading: tuple[int, ...] = eqx.field(static=True)
    dtype: type = eqx.field(static=True)


Coefficient: TypeAlias = Array | InTime


def coefficient(
    name: str, given: OnGrid, grid: Grid, leading: tuple[int, ...] = (), dtype: type = float
) -> Coefficient:
    """Tabulate what is given, unless some function in it takes the time."""
    functions = [f for f in jax.tree.leaves(given, is_leaf=callable) if callable(f)]
    for function in functions:
        if "t" in (_required(function) or ())[:-1]:
            require_time_in_place(name, function, -1, "the position first")
    if all(_time_at(function) is None for function in functions):
        return tabulated(name, given, grid.positions, leading, dtype)
    in_time = InTime(name, given, leading, dtype)
    jax.eval_shape(lambda t: read(in_time, grid, t), 0.0)  # This refuses a bad one at once.
    return in_time


def read(values: Coefficient, grid: Grid, t: ArrayLike | None) -> Array:
    if not isinstance(values, InTime):
        return values
    return tabulated(values.name, values.given, grid.positions, values.leading, values.dtype, t)


def _required(function: Callable[..., Any]) -> list[str] | None:
    """The names of a function's required positional parameters, if their number is fixed."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some that are built in have no signature.
        return None
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return None
    return [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]


def _time_at(function: Callable[..., Any]) -> int | None:
    """How many coordinates a function takes before its time, or None if it takes no time."""
    place = sum(name != "t" for name in _required(function) or ())
    return None if parameter_t(function, place) is None else place


def _called(
    name: str,
    function: Callable[..., Numbers],
    axes: _Axes,
    leading: tuple[int, ...],
    t: ArrayLike | None,
) -> OnGrid:
    """Call a function that takes an array for each axis, or else one point as a vector."""
    label, place = show(function), None if t is None else _time_at(function)
    require_time_in_place(name, function, place, "only the grid's coordinates")
    count = len(_required(function) or axes) if place is None else place
    function = function if place is None else functools.partial(function, t=t)
    try:
        if count != 1 or len(axes) == 1:
            whole = function(*(axes if count else ()))
            # One number may be a sum over what it took for the coordinates of a point.
            if count != 1 or any(map(np.ndim, jax.tree.leaves(whole))):
                return whole
        points = xp.stack(axes, -1).reshape(-1, len(axes))
        values = _at_each(function, points, may_use_numpy=place is None)
    except (TypeError, ValueError, IndexError) as error:
        if place is not None and isinstance(error, _NEEDS_A_VALUE):
            raise TypeError(
                f"{name} must be a JAX function if it takes t, but {label} needs the numerical "
                "value of t. Use jax.numpy in place of NumPy or math, and jnp.where in place of "
                "`if`."
            ) from error
        raise ValueError(
            f"{name} must take an array for each of the {len(axes)} axes, or one point as a "
            f"vector, but {label} raised {type(error).__name__}: {error}"
        ) from error

    def on_grid(leaf: AnyArray) -> AnyArray:
        # An array as long as the point may be a function of each coordinate, by mistake.
        is_own = leaf.shape[1:] == leading != (len(axes),)
        rule = "return one number for each point" + ", or a list of them" * bool(leading)
        checks.require(is_own or leaf.size == len(points), name, rule, leaf.shape[1:])
        return xp.moveaxis(leaf, 0, -1).reshape(leading * is_own + axes[0].shape)

    return jax.tree.map(on_grid, values)


def _at_each(function: Callable[..., Numbers], points: AnyArray, may_use_numpy: bool) -> Any:
    if not is_traced(points):
        function(points[0])  # JAX would clamp an index that is out of range, and NumPy does not.
    try:
        return jax.vmap(function)(points)
    except _NEEDS_A_VALUE:
        if is_traced(points) or not may_use_numpy:
            raise
        return jax.tree.map(lambda *each: np.array(each), *map(function, points))


def flat_at_edge(dispersion: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    """Whether waves all but stop at the highest momenta, as in a lattice's band."""
    flat = xp.asarray(True)
    for axis in axes:
        speeds = xp.abs(xp.roll(dispersion, 1, axis) - dispersion)
        flat &= xp.take(speeds, dispersion.shape[axis] // 2, axis).max() <= 0.6 * speeds.max()
    return flat


class GridCheck(RangeCheck):
    """Warns when a gas's result depends on its grid."""

    hbar: Scalar
    interacts: Bool[AnyArray, ""]
    # False where the dispersion is a lattice's, whose highest momenta are as real as any.
    is_continuum: Bool[AnyArray, ""]
    # The number of components, and then the grid's shape.
    shape: tuple[int, ...] = eqx.field(static=True)

    def readings(self, y: Coordinates) -> Float[Array, "2 lanes"]:
        """The sums of |z|^2 over all waves, and over the high ones."""
        axes = tuple(range(1, 1 + len(self.shape)))
        fields = (y.q + 1j * y.p).T.reshape(-1, *self.shape)
        waves = jnp.fft.fftn(fields, axes=axes[1:], norm="ortho")
        sizes = (waves.real**2 + waves.imag**2) / (2 * self.hbar)
        return jnp.stack([sizes.sum(axes), jnp.where(self._high(), sizes, 0).sum(axes)])

    def report(self, readings: Float[Array, "snapshots 2 lanes"], inflation: float) -> None:
        high, vacuum, pilots = self._high(), inflation / 2, readings.shape[-1]
        sums = np.asarray(readings).mean(-1) - vacuum * np.array([high.size, high.sum()])
        particles = sums[:, 0].max()  # A pump or a loss changes their number.
        if as_numpy(self.interacts) and particles < _FEWEST_FOR_EACH_MODE * high.size:
            warn(
                f"The result depends on the grid: it has about {max(particles, 0) / high.size:.1g} "
                "particles for each mode. The Wigner method adds half a particle of noise to each, "
                "and needs the real ones to outnumber those. Use fewer points, or a smaller box.",
                AccuracyWarning,
            )
        noise = 4 * vacuum * np.sqrt(high.sum() / pilots)
        present, at_edge = sums[np.argmax(sums[:, 1])]
        if as_numpy(self.is_continuum) and at_edge - noise > _MOST_AT_HIGH_MOMENTA * max(
            present, 0
        ):
            warn(
                f"The result depends on the grid: {at_edge / max(present, at_edge):.2%} of the "
                "particles reach the highest quarter of its momenta, where waves are aliased. "
                "Use more points, and check that psi and the potential are smooth and periodic.",
                AccuracyWarning,
            )

    def _high(self) -> Bool[np.ndarray, " components *grid"]:
        along = (2 * np.abs(np.fft.fftfreq(n)) for n in self.shape[1:])
        return np.broadcast_to(np.max(np.meshgrid(*along, indexing="ij"), 0) > _HIGH, self.shape)
