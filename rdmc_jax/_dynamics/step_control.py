"""Accepts or rejects a step, sizes the next, and tells when no step will do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._core import LaneFlags, Lanes, Scalar, as_points, untimed
from .._tracing import is_polynomial, may_jump
from .clock import points_of
from .faults import JUMP, NO_FAULT, NOT_FINITE, SINGULAR, TOO_STIFF
from .flow import Flow
from .step_error import (
    crosses_kink,
    energy_error,
    largest,
    measure_ends,
    point_error,
    tangent_error,
)

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.2, 4.0
# A step that moves no coordinate by more than this many roundings is as short as one can be.
_STALL = 64
# A trajectory whose energy is uncertain by this share of the typical one means nothing.
LOST_DRIFT = 0.05


class Control(NamedTuple):
    tolerance: Scalar  # Of one step, relative to the size of the point or tangent.
    energy_scale: Scalar  # What a step's change of H is measured against; infinite for nothing.
    longest_step: Scalar
    horizon: Scalar  # The whole time, of which a trajectory may spend `most_steps` in proportion.
    most_steps: Scalar
    grace_steps: Scalar  # Allowed on top of those, for a close encounter early on.


class Log(NamedTuple):
    """What each lane has met so far."""

    step: Lanes  # The size to try next.
    attempts: Lanes
    elapsed: Lanes
    action: Lanes  # The integral of |p . dq|.
    fault: Lanes
    kinked: Lanes  # 1 once the force has jumped, which no derivative of a step sees.

    @classmethod
    def fresh(cls, step: Scalar, lanes: int) -> "Log":
        zeros = jnp.zeros(lanes)
        return cls(lax.stop_gradient(step) + zeros, zeros, zeros, zeros, zeros, zeros)


class Judgement(NamedTuple):
    accepted: LaneFlags
    log: Log


def judge_step(
    control: Control, flow: Flow, log: Log, start: PyTree, whole: PyTree, halved: PyTree, h: Lanes
) -> Judgement:
    """For a step of h from `start`, which was taken both whole and as two halves."""
    ends = measure_ends(flow.H, points_of(start), points_of(halved))
    y, coarse, end = (untimed(points_of(each)) for each in (start, whole, halved))
    error = point_error(y, coarse, end, ends, h)
    tangents_err = jnp.zeros_like(error)
    if start is not points_of(start):
        tangents_err = tangent_error(start, whole, halved, ends)
    error = jnp.maximum(error, tangents_err)
    kinetic = jnp.sum(jnp.abs(y.p * ends.velocity.q[0]) + jnp.abs(end.p * ends.velocity.q[1]), 0)
    # A jump exerts no force, so only the energy shows it.
    scale = jnp.minimum(control.energy_scale, 1e3 * kinetic if may_jump(flow.H) else jnp.inf)
    lost = energy_error(ends)
    excess = jnp.maximum(error, jnp.where(lost == 0, 0, lost / scale)) / control.tolerance
    size, limits = jnp.abs(h), jnp.finfo(h.dtype)
    # A drive may begin to push within the step.
    speeds = largest(ends.velocity) if flow.H.is_timed else [jnp.abs(v[0]) for v in ends.velocity]
    moves = size * jnp.concatenate(speeds)
    at_rounding = jnp.all(moves <= _STALL * limits.eps * jnp.abs(as_points(y)), 0)
    at_rounding &= tangents_err <= control.tolerance  # They move even at a fixed point.
    # No shorter step could move the point, so this is as well as a kink can be crossed.
    best_possible = (
        at_rounding & jnp.isfinite(excess) & (lost <= 16 * _STALL * ends.energy_noise[0])
    )
    accepted = (excess <= 1) | best_possible

    factor = jnp.nan_to_num(_SAFETY * excess ** (-1 / (flow.solver.convergence_order + 1)), nan=0)
    step = size * jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
    # A step that was cut short, to land on a time or a switch, says little about the next.
    step = jnp.where(accepted & (size < log.step), jnp.maximum(step, log.step), step)
    elapsed = log.elapsed + accepted * size

    stalled = ~accepted & (at_rounding | (size <= limits.eps**2 * control.horizon))
    own_kinetic = jnp.sum(jnp.abs(y.p * ends.velocity.q[0]), 0)
    runaway = jnp.abs(as_points(y)).max(0) + own_kinetic > limits.max ** (1 / 3)
    runaway |= own_kinetic * log.elapsed * limits.eps > log.action
    causes = {
        NOT_FINITE: stalled & ~jnp.isfinite(excess) & ~runaway,
        JUMP: stalled & (error <= control.tolerance) & may_jump(flow.H),
        SINGULAR: stalled | (ends.energy_noise[0] > LOST_DRIFT * control.energy_scale),
        TOO_STIFF: log.attempts
        > control.grace_steps + control.most_steps * elapsed / control.horizon,
    }
    fault = jnp.select(list(causes.values()), list(causes), NO_FAULT)
    kinked = False if is_polynomial(flow.H) else accepted & crosses_kink(ends, h, control.tolerance)
    log = Log(
        step=jnp.minimum(step, control.longest_step),
        attempts=log.attempts + 1,
        elapsed=elapsed,
        action=log.action + jnp.where(accepted, kinetic * size / 2, 0),
        fault=fault,
        kinked=jnp.maximum(log.kinked, kinked),
    )
    return Judgement(accepted, log)
