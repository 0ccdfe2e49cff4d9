"""Where orbits cross the plane q2 = const, for a surface of section."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import Batch, PhaseFunction, Points, Times, as_coordinates, as_points
from .._dynamics import Flow, packet_dynamics, states_at
from .._states import Gaussian
from .._system import System, capture_generator
from .._tracing import compiled, fields, values, with_hbar

_Starts = Float[np.ndarray, "4 orbits"]


def _flow(H: PhaseFunction, alpha: Gaussian, t: float) -> tuple[Flow, Times]:
    """The flow, and times close enough together to interpolate between."""
    end = checks.positive("t", t)[None]
    with with_hbar(alpha.hbar):
        captured = capture_generator("H", H, 2)
    flow = packet_dynamics(System(captured), alpha, end, None, None).adaptive_flow
    return flow, jnp.linspace(0, end[0], 4 * int(flow.steps_for(end)) + 1)


def on_energy_shell(H: PhaseFunction, alpha: Gaussian, t: float, orbits: int) -> _Starts:
    """The centroid, then up to `orbits` points of the plane that have its energy."""
    flow, ts = _flow(H, alpha, t)
    centre = np.asarray(alpha.centroid)[:, None]
    path = np.asarray(_paths(flow, jnp.asarray(centre), ts))[:, :, 0]
    low, high = np.nanmin(path, 0), np.nanmax(path, 0)
    # The centroid's orbit may keep to a corner of the shell, so each half's full range is tried.
    reach = np.repeat((high - low).reshape(2, 2).max(1), 2)
    points = (low + high)[:, None] / 2 + reach[:, None] * np.random.default_rng(0).uniform(
        -1, 1, (4, 40 * orbits)
    )
    points[1], points[3] = reach[1], centre[3]
    energy = values(flow.H, as_coordinates(jnp.asarray(centre)))
    with np.errstate(all="ignore"):
        for _ in range(40):  # Newton's method in p2.
            y = as_coordinates(jnp.asarray(points))
            correction = np.asarray((values(flow.H, y) - energy) / fields(flow.H, y).q[1])
            points[1] -= correction
    return np.hstack([centre, points[:, np.abs(correction) < 1e-9 * reach[1]][:, :orbits]])


def crossings(H: PhaseFunction, alpha: Gaussian, starts: _Starts, t: float) -> list[np.ndarray]:
    """Return each orbit's upward crossings of the centroid's q2, as rows (p1, p2, q1, q2)."""
    flow, ts = _flow(H, alpha, t)
    found = []
    for path in np.asarray(_paths(flow, jnp.asarray(starts), ts)).transpose(2, 0, 1):
        height = path[:, 3] - float(alpha.q[1])
        before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
        share = height[before] / (height[before] - height[before + 1])
        found.append(path[before] + share[:, None] * (path[before + 1] - path[before]))
    return found


@compiled()
def _paths(flow: Flow, starts: Points, ts: Times) -> Float[Array, "times n lanes"]:
    return as_points(states_at(ts, Batch(as_coordinates(starts)), flow.advance).y)
