"""Pilot trajectories for a quantum phase, which asks more of a step than a mean does."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import (
    Count,
    Half,
    Halves,
    Lanes,
    Matrix,
    Scalar,
    Stacked,
    Timed,
    Times,
    Varied,
    as_halves,
    joined,
)
from .._states import State
from .._tracing import TracedFunction, at_each, compiled, degree
from .clock import with_clocks_like
from .dynamics import Dynamics
from .step import pilots_of
from .tolerance import MOST_STEPS, horizon_of
from .trial import median

_SEGMENTS = 61  # A prime, which a whole number of periods is unlikely to fall in step with.
_BALANCINGS = 12
# In radians. A trajectory that turns by a right angle must go back and take steps of its own.
_MOST_TURN = 1.2
# The step has had to resolve any brief bounce that falls between the segments' ends.
_MOST_STEPS_IN_A_STRETCH = 3


class Turning(NamedTuple):
    """How the linearised motion turns.

    Attributes:
        metric: the scale of each p_i over q_i that makes it nearest to a rotation.
        stretch: the time in which it turns or stretches by about a radian at most, at that scale.
        rounding: what the rounding of the action does to the phase, in radians.
    """

    metric: Half
    stretch: Scalar
    rounding: Scalar


@compiled()
def fitted_to_phase(
    dynamics: Dynamics, density: State, ends: Times, hbar: Scalar
) -> tuple[Dynamics, Turning]:
    """With a step at which a typical pilot's phase errs by under the root of the tolerance.

    Each segment is run at the step and at half of it. The phase differs by (dS - p . dq) / hbar,
    which is a local error: to first order, where a trajectory ends does not change it.
    """
    still, density, ends, hbar = lax.stop_gradient((dynamics, density, ends, hbar))
    flow, horizon = still.flow, horizon_of(ends)
    normals, spans = pilots_of(flow, density, ends)
    if degree(flow.H) <= 2:  # Only the centroid's phase counts, and a saddle flings the rest afar.
        normals = 0 * normals
    start = flow.departing(as_halves(density.points(jnp.asarray(normals))))
    taken = horizon / _SEGMENTS / flow.steps_for(spans / _SEGMENTS)
    looks = jnp.where(still.all_hard, 1, flow.steps_for(spans / _SEGMENTS))
    none, zeros = Halves(*jnp.zeros((2, 0, *start.p.shape))), jnp.zeros_like(spans)

    def segment(carry: tuple[Stacked, Array], _: None) -> tuple[tuple[Stacked, Array], Array]:
        y, hessians = carry

        def run(parts: Array) -> Varied:
            cut = dataclasses.replace(flow, step=taken / parts)
            return cut.advance(Varied(y, none, (zeros, zeros)), spans / _SEGMENTS)

        runs = lax.map(run, jnp.array([1, 2]))  # One map, so that the solver is compiled once.
        p, q, action = runs.y.p, runs.y.q, runs.action[0] + runs.action[1]
        error = action[1] - action[0] - jnp.sum(p.mean(0) * (q[1] - q[0]), 0)
        size = jnp.abs(runs.action[0][1]) + jnp.abs(runs.action[1][1]) + jnp.abs(p * q)[1].sum(0)
        end = jax.tree.map(lambda leaf: leaf[1], runs.y)
        seen = _hessians_before(flow.H, end, spans / _SEGMENTS, looks)
        return (end, jnp.fmax(hessians, seen)), jnp.stack([error, size])

    first = with_clocks_like(start, spans), _hessians(flow.H, start)
    (_, hessians), history = lax.scan(segment, first, None, length=_SEGMENTS)
    errors, sizes = jnp.abs(history).sum(0) / hbar
    usable = jnp.isfinite(errors)
    rounding = jnp.finfo(horizon.dtype).eps * median(sizes, usable, 0)
    error = jnp.maximum(median(errors, usable, 0) - 32 * rounding, 0)
    needed = taken * (jnp.sqrt(still.tolerance) / error) ** (1 / flow.solver.convergence_order)
    step = jnp.where(still.all_hard, flow.step, jnp.clip(needed, horizon / MOST_STEPS, flow.step))

    typical = jnp.nan_to_num(jnp.nanmedian(hessians, -1), posinf=0)
    metric, rate = _balanced(typical, density, 1 / horizon)
    fitted = dataclasses.replace(dynamics, flow=dataclasses.replace(dynamics.flow, step=step))
    stretch = _MOST_TURN / jnp.clip(rate, 1 / horizon, MOST_STEPS / horizon)
    stretch = jnp.where(
        still.all_hard, stretch, jnp.minimum(stretch, _MOST_STEPS_IN_A_STRETCH * flow.step)
    )
    return fitted, Turning(metric, stretch, rounding)


def _hessians(H: TracedFunction, y: Stacked) -> Float[Array, "n n lanes"]:
    def at(held: TracedFunction, p: Half, q: Half) -> Matrix:
        return jnp.abs(jax.hessian(joined(held))(jnp.concatenate([p, q])))

    return at_each(at, H, y)


def _hessians_before(
    H: TracedFunction, y: Stacked, span: Lanes, looks: Count
) -> Float[Array, "n n lanes"]:
    """The largest that a drive makes them at these points, over the span that has just ended."""
    if not isinstance(y, Timed):
        return _hessians(H, y)

    def look(number: Count, largest: Array) -> Array:
        earlier = y._replace(t=y.t - span * number / looks, window=None)
        return jnp.fmax(largest, _hessians(H, earlier))

    return lax.fori_loop(0, looks, look, jnp.zeros((2 * len(y.p), 2 * len(y.p), len(span))))


def _balanced(hessian: Matrix, density: State, slowest: Scalar) -> tuple[Half, Scalar]:
    """Osborne's iteration: each p_i's row is made as long as q_i's. With the norm that results."""

    def rescaled(metric: Half) -> Matrix:
        scale = jnp.sqrt(jnp.concatenate([metric, 1 / metric]))
        return scale[:, None] * hessian * scale

    def balance(_: Array, metric: Half) -> Half:
        of_p, of_q = jnp.split(jnp.linalg.norm(rescaled(metric), axis=1) + slowest, 2)
        return metric * jnp.sqrt(of_q / of_p)

    in_p, in_q = jnp.split(jnp.diagonal(density.in_widths(jnp.eye(len(hessian)))), 2)
    metric = lax.fori_loop(0, _BALANCINGS, balance, in_q / in_p)
    return metric, jnp.linalg.eigvalsh(rescaled(metric))[-1]
