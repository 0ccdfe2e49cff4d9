"""How a packet's trajectories are stepped, and what their energy is measured against."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt32

from .. import _checks as checks
from .._core import (
    AnyArray,
    Batch,
    Condition,
    Flag,
    LaneFlags,
    Lanes,
    Number,
    Points,
    Scalar,
    Times,
    as_coordinates,
)
from .._solvers import Noise
from .._system import System
from .._tracing import compiled, on_host, xp
from .adaptive import AdaptiveFlow, Guard, Journey, faults_of
from .drift import change_beyond
from .flow import Flow
from .step_control import KINK, Control, Fault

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
        guarded: whether trajectories whose energy drifts are run again with adaptive steps.
            Compiling that is put off until there is such a trajectory, which is called hard.
        noise_sign: that of an open system's noise, which a pilot reverses.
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
    noise_sign: Number | None = None

    @property
    def system(self) -> System:
        return self.flow.system

    def drift(self, energy: Lanes, initial: Lanes) -> Lanes:
        return change_beyond(self.energy_noise, energy, initial) / self.energy_scale

    def is_hard(self, drift: float) -> bool:
        """The drift of a trajectory that has failed is infinite."""
        return drift > _HARD_SHARE * float(self.tolerance)

    def require_continuous_force(self, purpose: str) -> Condition:
        message = f"H must have a continuous force for {purpose}, but {KINK}."
        return checks.ensure(~on_host(self.kinked), lambda: message)

    def with_guard(self) -> "Dynamics":
        return dataclasses.replace(self, guarded=True)

    @property
    def adaptive_flow(self) -> AdaptiveFlow:
        return AdaptiveFlow.of(self.flow, self.control)

    @property
    def central_flow(self) -> Flow:
        """The flow for the few orbits that a frame is built on."""
        # The pilots vouch for a polynomial's fixed step.
        return self.flow if self.system.is_plain or self.system.is_open else self.adaptive_flow

    def at_step(
        self,
        step: ArrayLike,
        substeps: ArrayLike = 1,
        noise_sign: ArrayLike = 1.0,
        *,
        member: ArrayLike = 0,
        tolerance: ArrayLike | None = None,
    ) -> "Dynamics":
        """Change how it steps. With a `tolerance` of infinity, no trajectory adapts its steps."""

        def typed(value: ArrayLike, kind: type) -> Array:
            return xp.asarray(value, jax.dtypes.canonicalize_dtype(kind))

        tolerance = typed(self.tolerance if tolerance is None else tolerance, float)
        step, member, substeps = typed(step, float), typed(member, int), typed(substeps, int)
        return dataclasses.replace(
            self,
            flow=dataclasses.replace(self.flow, step=step, member=member, substeps=substeps),
            tolerance=tolerance,
            all_hard=typed(on_host(self.all_hard) & (tolerance < np.inf), bool),
            noise_sign=typed(noise_sign, float) if self.system.is_open else None,
        )

    def for_lanes(self, key: UInt32[Array, " words"], numbers: Int[Array, " lanes"]) -> "Dynamics":
        """Give the trajectories that have these numbers their noise, if the system has any."""
        if self.noise_sign is None:
            return self
        flow = dataclasses.replace(self.flow, noise=Noise.of(key, numbers, self.noise_sign))
        return dataclasses.replace(self, flow=flow)

    def flow_for(self, initial_energy: Lanes, alive: LaneFlags) -> Flow:
        """The flow for one chunk. Under noise no lane adapts its steps, which would change it."""
        if not self.guarded or self.system.is_open:
            return self.flow
        allowed = _HARD_SHARE * self.tolerance * self.energy_scale + self.energy_noise
        allowance = jnp.where(alive, jnp.where(self.all_hard, -1, allowed), jnp.inf)
        guard = Guard(initial_energy, allowance, self.kinked)
        return AdaptiveFlow.of(self.flow, self.control, guard)

    def diagnose(self, starts: Points, ts: Times) -> list[Fault | None]:
        """Say why each of these trajectories fails before the last of `ts`, if it does."""
        count, ends = starts.shape[1], np.array([np.max(ts), np.min(ts)])
        if self.system.is_open:
            return [Fault("noisy", "")] * count
        both = self.system.departing(as_coordinates(jnp.tile(starts, 2)))
        spans = np.repeat(np.where(ends * [1, -1] > 0, ends, 0), count)
        faults = faults_of(self.system, both, _journey(self.adaptive_flow, both, spans))
        return [ahead or behind for ahead, behind in zip(faults, faults[count:], strict=False)]


@compiled()
def _journey(flow: AdaptiveFlow, starts: Batch, spans: AnyArray) -> Journey:
    return flow.journey(starts, jnp.asarray(spans))
