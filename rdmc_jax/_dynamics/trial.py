"""Runs the pilot trajectories at one step, and measures their errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core import Count, Flag, LaneFlags, Lanes, Points, Scalar, Stacked, as_points, untimed
from .._solvers import Watch
from .._tracing import TracedFunction
from .clock import in_stretches, paced, schedule_in, with_clocks_like
from .flow import Flow

TRIAL_SEGMENTS = 16
_SPOT_STEPS = 4
# The worst of an ensemble is worse than the worst pilot.
_DRIFT_MARGIN = 2.0
_SLIP_PER_DRIFT = 100.0
# The slip is judged for each group of this many, or a larger box would need a shorter step.
_MODES_TOGETHER = 32


class Pilots(NamedTuple):
    start: Stacked
    spans: Lanes  # How long each runs for.
    in_widths: Callable[[Points], Points]
    energy_noise: Scalar


class Trial(NamedTuple):
    excess: Lanes  # Error over allowance: a pilot passes at 1 or less.
    drift: Lanes
    starts_well: LaneFlags
    resolved: Flag  # Whether a typical step follows the motion at all.
    energy_scale: Scalar
    rounding: Scalar
    readings: Float[Array, "segments readings lanes"]


def try_step(
    flow: Flow, pilots: Pilots, steps: Count, in_full: Flag, tolerance: ArrayLike
) -> Trial:
    """With `steps` steps in each segment. Unless `in_full`, each segment is cut short."""
    h, spot = pilots.spans / (TRIAL_SEGMENTS * steps), jnp.minimum(steps, _SPOT_STEPS)
    counts = jnp.stack([spot, 2 * spot, jnp.where(in_full, steps, spot)])

    def measure(y: Stacked) -> Points:
        return pilots.in_widths(as_points(y))

    def segment(y: Stacked, _: None) -> tuple[Stacked, tuple[Array, ...]]:
        def run(row: tuple[Count, Scalar]) -> Stacked:
            count, share = row
            return lax.fori_loop(0, count, lambda _, y: _one_step(flow, y, h * share), y)

        # One map, so that the solver is compiled once.
        runs = lax.map(run, (counts, jnp.array([1.0, 0.5, 1.0])))
        coarse, fine = jax.vmap(measure)(runs)[:2]
        size, moved = (jnp.linalg.norm(x, axis=0) for x in (fine, fine - measure(y)))
        rounding = 32 * jnp.finfo(size.dtype).eps * size
        slip = jnp.maximum(jnp.linalg.norm(coarse - fine, axis=0) - rounding, 0)
        energy, kinetic = jax.vmap(lambda y: (flow.energy(y), _kinetic(flow, y)))(runs)
        end = jax.tree.map(lambda leaf: leaf[2], runs)
        return end, (slip, size, moved, fine, energy, jnp.max(kinetic, 0), readings_of(flow.H, end))

    history = lax.scan(segment, with_clocks_like(pilots.start, h), None, length=TRIAL_SEGMENTS)[1]
    slip, size, moved, places, energy, kinetic, readings = history
    change = change_beyond(pilots.energy_noise, energy, flow.energy(pilots.start))
    drift = jnp.max(change, (0, 1))
    whole = jnp.isfinite(drift)
    # A typical pilot sets the scales, so that one which escapes cannot inflate them.
    scale = median(jnp.max(kinetic, 0), whole, median(kinetic[0], jnp.isfinite(kinetic[0]), 1))
    scale = jnp.where(scale > 0, scale, 1.0)
    reach = jnp.max(jnp.linalg.norm(places - places[:1], axis=1), 0)
    # Small against the orbit, and against the packet, which may be far narrower.
    extent = 1 + median(reach, whole, 0)
    groups = max(len(pilots.start.p) / _MODES_TOGETHER, 1)
    allowed = jnp.minimum(_SLIP_PER_DRIFT * tolerance * extent, 10 * jnp.sqrt(tolerance * groups))
    excess = jnp.maximum(
        _DRIFT_MARGIN * drift / (tolerance * scale), jnp.sum(slip, 0) * steps / spot / allowed
    )
    # Once the pilots have parted, the packet is no longer as narrow as it began.
    apart = jnp.linalg.norm(places - jnp.roll(places, 2, 2), axis=1)
    blur = jnp.max(jnp.finfo(size.dtype).eps * size / jnp.maximum(apart / 8, 1), 0)
    return Trial(
        excess=jnp.where(jnp.isnan(excess), jnp.inf, excess),
        drift=drift / scale,
        starts_well=slip[0] <= 1e-4 * size[0],
        resolved=2 * jnp.sum(slip <= 0.01 * moved) > jnp.sum(jnp.isfinite(slip)),
        energy_scale=scale,
        rounding=median(blur, whole & jnp.isfinite(blur), 0),
        readings=readings,
    )


def _one_step(flow: Flow, y: Stacked, h: Lanes) -> Stacked:
    """It is cut at each break, and where the mesh is graded."""
    schedule = schedule_in(flow.H)

    def graded(y: Stacked, part: Lanes) -> Stacked:
        count = jnp.max(
            jnp.where(h == 0, 0, jnp.ceil(paced(flow.H, y, part) / h - 1e-6)), initial=1
        )
        return lax.fori_loop(
            0, count.astype(int), lambda _, y: flow.single_step(y, part / count), y
        )

    is_even = schedule is None or schedule.mesh is None
    return in_stretches(flow.H, flow.single_step if is_even else graded, y, h)


def watch_of(H: TracedFunction) -> Watch | None:
    return getattr(H, "watch", None)


def readings_of(H: TracedFunction, y: Stacked) -> Float[Array, "readings lanes"]:
    watch = watch_of(H)
    return jnp.zeros((0, y.p.shape[-1])) if watch is None else watch.readings(untimed(y))


def change_beyond(noise: Scalar, energy: Array, initial: Array) -> Array:
    return jnp.maximum(jnp.abs(energy - initial) - noise, 0)


def median(values: Lanes, usable: Array, otherwise: ArrayLike) -> Scalar:
    middle = jnp.sort(jnp.where(usable, values, jnp.inf))[jnp.sum(usable) // 2]
    return jnp.where(jnp.any(usable), middle, otherwise)


def _kinetic(flow: Flow, y: Stacked) -> Lanes:
    """|p . dq/dt| / 2: an energy that no constant added to H can change."""
    return jnp.abs(jnp.sum(y.p * flow.velocity(y).q, 0)) / 2
