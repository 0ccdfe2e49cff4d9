"""Judges an adaptive step that was also taken as two halves, and sizes the next one.

It also tells when no step will do, and why.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    as_numpy,
    at_each,
    has_forward_mode,
    is_polynomial,
    may_jump,
    on_host,
    rounding_error,
    show,
    switches,
)
from .._core import (
    Batch,
    Condition,
    Coordinates,
    Flag,
    Half,
    LaneFlags,
    Lanes,
    Scalar,
    as_points,
    hamiltonian_field,
    is_double,
)
from .flow import Flow

# The codes are floats, since differentiable loops carry nothing else.
NO_FAULT, JUMP, NOT_FINITE, SINGULAR, TOO_STIFF = 0.0, 1.0, 2.0, 3.0, 4.0
KINK = (
    "the force jumps, at a kink or between the entries of a table, and no derivative of a step "
    "sees that. Round the kink off, or interpolate the table with a spline"
)
_WORDS = {
    "escape": "escaped to infinity",
    "jump": "met a jump in H at {place}. H is not smooth there: round the wall or step off, "
    "with tanh say",
    "not finite": "met a force or an H that is NaN or infinite at {place}. Look for an overflow "
    "there (write 1 / cosh(q)^2 as 1 - tanh(q)^2), or for a root or a norm of 0 (write "
    "norm(q)^2 as q @ q)",
    "singular": "ran into a singularity of H near {place}. Soften it, as in 1 / sqrt(q @ q + a^2)",
    "noisy": "escaped to infinity, or met a force or a rate too strong for the step. Under noise "
    "no trajectory can adapt its own: pass a small ode_tol, and see whether they remain",
    "drift": "lost their energy, to rounding or to steps that were too long",
    "too stiff": "needed too many steps, near {place}. If H is singular there, soften it. If not, "
    "loosen ode_tol or shorten ts, and check that the units of ts are those of H",
}
_KINDS = {JUMP: "jump", NOT_FINITE: "not finite", SINGULAR: "singular", TOO_STIFF: "too stiff"}
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.2, 4.0
# A step that moves no coordinate by more than this many roundings is as short as one can be.
_STALL = 64
# A trajectory whose energy is uncertain by this share of the typical one means nothing.
LOST_DRIFT = 0.05
# Rounding estimates are typical values. An error counts only beyond this many of them.
_ROUNDING_MARGIN = 8.0
# The force's own noise may loosen the tangents' tolerance this far.
_MOST_TANGENT_NOISE = 1e-10


class Fault(NamedTuple):
    """Why a trajectory could not go on. It prints as words."""

    kind: str
    place: str

    def __str__(self) -> str:
        return _WORDS[self.kind].format(place=self.place)


def require_continuous_force(kinked: Flag, purpose: str) -> Condition:
    message = f"H must have a continuous force for {purpose}, but {KINK}."
    return checks.ensure(~on_host(kinked), lambda: message)


def name_fault(code: float, x: Float[np.ndarray, " n"], reach: float) -> Fault:
    """Name a lane's fault. It stopped at `x`, and free flight could have taken q to `reach`."""
    p, q = np.split(np.asarray(x), 2)
    escaped = code == SINGULAR and np.abs(q).max() > 10 * reach
    with np.printoptions(precision=5):
        return Fault("escape" if escaped else _KINDS[code], f"p = {show(p)}, q = {show(q)}")


class Control(NamedTuple):
    """The limits that adaptive steps must keep."""

    tolerance: Scalar  # The error allowed in one step, over the size of the point or tangent.
    energy_scale: Scalar  # A step's change of H is measured against this, unless it is infinite.
    longest_step: Scalar
    # A trajectory may take `most_steps` in this time, or its share of them in less.
    horizon: Scalar
    most_steps: Scalar
    grace_steps: Scalar  # Further steps, which allow for a close encounter early on.


class StepLog(NamedTuple):
    """Each lane's record of its adaptive steps so far."""

    step: Lanes  # The size to try next.
    attempts: Lanes
    elapsed: Lanes
    action: Lanes  # The integral of |p . dq|.
    fault: Lanes
    kinked: Lanes  # 1 once the force has jumped, which no derivative of a step sees.

    @classmethod
    def fresh(cls, step: Scalar, lanes: int) -> "StepLog":
        zeros = jnp.zeros(lanes)
        return cls(lax.stop_gradient(step) + zeros, zeros, zeros, zeros, zeros, zeros)


class Judgement(NamedTuple):
    accepted: LaneFlags
    log: StepLog


def judge_step(
    control: Control, flow: Flow, log: StepLog, start: Batch, whole: Batch, halved: Batch, h: Lanes
) -> Judgement:
    """Judge a step of h from `start`, which was taken both whole and as two halves."""
    ends = measure_ends(flow.H, start, halved)
    y, coarse, end = start.y, whole.y, halved.y
    error = _point_error(y, coarse, end, ends, h)
    tangents_err = jnp.zeros_like(error)
    if start.tangents is not None:
        tangents_err = _tangent_error(start, whole, halved, ends)
    error = jnp.maximum(error, tangents_err)
    kinetic = jnp.sum(jnp.abs(y.p * ends.velocity.q[0]) + jnp.abs(end.p * ends.velocity.q[1]), 0)
    # A jump exerts no force, so only the energy shows it.
    scale = jnp.minimum(control.energy_scale, 1e3 * kinetic if may_jump(flow.H) else jnp.inf)
    lost = energy_error(ends)
    excess = jnp.maximum(error, jnp.where(lost == 0, 0, lost / scale)) / control.tolerance
    size, limits = jnp.abs(h), jnp.finfo(h.dtype)
    # A drive may begin to push within the step.
    speeds = _largest(ends.velocity) if flow.H.is_timed else [jnp.abs(v[0]) for v in ends.velocity]
    moves = size * jnp.concatenate(speeds)
    at_rounding = jnp.all(moves <= _STALL * limits.eps * jnp.abs(as_points(y)), 0)
    at_rounding &= tangents_err <= control.tolerance  # Tangents move even at a fixed point.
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
    kinked = (
        False if is_polynomial(flow.H) else accepted & _crosses_kink(ends, h, control.tolerance)
    )
    log = StepLog(
        step=jnp.minimum(step, control.longest_step),
        attempts=log.attempts + 1,
        elapsed=elapsed,
        action=log.action + jnp.where(accepted, kinetic * size / 2, 0),
        fault=fault,
        kinked=jnp.maximum(log.kinked, kinked),
    )
    return Judgement(accepted, log)


class Ends(NamedTuple):
    """H and its field at the start of a step and at its end, which lie along the first axis."""

    energy: Float[Array, "2 lanes"]
    energy_noise: Float[Array, "2 lanes"]
    velocity: Coordinates
    velocity_noise: Coordinates
    acceleration: Coordinates


def measure_ends(H: TracedFunction, start: Batch, end: Batch) -> Ends:
    """Evaluate H and its field at both ends of a step, with their rounding errors."""

    def at(held: TracedFunction, p: Half, q: Half) -> Ends:
        energy, velocity = _field(held, p, q)
        if not has_forward_mode(H):
            nothing = jax.tree.map(jnp.zeros_like, velocity)
            unknown = jax.tree.map(lambda zero: zero + jnp.inf, nothing)
            return Ends(
                energy, jnp.finfo(p.dtype).eps * jnp.abs(energy), velocity, nothing, unknown
            )
        energy_noise, velocity_noise = rounding_error(partial(_field, held), p, q)
        energy_rate, acceleration = _rate(_field, H, held, Coordinates(p, q), velocity)
        if H.is_timed:  # The clock is rounded too.
            blur = jnp.finfo(p.dtype).eps * jnp.abs(held.leaves[-1])
            energy_noise += blur * jnp.abs(energy_rate)
            velocity_noise = jax.tree.map(
                lambda noise, rate: noise + blur * jnp.abs(rate), velocity_noise, acceleration
            )
        return Ends(energy, energy_noise, velocity, velocity_noise, acceleration)

    pair = ((each.y, each.reading, each.work) for each in (start, end))
    y, t, work = jax.tree.map(lambda *ends: jnp.stack(ends), *pair)
    ends = jax.vmap(partial(at_each, at, H))(y, t)
    if work is None:
        return ends
    noise = ends.energy_noise + jnp.finfo(work.dtype).eps * jnp.abs(work)
    return ends._replace(energy=ends.energy - work, energy_noise=noise)


def _field(H: TracedFunction, p: Half, q: Half) -> tuple[Scalar, Coordinates]:
    energy, gradient = jax.value_and_grad(H, (0, 1))(p, q)
    return energy, hamiltonian_field(*gradient, at=Coordinates(p, q), spins=H.spins)


def _rate(
    function: Callable[..., PyTree],
    H: TracedFunction,
    held: TracedFunction,
    y: Coordinates,
    v: Coordinates,
) -> PyTree:
    """The rate of function(H, p, q) along the motion v, from the time that H is `held` at."""

    def after(duration: Scalar, y: Coordinates) -> PyTree:
        return function(held.later(duration) if H.is_timed else held, *y)

    return jax.jvp(after, (jnp.zeros(()), y), (jnp.ones(()), v))[1]


def _largest(both: Coordinates) -> Coordinates:
    """The larger size at the two ends."""
    return jax.tree.map(lambda half: jnp.max(jnp.abs(half), 0), both)


def _relative_size(change: Coordinates, size: Coordinates) -> Lanes:
    """The largest change / size, with each pair (p_i, q_i) weighted by the root of its area.

    Rescaling any p_i and q_i against each other changes nothing, and a pair that has barely begun
    to move cannot hold the others up. Each tangent is judged against its own size.
    """
    root = jnp.sqrt(size.p) * jnp.sqrt(size.q)
    top = jnp.max(root, -2, keepdims=True)
    weight = jnp.where(top > 0, root / top, 1)
    ratios = jax.tree.map(lambda a, b: jnp.where(a == 0, 0, a / b), change, size)
    worst = weight * jnp.maximum(ratios.p, ratios.q)
    return jnp.max(worst, tuple(range(worst.ndim - 1)))


def _doubling_error(
    start: Coordinates, coarse: Coordinates, fine: Coordinates, noise: Coordinates | None
) -> Lanes:
    size = jax.tree.map(lambda a, b, c: jnp.abs(jnp.stack([a, b, c])).max(0), start, coarse, fine)
    floor = jax.tree.map(lambda half: jnp.finfo(half.dtype).eps * half, size)
    floor = floor if noise is None else jax.tree.map(jnp.add, floor, noise)
    gap = jax.tree.map(lambda a, b, c: _beyond(jnp.abs(a - b), c), coarse, fine, floor)
    return _relative_size(gap, size)


def _beyond(error: Array, noise: Array) -> Array:
    # A pulse's tail sets a point at rest moving from the least number that there is.
    return jnp.maximum(error - _ROUNDING_MARGIN * noise - jnp.finfo(error.dtype).tiny ** 0.75, 0)


def _point_error(
    start: Coordinates, coarse: Coordinates, fine: Coordinates, ends: Ends, h: Lanes
) -> Lanes:
    noise = jax.tree.map(lambda half: jnp.abs(h) * half, _largest(ends.velocity_noise))
    return _doubling_error(start, coarse, fine, noise)


def _tangent_error(start: Batch, coarse: Batch, fine: Batch, ends: Ends) -> Lanes:
    error = None if start.extras is None else start.extras.tangent_error(coarse, fine)
    if error is None:
        before, whole, halved = (cast(Coordinates, each.tangents) for each in (start, coarse, fine))
        error = _doubling_error(before, whole, halved, None)
    noise = _relative_size(_largest(ends.velocity_noise), _largest(ends.velocity))
    return jnp.maximum(error - jnp.fmin(noise, _MOST_TANGENT_NOISE), 0)


def energy_error(ends: Ends) -> Lanes:
    return _beyond(jnp.abs(ends.energy[1] - ends.energy[0]), ends.energy_noise.sum(0))


def _crosses_kink(ends: Ends, h: Lanes, tolerance: Scalar) -> LaneFlags:
    """Whether the field changed by far more than its derivative accounts for."""
    size, noise = _largest(ends.velocity), _largest(ends.velocity_noise)
    change = jax.tree.map(lambda v, n: _beyond(jnp.abs(v[1] - v[0]), n), ends.velocity, noise)
    smooth = jax.tree.map(lambda half: jnp.abs(h) * half, _largest(ends.acceleration))
    return _relative_size(change, size) > 8 * _relative_size(smooth, size) + 1e3 * tolerance


def time_to_switch(H: TracedFunction, batch: Batch, forward: Lanes) -> Lanes:
    """The time until one of H's comparisons changes its answer, if the motion stays straight."""

    def at(held: TracedFunction, p: Half, q: Half) -> Array:
        velocity = _field(held, p, q)[1]
        return -switches(held, p, q) / _rate(switches, H, held, Coordinates(p, q), velocity)

    delays = at_each(at, H, batch.y, batch.reading) / forward
    return jnp.min(jnp.where(delays > 0, delays, jnp.inf), 0, initial=jnp.inf)


def tolerance_from(ode_tol: float | None, default: float = 1e-8, in_float32: float = 1e-4) -> float:
    """Check the user's `ode_tol`, or return the default for the precision in use."""
    if ode_tol is None:
        return default if is_double() else in_float32
    tolerance = float(as_numpy(checks.positive("ode_tol", ode_tol)))
    checks.require(tolerance <= 0.01, "ode_tol", "be at most 0.01", ode_tol)
    return tolerance
