"""How a state's trajectories are stepped, with all that is needed to judge them."""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt32

from .._capture import Realisations, compiled, filled_by_lane, on_host, xp
from .._core import (
    AnyArray,
    Batch,
    Flag,
    LaneFlags,
    Lanes,
    Number,
    Points,
    Scalar,
    Times,
    as_coordinates,
)
from .._physics import System
from .adaptive import AdaptiveFlow, Guard, Solution, faults_of
from .flow import Flow
from .noisy import Noise
from .solver import Solver
from .step_control import Control, Fault

# A trajectory is hard once it has used this share of the tolerance. The rest is for its mending.
_HARD_SHARE = 0.9
# In float32 the rounding alone may give a drift of nearly this, which no shorter step would mend.
DRIFT_IN_SINGLE = 1e-3


class Steps(NamedTuple):
    """The numbers of a `Dynamics` and of its flow, which are what a plan keeps of them."""

    step: Number
    member: Int[AnyArray, ""] | None
    control: Control
    energy_scale: Scalar
    energy_noise: Scalar
    tolerance: Scalar
    all_hard: Flag
    kinked: Flag
    rounding: Scalar
    safe_step: Number | None


class Dynamics(eqx.Module):
    """A flow, with all that is needed to judge its trajectories.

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
        safe_step: the longest at which an open system's bath cannot resonate with its motion.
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
    safe_step: Number | None = None

    @classmethod
    def of(cls, system: System, solver: Solver, steps: Steps, guarded: bool) -> "Dynamics":
        step, member, *_ = steps
        others = {name: getattr(steps, name) for name in Steps._fields[2:]}
        flow = Flow(system, cast(Scalar, step), solver)
        found = cls(flow, converged=xp.asarray(True), guarded=guarded, **others)
        return found if member is None else found.at_step(step, member=member)

    @property
    def steps(self) -> Steps:
        others = (getattr(self, name) for name in Steps._fields[2:])
        return Steps(self.flow.step, self.flow.member, *others)

    @property
    def system(self) -> System:
        return self.flow.system

    def drift(self, energy: Lanes, initial: Lanes) -> Lanes:
        return change_beyond(self.energy_noise, energy, initial) / self.energy_scale

    def is_hard(self, drift: float) -> bool:
        """Whether a trajectory with this drift must adapt its steps. A failed one's is infinite."""
        return drift > _HARD_SHARE * float(self.tolerance)

    def with_solver(self, solver: Solver) -> "Dynamics":
        return dataclasses.replace(self, flow=dataclasses.replace(self.flow, solver=solver))

    def with_guard(self) -> "Dynamics":
        return dataclasses.replace(self, guarded=True)

    def without_adapting(self) -> "Dynamics":
        """The same steps, which every trajectory keeps to however far its energy drifts."""
        tolerance, no = xp.full_like(on_host(self.tolerance), np.inf), xp.asarray(False)
        return dataclasses.replace(self, tolerance=tolerance, all_hard=no)

    def unjudged(self) -> "Dynamics":
        """The same steps, for trajectories whose energy says nothing of them."""
        never = xp.asarray(np.inf, jnp.result_type(float))
        return dataclasses.replace(self, tolerance=never, energy_scale=never)

    def in_single(self) -> "Dynamics":
        """The same steps in float32. Those that a trajectory adapts for itself stay in float64."""
        tolerance = xp.asarray(xp.maximum(on_host(self.tolerance), DRIFT_IN_SINGLE))
        flow = dataclasses.replace(self.flow, is_single=True)
        return dataclasses.replace(self, flow=flow, tolerance=tolerance)

    @property
    def adaptive_flow(self) -> AdaptiveFlow:
        return AdaptiveFlow.of(self.flow, self.control)

    @property
    def central_flow(self) -> Flow:
        """The flow for the few orbits that a frame is built on."""
        flow = dataclasses.replace(self.flow, is_single=False)
        # The pilots vouch for a polynomial's fixed step.
        if self.system.is_plain or self.system.is_open:
            return flow
        return AdaptiveFlow.of(flow, self.control)

    def at_step(
        self,
        step: ArrayLike,
        substeps: ArrayLike = 1,
        noise_sign: ArrayLike = 1.0,
        *,
        member: ArrayLike = 0,
        tolerance: ArrayLike | None = None,
    ) -> "Dynamics":
        """Change the step. With a `tolerance` of infinity, no trajectory adapts its steps."""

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

    def diagnose(self, starts: Points, own: Realisations, ts: Times) -> list[Fault | None]:
        """Say why each of these trajectories fails before the last of `ts`, if it does."""
        count, ends = starts.shape[1], np.array([np.max(ts), np.min(ts)])
        if self.system.is_open:
            return [Fault("noisy", "")] * count
        flow = filled_by_lane(self.adaptive_flow, [jnp.concatenate([each] * 2) for each in own])
        both = flow.system.initial_batch(as_coordinates(jnp.tile(starts, 2)))
        spans = np.repeat(np.where(ends * [1, -1] > 0, ends, 0), count)
        faults = faults_of(flow.system, both, _solved(flow, both, spans))
        return [ahead or behind for ahead, behind in zip(faults, faults[count:], strict=False)]


@compiled()
def _solved(flow: AdaptiveFlow, starts: Batch, spans: AnyArray) -> Solution:
    return flow.solve(starts, jnp.asarray(spans))


def change_beyond(noise: AnyArray, energy: AnyArray, initial: AnyArray) -> Array:
    """The change in energy, less what its rounding could account for."""
    return xp.maximum(xp.abs(energy - initial) - noise, 0)
