"""Where a drive jumps and how fast it changes, from a scan of what depends on the time alone."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    along,
    compares_times,
    compiled,
    declared_breaks,
    declares_breaks,
    drive_size,
    drive_switches,
    drives_at,
    inside_jit,
    is_traced,
    known,
    may_be_singular,
    may_break,
    on_device,
    on_host,
    variation,
    with_typical_numbers,
    without_gradient,
    xp,
)
from .._core import AnyArray, Condition, Count, Flag, Point, Scalar, Times
from .finiteness import BadTimes, bad_times, require_finite
from .graded_mesh import GradedMesh, graded_mesh, nearest, neighbours, sharp_times
from .hidden_pieces import Drives, are_flat, hidden_edges, too_short_at

# The even scan has fewer cells where the drive is a large array.
_MOST_CELLS, _FEWEST_CELLS, _MOST_NUMBERS = 2**14, 2**10, 2**21
_FEWEST_PROBES = 2**6
# A listed break is also scanned at these shares of the whole time from it, on either side.
_NEAR = 2.0 ** -np.arange(10, 36, 0.5)
# Jumps are sought so many at a time. A trace must set the room for them beforehand.
_AT_ONCE, _ROOM_IN_A_TRACE = 64, 2**12
# H is read this many roundings of the whole time from a break.
_MARGIN = 32
# A scan resolves about one sharp time in so many cells.
_CELLS_TO_A_CENTRE = 16
# A pulse's piece is narrow if it has under this share of the mean length.
_NARROW = 1 / 64

Breaks = Float[Array, " breaks"]


class Schedule(NamedTuple):
    """The facts about a drive that its steps must respect.

    Attributes:
        breaks: the times at which H may jump, in order, padded with infinity. None if there can be
            none.
        listed: those that the user gave, and the edges of a pulse's narrow pieces, if any.
        mesh: where the steps are cut short, if anywhere.
        shortest: the time scale of the drive's sharpest smooth feature. Where the steps are cut,
            it is the full step that resolves the feature.
        longest: the same, of those that lie near no break, which no step may leap.
        varied: as `shortest`, for the derivative that is being taken; infinite if none is.
        peaks: the time of the sharpest feature, and then those of each drive's extremes.
        margin: a time that is just past rounding.
        usable: False where an eager call would have been refused.
        had_hidden: whether some of the listed edges were found only by the drive's comparisons.
    """

    breaks: Breaks | None
    listed: Breaks | None
    mesh: GradedMesh | None
    shortest: Scalar
    longest: Scalar
    varied: Scalar
    peaks: Times
    margin: Scalar
    usable: Flag
    had_hidden: Condition = False

    @property
    def stops(self) -> Breaks | None:
        """All the times that steps land on."""
        return self.breaks if self.mesh is None else self.mesh.stops

    @property
    def longest_fixed_step(self) -> Scalar:
        """The longest step that resolves the drive, or 0 if the drive cannot be followed."""
        return without_gradient(xp.multiply(self.shortest, self.usable))

    def longest_adaptive_step(self, t: Array) -> Array:
        """Limit a step, so that steps close in on a break by halves and cannot leap a pulse."""
        still = lax.stop_gradient(self)
        if still.breaks is None:
            return still.longest
        before, after = neighbours(still.breaks, t)
        shortest = still.shortest * (1 if still.mesh is None else still.mesh.share(t))
        distance = jnp.minimum(t - before, after - t)
        return jnp.minimum(jnp.maximum(distance / 2, shortest), still.longest)

    def until_a_stop(self, t: Array, duration: Array) -> Array:
        """Return as much of `duration` as comes before the next time that steps must land on."""
        if self.stops is None:
            return duration
        before, after = neighbours(self.stops, self._just_ahead(t, duration))
        gap = jnp.where(duration < 0, before, after) - t
        return jnp.where(jnp.abs(gap) + self.margin < jnp.abs(duration), gap, duration)

    def window(self, t: Array, heading: ArrayLike) -> tuple[Array, Array]:
        """The times just inside the two breaks that bound the stretch ahead."""
        still, ahead = lax.stop_gradient((self, self._just_ahead(t, heading)))
        before, after = neighbours(cast(Breaks, still.breaks), ahead)
        far = jnp.finfo(t.dtype).max ** 0.5  # Solvers take differences of all that they carry.
        window = jnp.maximum(before + still.margin, -far), jnp.minimum(after - still.margin, far)
        return window if still.mesh is None else still.mesh.held(ahead, window)

    def _just_ahead(self, t: Array, heading: ArrayLike) -> Array:
        """A time in the stretch that lies ahead, even if t is a break."""
        return t + jnp.where(jnp.less(heading, 0), -1, 1) * self.margin


class _Kinds(NamedTuple):
    is_jump: tuple[bool, ...]  # Each function that depends on time has an entry.
    is_closed: bool
    may_hide: bool  # Whether a trace has kept `with_narrow_pieces` from looking.


class _Faults(NamedTuple):
    """The reasons for which a drive may be impossible to follow."""

    bad_times: BadTimes
    too_many_jumps: Flag
    too_many_roots: Flag
    too_short: Scalar  # The time of a piece that the clock cannot resolve, or infinity.


def schedule_of(
    functions: Mapping[str, TracedFunction], ends: Times, listed: Times | None, x: Point
) -> Schedule:
    """Scan the times from 0 to both `ends`. Some of the functions must depend on time.

    It raises if one of them is not finite at some time, at the typical point `x`.
    """
    names = [name for name, function in functions.items() if function.is_timed]
    timed = [functions[name] for name in names]
    room = _ROOM_IN_A_TRACE if is_traced(timed, ends, listed, x) or inside_jit() else _MOST_CELLS
    may_hide = is_traced(without_gradient((timed, ends))) and any(map(compares_times, timed))
    kinds = _Kinds(tuple(name == "jumps" for name in names), "jumps" not in functions, may_hide)
    changes, may_jump = (
        list(map(variation, timed)),
        listed is not None or any(map(may_break, timed)),
    )
    if not (may_jump or any(map(may_be_singular, timed))):  # Only a break has a derivative.
        timed = without_gradient(timed)
    schedule, faults = _scanned(timed, changes, without_gradient(ends), listed, x, kinds, room)
    if known(schedule.usable) is None:
        return schedule
    faults = jax.tree.map(known, faults)
    require_finite(names, jax.tree.map(lambda t: known(timed[0].time_at(t)), faults.bad_times))
    if faults.too_many_jumps:
        raise ValueError(
            f"{' and '.join(names)} must not jump more often than a scan can find, but does. List "
            "the times in `breaks`, or smooth the drive."
        )
    if faults.too_many_roots:
        when = known(timed[0].time_at(known(schedule.peaks)[0]))
        raise ValueError(
            "The drive must be one that steps can follow, but its slope is infinite at more times "
            f"than a scan can resolve, such as t = {when:.4g}. Smooth it, as "
            "sqrt(x + 1e-2) does for sqrt(x), or shorten ts."
        )
    if np.isfinite(faults.too_short):
        raise ValueError(
            f"The drive has a pulse at t = {known(timed[0].time_at(faults.too_short)):.6g} that is "
            "so short that its length is lost in the rounding of the time. Make it a stage of "
            "rd.sequence, which keeps its own duration."
        )
    return _trimmed(schedule, may_jump)


def with_narrow_pieces(
    listed: Times | None, functions: Iterable[TracedFunction], ts: Times
) -> tuple[Times | None, bool]:
    """List the edges of any narrow piece of a drive too, so that steps may adapt within it.

    Even steps would land on them, but a tall piece would then make all the steps short. The times
    must be known for this. It also returns whether only the comparisons showed some of them.
    """

    def blanked(leaf: Array) -> AnyArray:
        blank = np.nan if leaf.dtype.kind in "fc" else 0
        return np.full(leaf.shape, blank, leaf.dtype) if is_traced(leaf) else leaf

    given = [function for function in functions if function.is_timed]
    timed = jax.tree.map(blanked, without_gradient(given))
    if (times := known(ts)) is None:
        return listed, False
    first, last = min(times.min(), 0), max(times.max(), 0)
    with jax.ensure_compile_time_eval():
        found = [np.asarray(_declared(each)) for each in filter(declares_breaks, timed)]
        hidden = np.zeros(0)
        if any(map(compares_times, timed)):
            typical = list(filter(None, map(with_typical_numbers, filter(is_traced, given))))
            hidden = np.asarray(_hidden(timed, typical, jnp.array([first, last], times.dtype)))
    inside = (t for t in np.concatenate([np.zeros(0), *found]) if first < t < last)
    edges = np.unique([*inside, first, last])
    lengths = np.diff(edges) / max(last - first, np.finfo(float).tiny)
    # Two pulses may share a time but for rounding.
    rounding = _MARGIN * np.finfo(times.dtype).eps
    is_narrow = (lengths * len(lengths) < _NARROW) & (lengths > rounding)
    own = np.union1d(edges[:-1][is_narrow], edges[1:][is_narrow])
    others = np.r_[edges[1:-1], () if listed is None or is_traced(listed) else listed]
    is_new = np.abs(hidden[np.isfinite(hidden), None] - others) > rounding * (last - first)
    hidden = hidden[np.isfinite(hidden)][is_new.all(1)]
    if not len(own := np.union1d(own, hidden)):
        return listed, False
    joined = own if listed is None else xp.concatenate([listed, own])
    return checks.vector("breaks", joined), bool(len(hidden))


@compiled()
def _hidden(functions: list[TracedFunction], others: list[TracedFunction], ends: Times) -> Breaks:
    """`others` have typical numbers, so that a pulse shows even if its height is traced or is 0."""

    def drives(t: Scalar) -> Array:
        return jnp.concatenate([drives_at(each, t) for each in (*functions, *others)])

    margin, cells = _margin(functions, ends), _cells(sum(map(drive_size, functions)))
    compared, grid = list(filter(compares_times, functions)), _grid(ends, None, cells, margin)
    return hidden_edges(compared, drives, grid, margin, _MOST_CELLS)


def _margin(functions: list[TracedFunction], ends: Times) -> Scalar:
    horizon = horizon_of(ends)
    size = horizon if (start := start_of(functions)) is None else horizon + jnp.abs(start)
    return _MARGIN * jnp.finfo(horizon.dtype).eps * size


_declared = compiled()(declared_breaks)


def _trimmed(schedule: Schedule, may_jump: bool) -> Schedule:
    """Drop the padding that is known to be spare. Few sizes remain, so an edit seldom compiles."""

    def count(times: Breaks) -> int:
        return np.isfinite(known(times)).sum()

    def trimmed(times: Breaks) -> Breaks:
        size = 2 * 4 ** int(np.ceil(np.log2(max(count(times) / 2, 16)) / 2))
        return on_device(on_host(times)[:size])

    breaks, mesh = schedule.breaks, schedule.mesh
    mesh = mesh if mesh and count(mesh.centres) else None
    mesh = mesh and mesh._replace(centres=trimmed(mesh.centres), stops=trimmed(mesh.stops))
    if breaks is None or (count(breaks) <= 2 and not may_jump and not mesh):
        return schedule._replace(breaks=None, mesh=None)
    return schedule._replace(breaks=trimmed(breaks), mesh=mesh)


def trimmed_like(own: Schedule, other: Schedule, may_jump: bool) -> tuple[Schedule, Condition]:
    """Trim a traced schedule to the sizes of another, and return whether only padding was lost."""
    if known(own.usable) is not None:
        return own, True
    lost = []

    def trimmed(times: Breaks, size: int) -> Breaks:
        lost.append(jnp.isfinite(times[size:]).any())
        return times[:size]

    breaks, mesh = own.breaks, own.mesh
    if mesh is not None:
        centres = trimmed(mesh.centres, len(other.mesh.centres) if other.mesh else 0)
        stops = other.mesh and trimmed(mesh.stops, len(other.mesh.stops))
        mesh = other.mesh and mesh._replace(centres=centres, stops=cast(Breaks, stops))
    if breaks is not None and other.breaks is not None:
        breaks = trimmed(breaks, len(other.breaks))
    elif breaks is not None and not (may_jump or own.listed is not None):
        trimmed(breaks, 2)  # These are the two ends.
        breaks = None
    return own._replace(breaks=breaks, mesh=mesh), ~jnp.array(lost, bool).any()


@compiled("kinds", "room")
def _scanned(
    functions: list[TracedFunction],
    changes: list[list[Array | None]],
    ends: Times,
    listed: Times | None,
    x: Point,
    kinds: _Kinds,
    room: int,
) -> tuple[Schedule, _Faults]:
    still, changes, ends, x = lax.stop_gradient((functions, changes, ends, x))
    horizon, limits = horizon_of(ends), jnp.stack(span_of(ends))
    margin, cells = _margin(still, ends), _cells(sum(map(drive_size, still)))
    grid = _grid(ends, lax.stop_gradient(listed), cells, margin)
    is_singular = any(map(may_be_singular, still))

    def drives(t: Scalar) -> Array:
        """The drives, and then their derivatives in whatever is being differentiated."""
        own = [drives_at(function, t) for function in still]
        varied = [
            along(partial(drives_at, t=t), function, change)
            for function, change in zip(still, changes, strict=True)
            if jax.tree.leaves(change)
        ]
        return jnp.concatenate([*own, *varied])

    sizes = [jax.eval_shape(drives_at, function, horizon).size for function in still]
    count, is_varied = sum(sizes), [bool(jax.tree.leaves(change)) for change in changes]
    in_a_jump = np.repeat(kinds.is_jump, sizes)
    in_a_jump = np.r_[in_a_jump, in_a_jump[np.repeat(is_varied, sizes)]]
    scan, is_finite = lax.map(
        lambda t: (_with_derivatives(drives, t), jnp.isfinite(drives(t)[:count]).all()),
        grid,
        batch_size=256,
    )
    breaks, complete, hidden, is_seen = listed, jnp.array(True), jnp.zeros(0), jnp.array(True)
    if kinds.may_hide:
        even = _grid(ends, None, cells, margin)
        hidden = hidden_edges(list(filter(compares_times, still)), drives, even, margin, room)
        is_seen = are_flat(drives, hidden, grid)
    if is_singular or any(map(may_break, still)):
        jumps = _jumps(drives, grid, scan, min(room, cells))
        is_new = _distances(jnp.sort(jumps), hidden) > margin
        jumps = jnp.r_[jumps, jnp.where(is_new, hidden, jnp.inf)]
        given = [declared_breaks(each) for each in still if declares_breaks(each)]
        given = [jnp.where((at > limits[0]) & (at < limits[1]), at, jnp.inf) for at in given]
        if given := given + ([] if listed is None else [listed]):
            is_new = _distances(jnp.sort(jnp.concatenate(given)), jumps) > margin
            jumps = jnp.where(is_new, jumps, jnp.inf)
        complete = jnp.any(jumps[: min(room, cells)] == jnp.inf)
        breaks = jnp.concatenate([*given, jumps])
        if any(map(jax.tree.leaves, changes)):
            breaks = _following_their_switches(functions, margin, breaks)
        # A jump at either end is outside the scan, and H must be read short of it too.
        is_new = _distances(jnp.sort(breaks), limits) > margin
        breaks = jnp.concatenate([breaks, jnp.where(is_new, limits, jnp.inf)])

    def scales_in(row: Array) -> Array:
        """Each drive's time scale, which is a Gaussian's width or about 1 / omega."""
        spans = jnp.ptp(_as_rates(scan, in_a_jump)[0], 0)
        bends = jnp.abs(_as_rates(row, in_a_jump)[1])
        return jnp.where((bends > 0) & (spans > 0), jnp.sqrt(spans / bends), jnp.inf)

    def scale_at(t: Scalar) -> Scalar:
        return scales_in(_with_derivatives(drives, t)).min()

    each = scales_in(scan)
    scales, shares, mesh = each.min(1), jnp.ones_like(grid), None
    apart, poles, too_many_roots = scales, jnp.zeros(0), jnp.array(False)
    too_short = jnp.array(jnp.inf)
    if breaks is not None:
        breaks = jnp.sort(breaks)
        too_short = too_short_at(drives, lax.stop_gradient(breaks), margin, horizon)
        if is_singular or listed is not None:
            most = min(room, cells) // _CELLS_TO_A_CENTRE
            centres = sharp_times(scale_at, grid, scales, breaks, most)
            # A closed system sums the drive's work, which no even steps can do across a root.
            roots = _are_roots(drives, centres, margin) & (is_singular and kinds.is_closed)
            too_many_roots = roots.sum() > 0.9 * most
            mesh = graded_mesh(centres, grid, scales, breaks, horizon, roots.any())
            shares = mesh.share(grid)
            poles = lax.stop_gradient(centres) if is_singular else poles
        apart = jnp.where(2 * scales < _distances(breaks, grid), scales, jnp.inf)
    shortest, longest = (jnp.minimum(part.min(), horizon) for part in (scales / shares, apart))
    varied = jnp.min(each[:, count:] / shares[:, None], initial=jnp.inf)
    values = scan[:, 0]
    peaks = grid[jnp.r_[jnp.argmin(scales / shares), jnp.argmax(values, 0), jnp.argmin(values, 0)]]
    bad = BadTimes(*jnp.full((2, len(still)), jnp.inf))
    if breaks is not None:  # Any other drive can only overflow, which its trajectories show.
        bad = bad_times(still, x, grid, is_finite, poles, margin)
    faults = _Faults(bad, ~complete, too_many_roots, too_short)
    usable = is_seen & complete & ~too_many_roots & jnp.isinf(too_short)
    usable &= jnp.isinf(jnp.stack(bad)).all()
    return Schedule(breaks, listed, mesh, shortest, longest, varied, peaks, margin, usable), faults


def _cells(numbers: int, fewest: int = _FEWEST_CELLS) -> int:
    return int(np.clip(_MOST_NUMBERS // max(numbers, 1), fewest, _MOST_CELLS))


def probe_times(schedule: Schedule | None, ends: Times, numbers: int) -> Times:
    """Times that miss no feature of the drive, for a check that takes `numbers` at each."""
    first, last = span_of(ends)
    # The scan has found each drive's peaks, so a large system needs few times beside those.
    cells = _cells(numbers, _FEWEST_CELLS if schedule is None else _FEWEST_PROBES)
    found = [first + (last - first) * (np.arange(cells) + np.sqrt(0.5)) / cells]
    if schedule is not None:
        found.append(schedule.peaks)
        if schedule.breaks is not None:
            found.append((schedule.breaks[1:] + schedule.breaks[:-1]) / 2)
    ts = jnp.concatenate(found)
    return jnp.where((ts >= first) & (ts <= last), ts, ts[0])


def _grid(ends: Times, listed: Times | None, cells: int, margin: Scalar) -> Times:
    first, last = span_of(ends)
    first, last = first + margin, last - margin
    grid = jnp.linspace(first, last, cells + 1)
    if listed is None:
        return grid
    near = listed[:, None] + (last - first) * np.r_[-_NEAR, _NEAR]
    return jnp.sort(jnp.concatenate([grid, jnp.clip(near.ravel(), first, last)]))


def _with_derivatives(drives: Drives, t: Scalar) -> Float[Array, "3 drives"]:
    def with_slope(t: Scalar) -> tuple[Array, Array]:
        return jax.jvp(drives, (t,), (jnp.ones_like(t),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
    return jnp.nan_to_num(jnp.stack([value, slope, bend]), posinf=0, neginf=0)


def _as_rates(rows: Array, in_a_jump: np.ndarray) -> tuple[Array, Array]:
    """Return the drives and their second derivatives, with a jump's drive g taken as g |g|.

    A jump acts through its square, so the root of a smooth rate needs no short steps.
    """
    value, slope, bend = jnp.unstack(rows, axis=-2)
    curved = 2 * (jnp.sign(value) * slope**2 + jnp.abs(value) * bend)
    rate, curved = (jnp.nan_to_num(each) for each in (value * jnp.abs(value), curved))
    return jnp.where(in_a_jump, rate, value), jnp.where(in_a_jump, curved, bend)


def _are_roots(drives: Drives, centres: Times, margin: Scalar) -> Bool[Array, " centres"]:
    """Whether a drive's slope still grows toward each centre, within a few roundings of it."""

    def slopes(t: Scalar) -> Array:
        return jnp.abs(_with_derivatives(drives, t)[1])

    ts = lax.stop_gradient(centres)[:, None] + margin * np.array([4, -4, 256, -256])
    nearer, further = jnp.split(jax.vmap(jax.vmap(slopes))(ts), 2, axis=1)
    return jnp.any(nearer.max(1) > 1.5 * further.max(1), 1) & jnp.isfinite(centres)


def _jumps(drives: Drives, grid: Times, scan: Array, room: int) -> Breaks:
    """Find where a drive or its slope jumps, by bisecting the cells that look least smooth."""
    sizes = jnp.abs(scan[:, :2]).max(0)
    sizes = jnp.where(sizes > 0, sizes, 1)

    def roughness(left: Array, right: Array, width: Scalar) -> Scalar:
        """The change across a cell that the trapezoid rule leaves unexplained."""
        rest = right[:2] - left[:2] - width * (left[1:] + right[1:]) / 2
        return jnp.max(jnp.abs(rest) / sizes)

    def bisected(cell: Count) -> Scalar:
        def halve(_: Count, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            (a, b), (left, right) = ends
            middle = _with_derivatives(drives, t := (a + b) / 2)
            is_early = roughness(left, middle, t - a) > roughness(middle, right, b - t)
            early = jnp.stack([a, t]), jnp.stack([left, middle])
            late = jnp.stack([t, b]), jnp.stack([middle, right])
            return jax.tree.map(partial(jnp.where, is_early), early, late)

        both = cell + jnp.arange(2)
        (a, b), sides = lax.fori_loop(
            0, jnp.finfo(grid.dtype).nmant, halve, (grid[both], scan[both])
        )
        # What is smooth has all but vanished by now, and a jump has not.
        left = roughness(sides[0], sides[1], b - a)
        persists = (left > rough[cell] / 16) & (left > jnp.sqrt(jnp.finfo(grid.dtype).eps))
        return jnp.where(persists, b, jnp.inf)

    rough = jax.vmap(roughness)(scan[:-1], scan[1:], jnp.diff(grid))
    background = jnp.minimum(jnp.roll(rough, 2), jnp.roll(rough, -2))
    # Close jumps are each other's background, and must still rank above cells that are flat.
    ranked = lax.top_k(jnp.maximum(rough - 2 * background, rough / 1024), room)[1]

    def search_more(both: tuple[Count, Breaks]) -> tuple[Count, Breaks]:
        done, jumps = both
        more = jax.vmap(bisected)(lax.dynamic_slice_in_dim(ranked, done, _AT_ONCE))
        return done + _AT_ONCE, lax.dynamic_update_slice_in_dim(jumps, more, done, 0)

    def found_some(both: tuple[Count, Breaks]) -> Flag:
        done, jumps = both
        latest = lax.dynamic_slice_in_dim(jumps, jnp.maximum(done - _AT_ONCE, 0), _AT_ONCE)
        return (done == 0) | ((done < room) & jnp.any(latest < jnp.inf))

    return lax.while_loop(found_some, search_more, (jnp.zeros((), int), jnp.full(room, jnp.inf)))[1]


def _following_their_switches(
    functions: list[TracedFunction], margin: Scalar, breaks: Breaks
) -> Breaks:
    """Give each break its derivative. This goes in blocks, so that the spare room costs nothing."""
    follow = jax.vmap(partial(_following_its_switch, functions, margin))
    blocks = jnp.r_[jnp.sort(breaks), jnp.full(-len(breaks) % _AT_ONCE, jnp.inf)]

    def if_used(block: Breaks) -> Breaks:
        return lax.cond(block[0] < jnp.inf, follow, lambda spare: spare, block)

    return lax.map(jax.checkpoint(if_used), blocks.reshape(-1, _AT_ONCE)).ravel()


def _following_its_switch(functions: list[TracedFunction], margin: Scalar, at: Scalar) -> Scalar:
    """Give a time the derivative of the instant at which a function switches there."""
    t, one = lax.stop_gradient(jnp.where(at < jnp.inf, at, 0)), jnp.ones(1)

    def gaps(t: Scalar) -> Array:
        return jnp.concatenate([one, *(gap for f in functions for gap in drive_switches(f, t))])

    gap, rate = jax.jvp(gaps, (t,), (jnp.ones_like(t),))
    rate = lax.stop_gradient(rate)
    is_here = (jnp.abs(gap) < margin * jnp.abs(rate)) & (at < jnp.inf)
    first = jnp.argmax(is_here)
    delay = -gap[first] / jnp.where(is_here[first], rate[first], 1)
    return jnp.where(is_here[first], t + (delay - lax.stop_gradient(delay)), at)


def _distances(breaks: Breaks, ts: Times) -> Times:
    return jnp.abs(ts - nearest(lax.stop_gradient(breaks), ts))


def start_of(functions: Iterable[TracedFunction]) -> Scalar | None:
    """The time that those which depend on it are given when the clock reads 0, unless it is 0."""
    return next((function.start for function in functions if function.is_timed), None)


def horizon_of(ts: Times) -> Scalar:
    """The longest time, as a scale for steps. It is 1 if all are 0."""
    longest = xp.max(xp.abs(without_gradient(ts)))
    return xp.where(longest > 0, longest, 1.0)


def span_of(ts: Times) -> tuple[Scalar, Scalar]:
    """The first and the last time that a run passes through, since it begins at 0."""
    return jnp.minimum(ts.min(), 0), jnp.maximum(ts.max(), 0)


def extremes(ts: AnyArray) -> Float[Array, " 2"]:
    """The earliest and the latest time, in their order. Planning needs no others."""
    ts = on_host(ts)
    first, last = xp.argmin(ts), xp.argmax(ts)
    return on_device(ts[xp.stack([xp.minimum(first, last), xp.maximum(first, last)])])
