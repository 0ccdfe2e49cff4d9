"""Finds the times at which a drive is not finite, as under a negative rate or at a pole."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._capture import TracedFunction, as_numpy, compiled
from .._core import Flag, Point, Scalar, Times, joined

# How many stretches in which a drive is not finite are tried on the function itself.
_GAPS_TRIED = 8


class BadTimes(NamedTuple):
    """The first time of each kind for each function, or infinity if it has none."""

    undefined: Float[Array, " functions"]
    diverges: Float[Array, " functions"]


def bad_times(
    functions: list[TracedFunction],
    x: Point,
    grid: Times,
    is_finite: Bool[Array, " times"],
    poles: Times,
    margin: Scalar,
) -> BadTimes:
    """Find when each function is not finite at the point x.

    `is_finite` and `poles` come from the scan of the drives. They only suggest where to look, since
    a drive may overflow inside a function that does not.
    """
    begins = ~is_finite & jnp.r_[True, is_finite[:-1]]
    (places,) = jnp.nonzero(begins, size=_GAPS_TRIED, fill_value=len(grid))
    gaps = grid.at[places].get(mode="fill", fill_value=jnp.inf)
    near = poles[:, None, None] + margin * np.array([[-1, -2], [1, 2]])
    inside = (near[..., 1] >= grid[0]) & (near[..., 1] <= grid[-1])
    usual = grid[len(grid) // 17 :: len(grid) // 9]

    def of_one(function: TracedFunction) -> tuple[Scalar, Scalar]:
        def size(t: Scalar) -> Scalar:
            return jnp.abs(_entries(function, t, x)).sum()

        undefined = _first_undefined(function, x, gaps)
        if not len(poles):
            return undefined, jnp.full_like(undefined, jnp.inf)
        ts = jnp.r_[jnp.clip(near, grid[0], grid[-1]).ravel(), usual]
        sizes, usual_sizes = jnp.split(lax.map(size, ts), [near.size])
        nearer, further = jnp.unstack(sizes.reshape(near.shape), axis=-1)
        grows = inside & (nearer > 1.01 * further) & (nearer > usual_sizes.max())
        return undefined, jnp.min(jnp.where(grows.any(1), poles, jnp.inf))

    undefined, diverges = map(jnp.stack, zip(*map(of_one, functions), strict=True))
    return BadTimes(jnp.where(undefined == grid[0], grid[0] - margin, undefined), diverges)


def _entries(function: TracedFunction, t: Scalar, x: Point) -> Array:
    return ravel_pytree(joined(function.at(t))(x))[0]


@compiled()
def _first_undefined(function: TracedFunction, x: Point, ts: Times) -> Scalar:
    def is_defined(t: Scalar) -> Flag:
        value, slope = jax.value_and_grad(lambda x: _entries(function, t, x).sum())(x)
        return jnp.isfinite(value) & jnp.isfinite(slope).all()

    return jnp.min(jnp.where(lax.map(is_defined, ts), jnp.inf, ts))


def require_defined(functions: Mapping[str, TracedFunction], x: Point, ts: Times) -> None:
    """Raise if a function that is finite at the point x at the start is not so at one of `ts`.

    This finds a negative rate that shares its root with p and q, which no scan of the drive shows.
    Call it only once trajectories have failed, since a wall that moves may leave x behind.
    """
    for name, function in functions.items():
        if function.is_timed and _first_undefined(function, x, 0 * ts) == np.inf:
            _require_never(
                name, float(as_numpy(function.time_at(_first_undefined(function, x, ts))))
            )


def _require_never(name: str, undefined: float) -> None:
    if undefined < np.inf:
        raise ValueError(
            f"{name} must be finite at all times, but is not from t = {undefined:.4g}. Look for "
            "the root of a rate that has gone negative there. A rate that is meant to stop at 0 is "
            "jnp.maximum(rate, 0), inside the root."
        )


def require_finite(names: list[str], found: BadTimes) -> None:
    for name, undefined, diverges in zip(names, *found, strict=True):
        _require_never(name, float(undefined))
        if diverges < np.inf:
            raise ValueError(
                f"{name} must be finite at all times, but grows without bound at t = "
                f"{diverges:.6g}. Keep it finite, as 1 / (t + 1e-6) does for 1 / t."
            )
