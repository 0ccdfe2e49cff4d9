"""Transport as a sum over each trajectory's closest approaches (the paper's `final_tc2`).

With the energy integrated, the packet is drawn out along the orbit, too far for a straight line
at an arbitrary time. So the overlap is linearised where the orbit passes beta, and each passage
adds a Gaussian in time. Passages are sought on the solver's own steps, whatever `ts` is.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._capture import fields, repeat, repeat_adding, repeat_bounded, xp
from .._core import Batch, Coordinates, Count, Flag, LaneFlags, Lanes, Points, Table, Times, row_sum
from .._kernel import (
    Carry,
    Chunk,
    Flow,
    Intervals,
    OutputSchedule,
    Tally,
    dot,
    offset_from,
    transformed,
)
from .sliding import STEPS_BETWEEN_SLIDES, CarriedOverlap, SlidingTangents

_NEGLIGIBLE, _REACH = 1e-16, 9.0
# A block of times is cut up, so that a pulse is added only where it reaches.
_WINDOWS = 32


class _Windows(NamedTuple):
    ts: Float[Array, "windows times"]
    in_use: Bool[Array, " windows"]


class _Pulse(NamedTuple):
    """height * exp(-sharpness (t - centre)^2 / 2)."""

    height: Lanes
    centre: Lanes
    sharpness: Lanes

    def at(self, ts: Times) -> Float[Array, "times lanes"]:
        return self.height * jnp.exp(-self.sharpness * (ts[:, None] - self.centre) ** 2 / 2)

    def reaches(self, first: Array, last: Array) -> Bool[Array, " windows"]:
        """Whether any lane's pulse adds something between these times."""
        reach = jnp.where(self.height != 0, _REACH * lax.rsqrt(self.sharpness), -jnp.inf)
        return ~((first > jnp.max(self.centre + reach)) | (last < jnp.min(self.centre - reach)))


class _Curve(NamedTuple):
    """The pulses summed so far. Each lane's latest waits, since adding it is the costly part."""

    waiting: _Pulse
    added: Float[Array, "windows times lanes"]

    def flushed(self, windows: _Windows, wanted: Flag | bool = True) -> "_Curve":
        ts = windows.ts
        reached = self.waiting.reaches(ts.min(1), ts.max(1)) & windows.in_use & wanted
        order = jnp.argsort(~reached)

        def add(number: Count, added: Array) -> Array:
            more = added[order[number]] + self.waiting.at(ts[order[number]])
            return lax.dynamic_update_index_in_dim(added, more, order[number], 0)

        waiting = jax.tree.map(partial(jnp.where, wanted, 0), self.waiting)
        return _Curve(waiting, repeat_adding(add, reached.sum(), self.added))

    def plus(self, pulse: _Pulse, windows: _Windows) -> "_Curve":
        arrived = pulse.height != 0
        curve = self.flushed(windows, jnp.any(arrived & (self.waiting.height != 0)))
        return curve._replace(
            waiting=jax.tree.map(partial(jnp.where, arrived), pulse, curve.waiting)
        )


class _Sweep(NamedTuple):
    t: Array
    y: Coordinates
    sliding: SlidingTangents
    drift: Lanes
    curve: _Curve


class _Approach(NamedTuple):
    """A trajectory's offset from beta and its velocity, in beta's widths."""

    offset: Points
    velocity: Points

    @property
    def nearing(self) -> LaneFlags:
        return row_sum(self.offset * self.velocity) < 0


class Recurrences(CarriedOverlap):
    """Sums the passages of each trajectory by beta.

    A passage is a time t_j at which the distance to beta, in beta's widths, turns. There the orbit
    is taken as straight: the offset from beta is d + v (t - t_j), with v the velocity. With G the
    image of the integrated directions and K = Sigma_beta + G G^T, it adds

        +- hbar^D det(K)^(-1/2) exp(-(d + v (t - t_j)) K^-1 (d + v (t - t_j)) / 2),

    reweighted for the sliding. That is a Gaussian pulse in t, of sharpness v K^-1 v, centred at
    t_j - d K^-1 v / v K^-1 v. A minimum of the distance counts as +, and a maximum as -. The paper
    counts minima only, which counts a passage twice when the orbit wobbles.

    Attributes:
        start, spread: the sampled and the integrated directions at t = 0, one width long.
        span: passages are sought from 0 back to span[0], and from 0 on to span[1].
    """

    span: Float[Array, " 2"]

    @property
    def intervals_at_once(self) -> int:
        """Blocks are long here, since each takes a sweep of its own."""
        return 1024

    def output_schedule(self, ts: Times, per_time: None) -> OutputSchedule:
        return super().output_schedule(ts, ts)

    def walk(
        self, chunk: Chunk, carry: Carry, intervals: Intervals, count: Count | None
    ) -> tuple[Carry, Tally]:
        lanes, ts = chunk.lanes, intervals.entry.reshape(1 if count is None else _WINDOWS, -1)
        windows = _Windows(ts, jnp.arange(len(ts)) * ts.shape[1] < (1 if count is None else count))
        sliding = SlidingTangents.at_start(self.start, self.spread, lanes)

        def sweep(state: _Sweep, end: Array) -> tuple[_Sweep, None]:
            h = jnp.where(end < 0, -1, 1) * chunk.dynamics.flow.step
            state = state._replace(t=jnp.zeros(()), y=chunk.start, sliding=sliding)
            steps = jnp.ceil(lax.stop_gradient(end) / h).astype(int)
            return repeat(partial(self._step, chunk, windows, h), steps, state), None

        blank = _Curve(_Pulse(*jnp.zeros((3, lanes))), jnp.zeros((*ts.shape, lanes)))
        state = _Sweep(jnp.zeros(()), chunk.start, sliding, jnp.zeros(lanes), blank)
        state = lax.scan(sweep, state, self.span)[0]
        curve = state.curve.flushed(windows).added.reshape(-1, lanes)
        return carry._replace(worst_drift=state.drift), jax.vmap(chunk.tally)(curve)

    def bounded(self, mean: Table) -> Table:
        return xp.maximum(mean, 0)  # Between passages the negative terms can win.

    def _step(self, chunk: Chunk, windows: _Windows, h: Array, state: _Sweep) -> _Sweep:
        """Take one step and add its passages. It is halved, so that no two turns share a part."""
        flow = chunk.flow_for(state.drift)

        def half(y: Coordinates, _: None) -> tuple[Coordinates, Coordinates]:
            y = flow.single_step(Batch(y), h / 2).y
            return y, y

        y, both = lax.scan(half, state.y, length=2)
        halfway = Coordinates(both.p[0], both.q[0])
        start, middle, end = (self._approach(flow, point) for point in (state.y, halfway, y))
        drift = chunk.drift_after(state.drift, Batch(y))
        # Each half owns one of its ends, so a passage exactly on one counts once.
        early = (start.nearing != middle.nearing) & (drift < jnp.inf)
        late = (middle.nearing != end.nearing) & (drift < jnp.inf)
        turns = early.astype(int) + late

        def passage(number: Count, curve: _Curve) -> _Curve:
            turned, is_early = turns > number, early & (number == 0)
            before, after = jax.tree.map(
                partial(jnp.where, is_early), (start, middle), (middle, end)
            )
            halves = _turning_point(before, after, h / 2, turned) + ~is_early
            pulse = self._pulse(chunk, state, halves * h / 2)
            counts = turned & (pulse.height > _NEGLIGIBLE)
            # A wobble makes two shallow minima of one passage. Counting the maximum between them
            # as negative makes it one again, and keeps the sum continuous as wobbles come and go.
            pulse = pulse._replace(height=jnp.where(after.nearing == (h < 0), 1, -1) * pulse.height)
            return curve.plus(
                jax.tree.map(lambda field: jnp.where(counts, field, 0), pulse), windows
            )

        curve = repeat_bounded(passage, turns.max(), 2, state.curve)
        moved = flow.single_step(Batch(state.y, tangents=state.sliding.tangents), h)
        sliding = lax.cond(
            jnp.round(state.t / h) % STEPS_BETWEEN_SLIDES == 0,
            lambda sliding: sliding.slid(self.beta),
            lambda sliding: sliding,
            state.sliding._replace(tangents=cast(Coordinates, moved.tangents)),
        )
        return _Sweep(state.t + h, y, sliding, drift, curve)

    def _approach(self, flow: Flow, y: Coordinates) -> _Approach:
        offset, whitening = offset_from(self.beta, y), self.beta.whitening
        return _Approach(transformed(whitening, offset), transformed(whitening, fields(flow.H, y)))

    def _pulse(self, chunk: Chunk, state: _Sweep, delay: Lanes) -> _Pulse:
        flow = chunk.dynamics.flow
        moved = flow.single_step(Batch(state.y, tangents=state.sliding.tangents), delay)
        sliding = state.sliding._replace(tangents=cast(Coordinates, moved.tangents)).slid(self.beta)
        y = moved.y
        left = sliding.residuals(self.beta, chunk.normals, y, fields(flow.H, y))
        gap, (velocity,) = left.offset, left.directions
        sharpness = dot(velocity, velocity)
        lag = -dot(gap, velocity) / jnp.where(sharpness > 0, sharpness, 1)
        height = left.overlap(tuple(a + lag * b for a, b in zip(gap, velocity, strict=True)))
        return _Pulse(height, state.t + delay + lag, sharpness)


def _turning_point(start: _Approach, end: _Approach, h: Array, turned: Array) -> Lanes:
    """Where in the step |x| turns, by Newton's method on the cubic through its two ends."""
    (x0, v0), (x1, v1) = start, end
    c1, c2, c3 = h * v0, 3 * (x1 - x0) - h * (2 * v0 + v1), 2 * (x0 - x1) + h * (v0 + v1)
    before, after = row_sum(x0 * v0), row_sum(x1 * v1)

    def refine(s: Lanes, _: None) -> tuple[Lanes, None]:
        x, v = x0 + s * (c1 + s * (c2 + s * c3)), c1 + s * (2 * c2 + 3 * s * c3)
        slope = row_sum(v * v + x * (2 * c2 + 6 * s * c3))
        usable = turned & (slope != 0)
        return jnp.clip(s - usable * row_sum(x * v) / jnp.where(usable, slope, 1), -0.1, 1.1), None

    secant = jnp.where(turned, before / jnp.where(turned, before - after, 1), 0)
    return lax.scan(refine, secant, None, length=3)[0]
