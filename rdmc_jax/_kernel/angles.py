"""Coordinates that are angles, for overlaps."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .. import _checks as checks
from .._capture import TracedFunction, as_numpy, compiled, on_host, values, xp
from .._core import Condition, Coordinates, Count, Half, Lanes, Scalar, Times, as_coordinates
from .._physics import Gaussian, State, extremes, probe_normals, probe_times

Periods: TypeAlias = Sequence[float | None] | None

# With a wider packet the next image of beta would add over 3e-4 of its peak.
_WIDTHS_IN_A_PERIOD = 8


def checked_periods(periods: Any, dof: int) -> Half | None:
    """Return a period for each q, with 0 where it has none. Return None if no q is an angle."""
    if periods is None:
        return None
    rule = f"be a list with a period or None for each of the D = {dof} coordinates"
    listed = isinstance(periods, list | tuple) or np.ndim(periods) == 1
    checks.require(listed and len(periods) == dof, "periods", rule, periods)
    if all(period is None for period in periods):
        return None
    lengths = [0.0 if period is None else checks.positive("periods", period) for period in periods]
    return checks.finite_array("periods", lengths)


def require_narrow(name: str, state: Gaussian, periods: Half, reach: int = 1) -> Condition:
    """Raise unless only the state's nearest image counts. Under a trace, return whether so.

    An amplitude has twice a density's `reach`.
    """
    fewest = reach * _WIDTHS_IN_A_PERIOD
    widths = _widths_in_q(state)
    fits = xp.all(xp.equal(periods, 0) | xp.less_equal(fewest * on_host(widths), periods))
    rule = f"have a width in q under 1/{fewest} of each period"
    return checks.require(fits, name, rule, widths)


@compiled()
def _widths_in_q(state: Gaussian) -> Half:
    return jnp.sqrt(state.marginals.qq)


def require_periodic(H: TracedFunction, alpha: State, periods: Half, ts: Times) -> Condition:
    """Raise unless H repeats itself over each period. Under a trace, return whether it does."""
    repeats = _repeats(H, alpha, periods, extremes(ts))

    def message() -> str:
        period = as_numpy(periods)[i := np.argmin(as_numpy(repeats))]
        return f"H must be periodic in q[{i}], but it changes over the period {period:g}."

    return checks.ensure(xp.all(repeats), message)


@compiled()
def _repeats(H: TracedFunction, alpha: State, periods: Half, ends: Times) -> Bool[Array, " D"]:
    H, alpha, periods, ends = lax.stop_gradient((H, alpha, periods, ends))
    # A pulse may break the period for only a moment, so each of many times has a point.
    times = probe_times(None, ends, 2 * alpha.dof**2) if H.is_timed else jnp.zeros(16)
    y = as_coordinates(alpha.points(probe_normals(len(times), alpha.sampled_dims).T))
    # The points go round the whole circle, or a symmetry about the packet could pass for a period.
    turns = jnp.sin(jnp.arange(1, 1 + y.q.size) ** 2).reshape(y.q.shape)
    y = y._replace(q=y.q + periods[:, None] * turns)

    def energies(y: Coordinates) -> Lanes:
        return values(H, y, times)

    energy = energies(y)

    def change(place: Count) -> Scalar:
        shift = jnp.where(jnp.arange(len(periods)) == place, periods, 0)
        return jnp.max(jnp.abs(energies(y._replace(q=y.q + shift[:, None])) - energy))

    # The slack lets a period be typed to four digits.
    return ~(lax.map(change, jnp.arange(len(periods))) > 0.01 * jnp.std(energy))


def nearest_image(offset: Coordinates, periods: Half | None) -> Coordinates:
    """An offset from beta, with each angle brought within half a period of 0."""
    if periods is None:
        return offset
    lengths = tuple(periods) if offset.in_rows else periods[:, None]

    def wrapped(q: Array, length: Array) -> Array:
        return q - length * jnp.round(q / jnp.where(length > 0, length, jnp.inf))

    return offset._replace(q=jax.tree.map(wrapped, offset.q, lengths))
