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

from .._core import Lanes, Points, State, Times
from .._dynamics import Flow
from .._sampling import Chunk, Health, Tally
from .._tracing import repeat
from .gaussian_integral import dot, row_sum
from .overlap import Bundle, CarriedOverlap, offset_from, transformed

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
    y: State
    bundle: Bundle
    health: Health
    # Each lane's latest pulse waits here. Adding pulses to the curve is the costly part, so it is
    # done for all lanes at once, and only when some lane needs the room.
    waiting: _Pulse
    curve: Float[Array, "times lanes"]


class Recurrences(CarriedOverlap):
    """Sums the passages between `span[0]` <= 0 and `span[1]` >= 0."""

    span: Float[Array, " 2"]

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        lanes = len(chunk.weights)
        bundle = Bundle.at_start(self.start, self.spread, lanes)

        def sweep(state: _Sweep, end: Array) -> tuple[_Sweep, None]:
            # Half steps, so that no passage shares a step with the turning point next to it.
            h = jnp.where(end < 0, -0.5, 0.5) * chunk.dynamics.flow.step
            state = state._replace(t=jnp.zeros(()), y=chunk.start, bundle=bundle)
            steps = jnp.ceil(lax.stop_gradient(end) / h).astype(int)
            return repeat(lambda state: self._step(chunk, h, state), steps, state), None

        state = _Sweep(
            jnp.zeros(()),
            chunk.start,
            bundle,
            Health.at_start(chunk.dynamics, chunk.start),
            _Pulse(*jnp.zeros((3, lanes))),
            jnp.zeros((len(chunk.ts), lanes)),
        )
        state = lax.scan(sweep, state, self.span)[0]
        return jax.vmap(chunk.tally)(state.curve + state.waiting.at(chunk.ts)), state.health

    def _step(self, chunk: Chunk, h: Array, state: _Sweep) -> _Sweep:
        flow, beta = chunk.dynamics.flow, self.beta
        y, tangents = flow.tangent_step(state.y, state.bundle.tangents, h)
        health = state.health.after(chunk.dynamics, y)
        ends = [self._offset_and_velocity(flow, end) for end in (state.y, y)]
        before, after = (row_sum(offset * velocity) for offset, velocity in ends)
        # Each step owns one of its ends, so a passage exactly on one counts once.
        turned = ((before < 0) != (after < 0)) & health.alive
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
            lambda: (nothing, state.curve + state.waiting.at(chunk.ts)),
            lambda: (state.waiting, state.curve),
        )
        waiting = jax.tree.map(lambda new, old: jnp.where(arrived, new, old), pulse, waiting)
        bundle = Bundle(tangents, state.bundle.slides).slid(beta)
        return _Sweep(state.t + h, y, bundle, health, waiting, curve)

    def _offset_and_velocity(self, flow: Flow, y: State) -> tuple[Points, Points]:
        offset, whitening = offset_from(self.beta, y), self.beta.whitening
        return transformed(whitening, offset), transformed(whitening, flow.velocity(y))

    def _pulse(self, chunk: Chunk, state: _Sweep, delay: Lanes) -> _Pulse:
        flow = chunk.dynamics.flow
        y, tangents = flow.tangent_step(state.y, state.bundle.tangents, delay)
        bundle = Bundle(tangents, state.bundle.slides).slid(self.beta)
        (gap, velocity), overlap = bundle.residuals(self.beta, chunk.normals, y, flow.velocity(y))
        sharpness = dot(velocity, velocity)
        lag = -dot(gap, velocity) / jnp.where(sharpness > 0, sharpness, 1)
        height = overlap(tuple(a + lag * b for a, b in zip(gap, velocity, strict=True)))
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
