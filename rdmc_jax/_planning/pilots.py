"""A few trajectories in the state's tails, and what one round of steps shows of them.

A round cuts the longest time into 16 segments. Each segment begins with some steps of h beside
twice as many of h / 2, and the distance between their ends is the slip. It is a local error, which
chaos does not amplify.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from .._capture import (
    Realisations,
    as_numpy,
    compiled,
    evaluate,
    filled_by_lane,
    is_rough,
    is_traced,
    lane_by_lane,
    on_host,
    on_host_if_short,
    values,
    without_gradient,
    xp,
)
from .._core import (
    AnyArray,
    Batch,
    Condition,
    Coordinates,
    Count,
    Lanes,
    Number,
    Points,
    Scalar,
    Times,
    as_coordinates,
    as_points,
)
from .._kernel import Flow, NoisySolver, Solver, SolverFamily, change_beyond, subdivided
from .._physics import DisorderedState, State, System, extremes, longest_safe_step

TRIAL_SEGMENTS = 16
# Up to this D, the pilots' program also serves to find a frame.
MOST_DOF_TO_RESTART = 128
_MOST_PILOTS = 32
# All pilots together have this many degrees of freedom. A field needs fewer, since each of its
# sites stands for the others.
_PILOT_DOF, _PILOT_SITES = 2**15, 2**10
_SLIP_PER_DRIFT = 100.0
# The slip is judged for each group of this many, or a larger box would need a shorter step.
_MODES_TOGETHER = 32
# A plan's step is tried over so many steps of each segment, which chaos hardly amplifies.
_STEPS_OF_A_SLIP = 16
_NUMBERS_AT_PEAKS = 2**18
# The share of an integral's steady growth that counts in its size.
_STEADY = 1e-3
# The pilots take the worst of so many realisations, or of fewer if those would hold the second.
_MOST_TRIED, _NUMBERS_TRIED = 2**10, 2**26


class Pilots(NamedTuple):
    """The few trajectories that a step is tried on, with their energies as they set out."""

    start: Batch
    spans: Lanes  # How long each runs for.
    in_widths: Callable[[Points], Points]
    energy: Lanes
    energy_noise: Scalar
    in_pulses: Scalar  # The spins' kinetic energy within any narrow pulse, which no round sees.
    readings: Float[Array, "readings lanes"]  # A model's `RangeCheck` takes these.
    rates: Float[Array, " 2"]  # A typical frequency of the motion, and the rate of any noise.
    realisations: Realisations  # Their own, if there is disorder.
    # The points that each segment begins from. Where one is NaN, its pilot goes on as it was.
    restarts: PyTree[Float[AnyArray, "segments n lanes"]] = None

    def longest_safe_step(self, system: System, ts: Times) -> Scalar:
        return longest_safe_step(system, as_points(self.start.y), self.realisations, ts)


def pilots_for(flow: Flow, alpha: State, ts: Times) -> Pilots:
    pilots = _pilots(*without_gradient((_numbered(flow), alpha, extremes(ts))))
    if alpha.dof > MOST_DOF_TO_RESTART or is_traced(pilots):
        return pilots
    shape = TRIAL_SEGMENTS, 2 * alpha.dof, len(pilots.spans)
    return pilots._replace(restarts=np.full(shape, np.nan, pilots.spans.dtype))


@on_host_if_short
def _pilots(flow: Flow, alpha: State, ts: Times) -> Pilots:
    """Place the pilots in the state's tails, and measure the rounding error of their energy."""
    system, (normals, spans) = flow.system, pilot_starts(flow.solver, alpha, ts)
    if isinstance(alpha, DisorderedState):
        points, realisations = _in_worst_realisations(system, alpha, normals)
    else:
        points, realisations = alpha.outliers(jnp.asarray(normals)), []
    system = filled_by_lane(system, realisations)
    nudges = 1e-4 * alpha.displacements(jnp.asarray(normals[:, ::-1]))
    # H may be a small difference of large terms. Fourth differences show its rounding.
    start = system.initial_batch(as_coordinates(points))

    def energy(k: Scalar) -> Lanes:
        batch = start._replace(y=as_coordinates(points + k * nudges))
        is_summed = system.stages and not system.is_open  # Its drift begins at exactly 0.
        return values(system.H, batch.y, batch.t) if is_summed else system.energy(batch)

    energies = jax.vmap(energy)(jnp.arange(5.0))
    differences = jnp.abs(jnp.diff(energies, 4, axis=0)[0])
    last_digit = jnp.finfo(energies.dtype).eps * jnp.abs(energies[0])
    noise = jnp.max(jnp.nan_to_num(differences / 2 + 2 * last_digit, posinf=0))
    noise += _clock_noise(system, points)
    initial = system.energy(start) if system.stages else energies[0]
    peak, readings = _in_pulses(system, points), _readings(system, start)
    changes = _changes(system, alpha, points, 1e4 * nudges / pilot_radius(len(normals)))
    frequency, shaking = jnp.nan_to_num(jnp.nanmean(changes, 2)).max(0)
    rates = jnp.stack([jnp.sqrt(frequency), shaking])
    return Pilots(
        start, spans, alpha.in_widths, initial, noise, peak, readings, rates, realisations
    )


def _in_worst_realisations(
    system: System, alpha: DisorderedState, normals: np.ndarray
) -> tuple[Points, Realisations]:
    """Try many realisations, and keep those that move the most in a step, in that order."""
    (dims, count), size = (alpha.rule.dims, normals.shape[1]), alpha.rule.size + 16 * len(normals)
    batches = max(min(_MOST_TRIED, _NUMBERS_TRIED // size) // count, 1)
    tried = np.random.default_rng(2).normal(size=(batches, dims, count))
    widths = alpha.displacements(jnp.asarray(normals[:, ::-1])) / pilot_radius(len(normals))

    def realised(own: Array) -> tuple[Points, Realisations]:
        return alpha.realised(jnp.concatenate([own, jnp.asarray(normals[dims:])]), in_tails=True)

    def speeds(own: Array) -> Lanes:
        points, realisations = realised(own)
        each = filled_by_lane(system, realisations)
        squares, noise = _changes(each, alpha, points, widths).max(0)
        parts = each.parts_of_steps(count) if each.is_subdivided else 1
        return jnp.nan_to_num((jnp.sqrt(squares) + noise) / parts, nan=0, posinf=0)

    worst = lax.top_k(lax.map(speeds, jnp.asarray(tried)).ravel(), count)[1]
    return realised(jnp.asarray(np.hstack([*tried]))[:, worst])


def _changes(
    system: System, alpha: State, points: Points, widths: Points
) -> Float[Array, "peaks 2 lanes"]:
    """The squared changes of the velocity and of the jumps over a width, at any drive's peaks."""
    both = as_coordinates(jnp.stack([points, points + widths]))

    def change(function: Callable[[Coordinates], Array]) -> Lanes:
        return jnp.sum(jnp.subtract(*jax.vmap(function)(both)) ** 2, 0)

    def at(t: Scalar | None) -> Array:
        speed = change(lambda y: alpha.in_widths(as_points(system.velocity(Batch(y, t)))))
        noise = jnp.zeros_like(speed)
        if (jumps := system.jumps) is not None:
            noise += change(lambda y: jnp.concatenate(evaluate(jumps.symbols, y, t)))
            if jumps.bath is not None:
                rates = evaluate(jumps.bath.rates, as_coordinates(points), t)
                noise += jnp.abs(rates).max(0, initial=0)
        return jnp.stack([speed, noise])

    if system.schedule is None:
        return at(None)[None]
    peaks, most = system.schedule.peaks, max(_NUMBERS_AT_PEAKS // points.size, 1)
    return jax.vmap(at)(peaks[:: -(-len(peaks) // most)])


def report_range(system: System, observed: "Observed", alpha: State) -> None:
    """Let a model warn of what the pilots have shown of its range of validity."""
    if (check := system.range_check) is not None:
        size = 2 * alpha.dof
        check.report(as_numpy(observed.readings), pilot_radius(size) ** 2 / size)


def _in_pulses(system: System, points: Points) -> Scalar:
    if system.schedule is None or system.schedule.listed is None or not system.H.spins:
        return jnp.zeros(())
    each = lax.map(
        lambda t: _kinetic(system, Batch(as_coordinates(points), t)), system.schedule.peaks
    )
    return jnp.median(jnp.nan_to_num(each, posinf=0).max(0))


def pilot_radius(size: int) -> float:
    """The pilots' distance in widths, which is far out in the tails at any dimension."""
    return size**0.5 + 2.5


def pilot_starts(solver: Solver, alpha: State, ts: Times) -> tuple[np.ndarray, Lanes]:
    """Return the normals of the pilots' starts, and how long each runs for."""
    size, together = alpha.sampled_dims, _PILOT_SITES if solver.splits_a_field else _PILOT_DOF
    count = min(max(together // alpha.dof, 2), _MOST_PILOTS)
    # Spins that are solved exactly are as costly in a pilot as in the run, which has one lane.
    count = count if size else 2 - isinstance(solver, NoisySolver)
    normals = np.random.default_rng(0).normal(size=(size, count))
    normals *= pilot_radius(size) / np.linalg.norm(normals, axis=0) if size else 1
    # When `ts` has both signs, every other pilot runs the other way.
    longest = ts[jnp.argmax(jnp.abs(ts))]
    opposite = jnp.where(longest > 0, jnp.min(ts), jnp.max(ts))
    turns_back = (jnp.arange(count) % 2 == 1) & (opposite * longest < 0)
    return normals, jnp.where(turns_back, opposite, longest)


def _clock_noise(system: System, points: Points) -> Scalar | float:
    """Estimate how much H changes when the time is rounded, beside the drive's sharp times."""
    schedule = system.schedule
    if schedule is None or (mesh := schedule.mesh) is None:
        return 0.0

    def change(t: Scalar) -> Scalar:
        rounded = t * (1 + 4 * jnp.finfo(t.dtype).eps)
        before, after = (values(system.H, as_coordinates(points), each) for each in (t, rounded))
        return jnp.max(jnp.nan_to_num(jnp.abs(after - before), posinf=0))

    return jnp.sum(lax.map(change, jnp.r_[mesh.centres - mesh.core, mesh.centres + mesh.core]))


class Observed(NamedTuple):
    """The scales of the motion that the pilots have shown, at the best step so far."""

    energy_scale: Scalar
    rounding: Scalar
    readings: Float[Array, "segments readings lanes"]


class _History(NamedTuple):
    """The pilots' record of each segment. Points are in the state's widths."""

    start: Float[Array, "segments n lanes"]
    # After a few steps, after twice as many of half the length, and at the segment's end.
    places: Float[Array, "segments 3 n lanes"]
    energy: Float[Array, "segments 3 lanes"]
    kinetic: Float[Array, "segments 3 lanes"]
    readings: Float[Array, "segments readings lanes"]
    # What the same three runs add to any integrals.
    gains: PyTree[Inexact[Array, "segments 3 *shape lanes"]]


@compiled()
def _followed(flow: Flow, pilots: Pilots, h: Number, counts: Int[AnyArray, " 3"]) -> _History:
    """Run one round of the pilots. The rest of a round holds no H, and compiles nothing.

    The first two pilots have the two steps that there can be. Each is run by itself, so that the
    lanes share a clock, and a drive is worked out once for them all.
    """

    def one_way(number: Count, kept: _History) -> _History:
        found = _followed_together(flow, pilots, h[number], counts)
        return jax.tree.map(partial(jnp.where, h == h[number]), found, kept)

    shapes = jax.eval_shape(_followed_together, flow, pilots, h[0], counts)
    return lax.fori_loop(
        0, 1 + (h[1 % len(h)] != h[0]), one_way, jax.tree.map(jnp.zeros_like, shapes)
    )


@jax.jit
def _followed_together(flow: Flow, pilots: Pilots, h: Scalar, counts: Int[Array, " 3"]) -> _History:
    flow = filled_by_lane(flow, pilots.realisations)
    system = flow.system

    def measure(y: Batch) -> Points:
        return pilots.in_widths(as_points(y.y))

    def segment(y: Batch, given: Points | None) -> tuple[Batch, _History]:
        if given is not None:
            y = y._replace(y=as_coordinates(jnp.where(jnp.isnan(given), as_points(y.y), given)))

        def run(row: tuple[Count, Scalar]) -> Batch:
            count, share = row
            return lax.fori_loop(0, count, lambda _, y: _one_step(flow, y, h * share), y)

        # The three runs share one map, so that the solver is compiled once.
        runs = lax.map(run, (counts, jnp.array([1.0, 0.5, 1.0])))
        seen = jax.vmap(lambda y: (measure(y), system.energy(y), _kinetic(system, y)))(runs)
        end = jax.tree.map(lambda leaf: leaf[2], runs)
        gains = jax.tree.map(jnp.subtract, runs.integrals, y.integrals)
        return end, _History(measure(y), *seen, _readings(system, end), gains)

    return lax.scan(segment, pilots.start, pilots.restarts, length=TRIAL_SEGMENTS)[1]


class _Round(NamedTuple):
    """What one round shows of each segment and pilot, and of the scales of the motion."""

    slip: Float[AnyArray, "segments lanes"]
    moved: Float[AnyArray, "segments lanes"]
    size: Float[AnyArray, "segments lanes"]
    drift: Lanes
    extent: Scalar  # The size of a typical orbit, in widths.
    observed: Observed


def run_round(
    flow: Flow, pilots: Pilots, steps: Number, spot: Number, in_full: Condition
) -> _Round:
    """Run `steps` steps in each segment, and halve the first `spot`. Only `in_full` goes on."""
    spans = on_host(pilots.spans)
    counts = xp.stack([spot, 2 * spot, xp.where(in_full, steps, spot)]).astype(np.int32)
    h, eps = xp.divide(spans, TRIAL_SEGMENTS * steps), np.finfo(spans.dtype).eps
    history = jax.tree.map(on_host, _followed(_numbered(flow), pilots, h, counts))
    coarse, fine, kinetic = history.places[:, 0], history.places[:, 1], history.kinetic.max(1)
    size, moved = _lengths(fine), _lengths(fine - history.start)
    slip = xp.maximum(_lengths(coarse - fine) - 32 * eps * size, 0)
    noise, initial = on_host(pilots.energy_noise), on_host(pilots.energy)
    drift = change_beyond(noise, history.energy, initial).max((0, 1))
    whole = xp.isfinite(drift)
    # A typical pilot sets the scales, so that one which escapes cannot inflate them.
    scale = median(kinetic.max(0), whole, median(kinetic[0], xp.isfinite(kinetic[0]), 1))
    scale = xp.maximum(scale, on_host(pilots.in_pulses))
    scale = xp.where(scale > 0, scale, 1.0)
    extent = 1 + median(_lengths(fine - fine[:1]).max(0), whole, 0)
    # Once the pilots have parted, the packet is no longer as narrow as it began.
    apart = _lengths(fine - xp.roll(fine, 2, 2))
    blur = xp.max(eps * size / xp.maximum(apart / 8, 1), 0)
    observed = Observed(scale, median(blur, whole & xp.isfinite(blur), 0), history.readings)
    if (g := flow.system.accrual) and not is_rough(g):
        for gains in jax.tree.leaves(history.gains):
            slip, moved = slip + extent * _slip_of_integral(gains), moved + extent / TRIAL_SEGMENTS
    return _Round(slip, moved, size, drift, extent, observed)


def _slip_of_integral(
    gains: Inexact[Array, "segments 3 *shape lanes"],
) -> Float[Array, "segments lanes"]:
    """The slip over the size of the integral. A steady rate has no error, and counts for little."""
    each = xp.nan_to_num(gains.reshape(TRIAL_SEGMENTS, 3, -1, gains.shape[-1]), posinf=0, neginf=0)
    steady, largest = each.mean((0, 3), keepdims=True), abs(each).max()
    varying = xp.sort(abs(each - steady).max((0, 1, 2)))[gains.shape[-1] // 2]
    size = TRIAL_SEGMENTS * (varying + _STEADY * largest)
    rounding = 32 * TRIAL_SEGMENTS * np.finfo(each.dtype).eps * largest
    gaps = abs(each[:, 0] - each[:, 1]).max(1) - rounding
    return xp.maximum(gaps, 0) / xp.where(size > 0, size, 1)


def segment_ends(
    flow: Flow, pilots: Pilots, duration: float, restarts: Float[np.ndarray, "segments n lanes"]
) -> Float[np.ndarray, "segments n lanes"]:
    """Take other points through segments of this duration, and return their ends in widths."""
    steps, kind = max(np.ceil(abs(duration) / float(flow.step) - 1e-6), 1), pilots.spans.dtype
    h, counts = (
        np.full(len(pilots.spans), duration / steps, kind),
        np.array([0, 0, steps], np.int32),
    )
    history = _followed(_numbered(flow), pilots._replace(restarts=restarts.astype(kind)), h, counts)
    return np.asarray(history.places)[:, 2]


def _numbered(flow: Flow) -> Flow:
    """Give every flow one form, so that all rounds of a problem share a program."""
    member = None
    if isinstance(flow.solver, SolverFamily):
        own = len(flow.solver.members) - 1 if flow.member is None else flow.member
        member = xp.asarray(own, np.int32)
    return Flow(flow.system, None, flow.solver, member)  # type: ignore[arg-type]


def allowed_slip(tolerance: ArrayLike, extent: Scalar, dof: int) -> Number:
    """The slip must be small against the orbit, and against the packet, which may be narrower."""
    groups = max(dof / _MODES_TOGETHER, 1)
    return xp.minimum(_SLIP_PER_DRIFT * tolerance * extent, 10 * xp.sqrt(tolerance * groups))


class Slips(NamedTuple):
    slip: Number  # That of a typical pilot, over the whole time.
    extent: Scalar
    is_resolved: Condition
    observed: Observed


def slips(flow: Flow, pilots: Pilots, order: ArrayLike) -> Slips:
    """Run one round at the flow's own step, whose error has this order."""
    span, step = xp.max(xp.abs(on_host(pilots.spans))) / TRIAL_SEGMENTS, on_host(flow.step)
    steps = xp.maximum(xp.ceil(span / step - 1e-6), 1)
    spot = xp.minimum(steps, _STEPS_OF_A_SLIP)
    with np.errstate(all="ignore"):
        found = run_round(flow, pilots, steps, spot, True)
        each = xp.where(xp.isnan(found.slip), np.inf, found.slip)
        # A segment takes whole steps, which are then shorter than the flow's.
        each *= xp.where(span > 0, xp.divide(step * steps, span), 1) ** order
        typical = xp.sort(each.sum(0))[(each.shape[1] - 1) // 2]
    is_resolved = typical <= 0.03 * TRIAL_SEGMENTS * found.extent
    return Slips(typical * steps / spot, found.extent, is_resolved, found.observed)


def _lengths(vectors: Float[AnyArray, "segments n lanes"]) -> Float[Array, "segments lanes"]:
    return xp.sqrt(xp.einsum("snl,snl->sl", vectors, vectors))


def median(values: Lanes, usable: Array, otherwise: ArrayLike) -> Scalar:
    """The median of the usable values, or `otherwise` if there are none."""
    middle = xp.sort(xp.where(usable, values, np.inf))[xp.sum(usable) // 2]
    return xp.where(xp.any(usable), middle, otherwise)


def _one_step(flow: Flow, batch: Batch, h: Scalar) -> Batch:
    """Take a step by the flow's member. It is cut at each break, and where steps are shortened."""
    single, member = flow.solver.single_step, () if flow.member is None else (flow.member,)

    def move(system: System, batch: Batch, duration: Scalar, _: None) -> tuple[Batch, None]:
        def step(batch: Batch, h: Scalar) -> Batch:
            def in_parts(own: System, batch: Batch, parts: Count) -> Batch:
                part = h / parts
                return lax.fori_loop(0, parts, lambda _, y: single(own, y, part, *member), batch)

            if system.is_subdivided:
                return subdivided(in_parts, system, batch).later(h)
            return lane_by_lane(single, system, batch, h, *member)

        def graded(batch: Batch, part: Scalar) -> Batch:
            needed = jnp.maximum(jnp.ceil(system.paced(batch, part) / h - 1e-6), 1)
            count = jnp.where(h == 0, 1, needed)
            return lax.fori_loop(0, count.astype(int), lambda _, y: step(y, part / count), batch)

        is_even = system.pace is None and (system.schedule is None or system.schedule.mesh is None)
        return system.in_stretches(step if is_even else graded, batch, duration), None

    system = flow.system
    return (
        system.in_stages(move, batch, h, None) if system.stages else move(system, batch, h, None)
    )[0]


def _readings(system: System, batch: Batch) -> Float[Array, "readings lanes"]:
    check = system.range_check
    return jnp.zeros((0, batch.lanes)) if check is None else check.readings(batch.y)


def _kinetic(system: System, batch: Batch) -> Lanes:
    """The kinetic energy, taken as |p . dq/dt| / 2 so that no constant added to H changes it."""
    terms = batch.y.p * system.velocity(batch).q
    # The terms of a spin could cancel, as they do in a field along (1, 0, 1).
    may_cancel = system.H.spins or system.has_kets
    return jnp.abs(jnp.sum(jnp.abs(terms) if may_cancel else terms, 0)) / 2
