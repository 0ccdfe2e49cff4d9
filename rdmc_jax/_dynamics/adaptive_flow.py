"""Flows that stand in for one of fixed steps, where those are not enough."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Flag, Form, LaneFlags, Lanes, Timed
from .._tracing import in_form_of, stacked, without_derivative
from .adaptive import Carried, Journey, travel
from .clock import points_of, retimed
from .flow import Flow, Linearised
from .semiclassical import Semiclassical
from .step_control import Control


class AdaptiveFlow(Flow):
    """Every lane takes steps of its own. `step` is only the first to try."""

    control: Control

    def advance(self, y: Form, duration: Array) -> Form:
        return in_form_of(y, self.arrived(y, self.journey(stacked(y), duration), duration))

    def advance_tangents(self, start: Linearised, duration: Array) -> Linearised:
        journey = self.journey(start, duration)
        end = self.arrived(start, journey, duration)
        wrong = partial(jnp.where, journey.log.kinked > 0, jnp.nan)
        return Linearised(end.y, jax.tree.map(wrong, end.tangents))

    def arrived(self, start: PyTree[Array], journey: Journey[Carried], duration: Array) -> Carried:
        """The lanes share a clock again, if they did at the start."""
        if not isinstance(y := points_of(start), Timed):
            return journey.arrived()
        return retimed(self.H, journey.arrived(), y.t + duration, -duration)

    def journey(
        self, start: Carried, duration: Array, wanted: LaneFlags | bool = True
    ) -> Journey[Carried]:
        return travel(self, self.control, Journey.begin(start, self.step), duration, wanted)


class GuardedFlow(Flow):
    """Fixed steps, after which any lane that has lost its energy goes back and adapts its own.

    What happens to a lane depends on that lane alone, so chunks change nothing.
    """

    control: Control
    initial_energy: Lanes
    # The change of H that each lane is allowed. It is infinite for one that has failed already.
    allowance: Lanes
    kinked: Flag

    def advance(self, y: Form, duration: Array) -> Form:
        moved = stacked(self._fixed.advance(y, duration))
        return in_form_of(y, self._mended(stacked(y), moved, duration))

    def short_step(self, y: Form, h: Array) -> Form:
        return self._mended(y, self.single_step(y, h), h)

    def tangent_step(self, start: Linearised, h: Array) -> Linearised:
        return self._mended(start, self._fixed.tangent_step(start, h), h)

    def advance_tangents(self, start: Linearised, duration: Array) -> Linearised:
        return self._mended(start, self._fixed.advance_tangents(start, duration), duration)

    def carry(self, start: Semiclassical, duration: Array) -> Semiclassical:
        return self._mended(start, self._fixed.carry(start, duration), duration)

    @property
    def _fixed(self) -> Flow:
        return Flow(self.H, self.step, self.solver, grading=self.grading)

    def _mended(self, start: Carried, moved: Carried, duration: Array) -> Carried:
        change = lax.stop_gradient(jnp.abs(self.energy(points_of(moved)) - self.initial_energy))
        hard = ~(change <= self.allowance) & (self.allowance < jnp.inf)
        adaptive = AdaptiveFlow(self.H, self.step, self.solver, self.control)
        again = adaptive.arrived(start, adaptive.journey(start, duration, hard), duration)
        if isinstance(y := points_of(moved), Timed):
            moved = retimed(self.H, moved, y.t, -duration)

        def chosen(adapted: Array, fixed: Array) -> Array:
            if not fixed.ndim:  # A clock that the lanes share.
                return fixed
            return jnp.where(hard, adapted, without_derivative(fixed, self.kinked))

        return jax.tree.map(chosen, again, moved)
