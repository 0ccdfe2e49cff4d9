"""A periodic grid, and the arrays that users give on it."""

import inspect
import math
from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import AnyArray, Numbers, Scalar
from .._states import MOST_MODES
from .._tracing import is_traced, on_host, require_time_in_place, show, xp

OnGrid: TypeAlias = Numbers | Callable[..., Numbers]
_Axes = tuple[Float[AnyArray, "*grid"], ...]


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

    def values(self, name: str, given: OnGrid, axes: _Axes, dtype: type = float) -> Array:
        """Return one number or the grid's shape, from either of those or a function of `axes`."""
        array = checks.finite_array(
            name, _tabulated(name, given, axes) if callable(given) else given, dtype
        )
        rule = f"be one number or have the grid's shape {self.shape}"
        checks.require(array.shape in ((), self.shape), name, rule, array.shape)
        return array


def _tabulated(name: str, function: Callable[..., Numbers], axes: _Axes) -> Numbers:
    """It takes an array for each axis, or else one point as a vector."""
    require_time_in_place(name, function, None, "only the grid's coordinates")
    try:
        if len(axes) == 1 or not _takes_one_argument(function):
            whole = function(*axes)
            # One number may be a sum over what it took for the coordinates of a point.
            if np.ndim(cast(AnyArray, whole)) or len(axes) > 1:
                return whole
        points = xp.stack(axes, -1).reshape(-1, len(axes))
        values = _at_each(function, points)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must take an array for each of the {len(axes)} axes, or one point as a "
            f"vector, but {show(function)} raised {type(error).__name__}: {error}"
        ) from error
    rule = "return one number for each point"
    checks.require(values.size == len(points), name, rule, values.shape[1:])
    return values.reshape(axes[0].shape)


def _at_each(function: Callable[..., Numbers], points: AnyArray) -> AnyArray:
    if is_traced(points):
        return jnp.asarray(jax.vmap(function)(points))
    function(points[0])  # JAX would clamp an index that is out of range, and NumPy does not.
    try:
        return jnp.asarray(jax.vmap(function)(points))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return np.array([function(point) for point in points])


def _takes_one_argument(function: Callable[..., Numbers]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some that are built in have no signature.
        return False
    kinds = [each.kind for each in parameters if each.default is each.empty]
    positional = [kind for kind in kinds if kind < inspect.Parameter.VAR_POSITIONAL]
    return len(positional) == 1 and inspect.Parameter.VAR_POSITIONAL not in kinds
