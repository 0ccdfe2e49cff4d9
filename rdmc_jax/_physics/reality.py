"""Checks that a function of amplitudes is real, at the state's own scale and all through a run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    along,
    as_numpy,
    compiled,
    has_branch_points,
    has_forward_mode,
    on_host,
    promised_values,
    promises_real,
    variation,
)
from .._core import Condition, Flag, Points, Scalar, Times, joined
from .constants import probe_normals
from .schedule import Schedule, probe_times
from .state import Starts

# The function is tried this many widths from the centroid, since a pump can take the vacuum far
# out. One with a root is tried only at the nearest, since it need not be real far away.
_DISTANCES = np.array([1.0, 1e2, 1e4])
_POINTS = 4  # Each distance has this many points.
_NUMBERS_AT_ONCE = 2**16
# Each traced array adds a derivative to compile.
_MOST_VARIED = 8

_Values = Complex[Array, "distances points values"]


def require_real(
    name: str, function: TracedFunction, state: Starts, ends: Times, schedule: Schedule | None
) -> Condition:
    """Raise if what `from_amplitudes` takes as real is not. Under jit, return whether it is."""
    if not promises_real(function := function.as_written):
        return True
    changes = variation(function)
    if not has_forward_mode(function) or sum(each is not None for each in changes) > _MOST_VARIED:
        changes = []
    share, t, has_real_slope = _checked(
        *lax.stop_gradient((function, changes, state, ends, schedule))
    )

    def message() -> str:
        when = f" at t = {float(as_numpy(function.time_at(t))):g}" * function.is_timed
        cause = (
            f"its imaginary part is {float(share):.2g} of its size{when}"
            if share > 0
            else "a change in a number that is being differentiated gives it an imaginary part"
        )
        return (
            f"The function of the amplitudes in {name} must be real, but {cause}. Write "
            "each term's conjugate too. For a loss or a gain, use rd.lindblad. In a gas, the "
            "coupling must be Hermitian and g symmetric."
        )

    return checks.ensure(~(on_host(share) > 0) & on_host(has_real_slope), message)


@compiled()
def _checked(
    function: TracedFunction,
    changes: list[Array | None],
    state: Starts,
    ends: Times,
    schedule: Schedule | None,
) -> tuple[Scalar, Scalar, Flag]:
    """Return the largest imaginary share, its time, and whether the derivatives are real too."""
    distances = _DISTANCES[:1] if has_branch_points(function) else _DISTANCES
    normals = probe_normals(_POINTS * len(distances), state.sampled_dims).T
    points = state.centroid[:, None] + state.displacements(normals) * np.repeat(distances, _POINTS)
    ts = probe_times(schedule, ends, points.size) if function.is_timed else jnp.zeros(1)

    def at(t: Scalar) -> tuple[Scalar, list[Array]]:
        def values(function: TracedFunction) -> _Values:
            return _values_at(function.at(t), points)

        def slope(place: int) -> _Values:
            own = [each if i == place else None for i, each in enumerate(changes)]
            return along(values, function, own)[:1]

        found = _finite(values(function))
        parts, size = _imaginary_parts(found), jnp.abs(found).max(1, keepdims=True)
        share = jnp.where(parts != 0, jnp.abs(parts) / size.max(2), 0).max()
        # A slope that should be 0 is all rounding, which the value's own size tells.
        rounding = 100 * jnp.finfo(size.dtype).eps * size[:1]
        return share, [_imaginary_parts(_finite(slope(place)), rounding) for place in varied]

    varied = [place for place, change in enumerate(changes) if change is not None]
    shares, slopes = lax.map(at, ts, batch_size=max(_NUMBERS_AT_ONCE // points.size, 1))
    is_number = [each.ndim == 0 and each.dtype.kind == "f" for each in changes if each is not None]
    blamed = _cannot_cancel(slopes) & np.array(is_number) if slopes else jnp.array(False)
    return shares.max(), ts[jnp.argmax(shares)], ~blamed.any()


def _values_at(function: TracedFunction, points: Points) -> _Values:
    each = jax.vmap(joined(lambda p, q: promised_values(function, p, q)), 1)(points)
    return each.reshape(-1, _POINTS, each.shape[-1])


def _finite(values: _Values) -> _Values:
    return jnp.where(jnp.isfinite(values), values, 0)


def _imaginary_parts(
    values: _Values, rounding: ArrayLike = 0.0
) -> Float[Array, "distances points"]:
    """Sum the parts that are more than rounding over the values, with weights of no pattern."""
    size = jnp.abs(values).max(1, keepdims=True)
    limits = jnp.finfo(size.dtype)
    # In float64 this is 2e-10, a loss that changes little within the most steps of a run.
    tolerance = float(limits.eps) ** 0.62
    counts = jnp.abs(values.imag) > tolerance * size + rounding + limits.tiny**0.75
    return jnp.where(counts, values.imag, 0) @ (1 + np.sin(np.arange(values.shape[-1])) / 2)


def _cannot_cancel(slopes: list[Array]) -> Bool[Array, " numbers"]:
    """Which numbers give an imaginary part that no change in the others could take away.

    Two that can, such as a hopping and its conjugate, may well be functions of one parameter.
    """
    columns = jnp.stack([each.ravel() for each in slopes], 1)
    sizes = jnp.abs(columns).max(0)
    columns /= jnp.where(sizes > 0, sizes, 1)
    inverse = jnp.linalg.pinv(columns, rtol=jnp.finfo(columns.dtype).eps ** 0.4)
    return jnp.diagonal(inverse @ columns) > 0.999
