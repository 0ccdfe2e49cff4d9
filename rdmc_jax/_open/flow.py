"""The flow of an open system's trajectories, each under its own noise."""

from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import AnyArray, Form, Lanes, Moving, Timed, untimed
from .._dynamics import Flow, Linearised, paced
from .._solvers import pushed
from .._tracing import repeat, stacked
from .noise import Noise
from .solver import NoisySolver
from .system import OpenSystem


class OpenFlow(Flow):
    """Until it is given its lanes' noise, it follows the drift alone."""

    noise: Noise | None = eqx.field(default=None, kw_only=True)
    # -1 for a pilot's twin, which cancels what is linear in the noise.
    sign: Float[AnyArray, ""] | None = eqx.field(default=None, kw_only=True)

    def energy(self, y: Moving) -> Lanes:
        """Nothing is conserved. It is 0 for as long as a trajectory is finite."""
        p, q = stacked(untimed(y))
        return jnp.where(jnp.isfinite(jnp.sum(p * p + q * q, 0)), 0.0, jnp.nan)

    def _advance(self, y: Form, duration: Array) -> Form:
        steps = self.steps_for(paced(self.H, y, duration))
        return repeat(partial(self._step, duration / steps), steps, y)

    def _advance_tangents(self, start: Linearised, duration: Array) -> Linearised:
        steps = self.steps_for(paced(self.H, start, duration))
        step = partial(self._step, duration / steps)
        return repeat(lambda both: Linearised(*pushed(step, *both)), steps, start)

    def _step(self, h: Array, y: Form) -> Form:
        H, solver, now = cast(OpenSystem, self.H), cast(NoisySolver, self.solver), cast(Timed, y)
        if self.noise is None or self.grading is None or self.sign is None or now.steps is None:
            return self.single_step(y, h)
        parts, steps = self.grading.parts, jax.lax.stop_gradient(now.steps)
        aligned = partial(solver.aligned, H, jax.lax.stop_gradient(h))
        normals = self.noise.for_step(steps, jnp.asarray(parts > 1), solver.rows(H), aligned)
        signed = jax.lax.complex(self.sign * normals.real, self.sign * normals.imag)
        moved = solver.noisy_step(H, now, h, signed)
        return cast(Form, moved._replace(steps=steps + (h != 0) / parts))
