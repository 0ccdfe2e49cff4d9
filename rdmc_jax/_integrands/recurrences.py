"""Transport as a sum over each trajectory's closest approaches (the paper's `final_tc2`).

With the energy integrated, the packet is drawn out along the orbit, too far for a straight line
at an arbitrary time. So the overlap is linearised where the orbit passes beta, and each passage
adds a Gaussian in time. Passages are sought on the solver's own steps, whatever `ts` is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, Halves, Lanes, Points, Table, Times, library_of
from .._dynamics import Flow, Linearised
from .._sampling import Chunk, Itinerary, Legs, Tally, Walked
from .._tracing import repeat
from .carried_overlap import CarriedOverlap
from .gaussian_integral import dot, row_sum
from .overlap import offset_from, transformed
from .sliding import SlidingTangents

_NEGLIGIBLE = 1e-16


class _Pulse(NamedTuple):
    """height * exp(-sharpness (t - centre)^2 / 2)."""

    height: Lanes
    centre: Lanes
    sharpness: Lanes

    def at(self, ts: Times) -> Float[Array, "times lanes"]:
        return self.height * jnp.exp(-self.sharpness * (ts[:, None] - self.centre) ** 2 / 2)


class _Sweep(NamedTuple):
    t: Array
    y: Halves
    sliding: SlidingTangents
    drift: Lanes
    # Each lane's latest pulse waits here. Adding pulses to the curve is the costly part, so it is
    # done for all lanes at once, and only when some lane needs the room.
    waiting: _Pulse
    curve: Float[Array, "times lanes"]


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
    def legs_at_once(self) -> int:
        """Each block of times takes a sweep of its own."""
        return 1024

    def itinerary(self, ts: Times, per_time: None) -> Itinerary:
        return super().itinerary(ts, ts)

    def walk(
        self, chunk: Chunk, walked: Walked, legs: Legs, count: Count | None
    ) -> tuple[Walked, Tally]:
        lanes, ts = chunk.lanes, legs.entry
        sliding = SlidingTangents.at_start(self.start, self.spread, lanes)

        def sweep(state: _Sweep, end: Array) -> tuple[_Sweep, None]:
            # Half steps, so that no passage shares a step with the turning point next to it.
            h = jnp.where(end < 0, -0.5, 0.5) * chunk.dynamics.flow.step
            state = state._replace(t=jnp.zeros(()), y=chunk.start, sliding=sliding)
            steps = jnp.ceil(lax.stop_gradient(end) / h).astype(int)
            return repeat(lambda state: self._step(chunk, ts, h, state), steps, state), None

        state = _Sweep(
            jnp.zeros(()),
            chunk.start,
            sliding,
            jnp.zeros(lanes),
            _Pulse(*jnp.zeros((3, lanes))),
            jnp.zeros((len(ts), lanes)),
        )
        state = lax.scan(sweep, state, self.span)[0]
        curve = state.curve + state.waiting.at(ts)
        return walked._replace(worst_drift=state.drift), jax.vmap(chunk.tally)(curve)

    def bounded(self, mean: Table) -> Table:
        return library_of(mean).maximum(mean, 0)  # Between passages the negative terms can win.

    def _step(self, chunk: Chunk, ts: Times, h: Array, state: _Sweep) -> _Sweep:
        flow, beta = chunk.dynamics.flow, self.beta
        moved = chunk.flow_for(state.drift).tangent_step(
            Linearised(state.y, state.sliding.tangents), h
        )
        y = moved.y
        drift = chunk.drift_after(state.drift, y)
        ends = [self._offset_and_velocity(flow, end) for end in (state.y, y)]
        before, after = (row_sum(offset * velocity) for offset, velocity in ends)
        # Each step owns one of its ends, so a passage exactly on one counts once.
        turned = ((before < 0) != (after < 0)) & (drift < jnp.inf)
        closest = (after < 0) == (h < 0)

        def passage() -> _Pulse:
            fraction = _turning_point(*ends[0], *ends[1], h, turned)
            pulse = self._pulse(chunk, state, fraction * h)
            counts = turned & (pulse.height > _NEGLIGIBLE)
            # A wobble makes two shallow minima of one passage. Counting the maximum between them
            # as negative makes it one again, and keeps the sum continuous as wobbles come and go.
            pulse = pulse._replace(height=jnp.where(closest, 1, -1) * pulse.height)
            return jax.tree.map(lambda field: jnp.where(counts, field, 0), pulse)

        nothing = jax.tree.map(jnp.zeros_like, state.waiting)
        pulse = lax.cond(turned.any(), passage, lambda: nothing)
        arrived = pulse.height != 0
        waiting, curve = lax.cond(
            jnp.any(arrived & (state.waiting.height != 0)),
            lambda: (nothing, state.curve + state.waiting.at(ts)),
            lambda: (state.waiting, state.curve),
        )
        waiting = jax.tree.map(lambda new, old: jnp.where(arrived, new, old), pulse, waiting)
        sliding = state.sliding._replace(tangents=moved.tangents).slid(beta)
        return _Sweep(state.t + h, y, sliding, drift, waiting, curve)

    def _offset_and_velocity(self, flow: Flow, y: Halves) -> tuple[Points, Points]:
        offset, whitening = offset_from(self.beta, y), self.beta.whitening
        return transformed(whitening, offset), transformed(whitening, flow.velocity(y))

    def _pulse(self, chunk: Chunk, state: _Sweep, delay: Lanes) -> _Pulse:
        flow = chunk.dynamics.flow
        moved = flow.tangent_step(Linearised(state.y, state.sliding.tangents), delay)
        sliding = state.sliding._replace(tangents=moved.tangents).slid(self.beta)
        left = sliding.residuals(self.beta, chunk.normals, moved.y, flow.velocity(moved.y))
        gap, (velocity,) = left.offset, left.directions
        sharpness = dot(velocity, velocity)
        lag = -dot(gap, velocity) / jnp.where(sharpness > 0, sharpness, 1)
        height = left.overlap(tuple(a + lag * b for a, b in zip(gap, velocity, strict=True)))
        return _Pulse(height, state.t + delay + lag, sharpness)


def _turning_point(
    x0: Points, v0: Points, x1: Points, v1: Points, h: Array, turned: Array
) -> Lanes:
    """Where in the step |x| turns, by Newton's method on the cubic through its two ends."""
    c1, c2, c3 = h * v0, 3 * (x1 - x0) - h * (2 * v0 + v1), 2 * (x0 - x1) + h * (v0 + v1)
    before, after = row_sum(x0 * v0), row_sum(x1 * v1)

    def refine(s: Lanes, _: None) -> tuple[Lanes, None]:
        x, v = x0 + s * (c1 + s * (c2 + s * c3)), c1 + s * (2 * c2 + 3 * s * c3)
        slope = row_sum(v * v + x * (2 * c2 + 6 * s * c3))
        usable = turned & (slope != 0)
        return jnp.clip(s - usable * row_sum(x * v) / jnp.where(usable, slope, 1), -0.1, 1.1), None

    secant = jnp.where(turned, before / jnp.where(turned, before - after, 1), 0)
    return lax.scan(refine, secant, None, length=3)[0]
