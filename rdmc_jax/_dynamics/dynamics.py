"""How a packet's trajectories are stepped, and what their energy is measured against."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from .._core import AnyArray, Flag, LaneFlags, Lanes, Points, Scalar, Stacked, Times, as_halves
from .._tracing import compiled
from .adaptive import Journey, faults_of
from .adaptive_flow import AdaptiveFlow, GuardedFlow
from .clock import is_plain
from .faults import Fault
from .flow import Flow
from .step_control import Control
from .trial import change_beyond

# A trajectory is hard once it has used this share of the tolerance. The rest is for its mending.
_HARD_SHARE = 0.9


class Dynamics(eqx.Module):
    """A flow, with all that is needed to judge it.

    Attributes:
        flow: at the fixed step that most trajectories take.
        control: for those that must adapt their steps.
        tolerance: the drift that is aimed for. It is looser than the default where H is too rough,
            or where the step follows the sampling error.
        all_hard: whether no fixed step is of use, so that every trajectory adapts.
        kinked: whether the force is known to jump, which makes path derivatives wrong.
        rounding: the rounding of the coordinates along the orbit, in the packet's widths.
        guarded: whether hard trajectories are mended. Compiling that is put off until there is one.
    """

    flow: Flow
    control: Control
    energy_scale: Scalar
    energy_noise: Scalar
    tolerance: Scalar
    converged: Flag
    all_hard: Flag
    kinked: Flag
    rounding: Scalar
    guarded: bool = eqx.field(static=True, default=False)

    def drift(self, energy: Lanes, initial: Lanes) -> Lanes:
        return change_beyond(self.energy_noise, energy, initial) / self.energy_scale

    def is_hard(self, drift: float) -> bool:
        """The drift of a trajectory that has failed is infinite."""
        return drift > _HARD_SHARE * float(self.tolerance)

    def with_guard(self) -> "Dynamics":
        return dataclasses.replace(self, guarded=True)

    @property
    def adaptive_flow(self) -> AdaptiveFlow:
        return AdaptiveFlow(self.flow.H, self.flow.step, self.flow.solver, self.control)

    @property
    def central_flow(self) -> Flow:
        """For the few orbits that a frame is built on. The pilots vouch for a polynomial's."""
        return self.flow if is_plain(self.flow.H) else self.adaptive_flow

    def for_lanes(self, key: UInt32[Array, " words"], numbers: Int[Array, " lanes"]) -> "Dynamics":
        """For the trajectories that have these numbers, which decide any noise that they feel."""
        return self

    def flow_for(self, initial_energy: Lanes, alive: LaneFlags) -> Flow:
        """For the trajectories of one chunk."""
        if not self.guarded:
            return self.flow
        allowed = _HARD_SHARE * self.tolerance * self.energy_scale + self.energy_noise
        allowance = jnp.where(alive, jnp.where(self.all_hard, -1, allowed), jnp.inf)
        flow = self.flow
        return GuardedFlow(
            flow.H,
            flow.step,
            flow.solver,
            self.control,
            initial_energy,
            allowance,
            self.kinked,
            grading=flow.grading,
        )

    def diagnose(self, starts: Points, ts: Times) -> list[Fault | None]:
        """Why each of these trajectories fails before the last of `ts`, if it does."""
        ends, both = (
            np.array([np.max(ts), np.min(ts)]),
            self.flow.departing(as_halves(jnp.tile(starts, 2))),
        )
        spans = np.repeat(np.where(ends * [1, -1] > 0, ends, 0), starts.shape[1])
        faults = faults_of(self.flow, both, _journey(self.adaptive_flow, both, spans))
        return [
            ahead or behind
            for ahead, behind in zip(
                faults[: starts.shape[1]], faults[starts.shape[1] :], strict=True
            )
        ]


@compiled()
def _journey(flow: AdaptiveFlow, starts: Stacked, spans: AnyArray) -> Journey[Stacked]:
    return flow.journey(starts, jnp.asarray(spans))
