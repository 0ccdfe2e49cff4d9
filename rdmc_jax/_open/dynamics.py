"""How an open system is stepped: its solver, and the longest step that a pilot may try."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt32

from .. import _checks as checks
from .._core import LaneFlags, Lanes, Points, Times, activity
from .._dynamics import (
    Dynamics,
    Fault,
    Flow,
    fixed_dynamics,
    landing_steps,
    packet_dynamics,
    scheduled,
    stepped,
)
from .._solvers import BlanesMoan, SolverArgument, SplitHamiltonian, SplitStep
from .._states import State
from .._tracing import is_traced, known, may_jump, separates
from .flow import OpenFlow
from .from_diffrax import FromDiffraxSDE
from .frozen_noise import FrozenNoise
from .linear_loss import LinearLoss
from .noise import Noise
from .solver import ClosedSolver, NoisySolver
from .system import OpenSystem

# On the scale of `ode_tol`. It has only to follow the drift: a pilot then measures the mean.
_FIRST_TOLERANCE = 1e-2
# Members of order 4, with a long reach, since each step pays for its noise.
_FOR_PARTICLES, _FOR_FIELDS = ClosedSolver(BlanesMoan(), 2), ClosedSolver(SplitStep(), 5)


class OpenDynamics(Dynamics):
    """No trajectory can adapt its steps, which would change its noise."""

    @property
    def central_flow(self) -> Flow:
        return self.flow

    def flow_for(self, initial_energy: Lanes, alive: LaneFlags) -> Flow:
        return self.flow

    def for_lanes(self, key: UInt32[Array, " words"], numbers: Int[Array, " lanes"]) -> Dynamics:
        return self._with(noise=Noise.of(key, numbers))

    def at_step(self, step: ArrayLike, parts: ArrayLike = 1, sign: ArrayLike = 1.0) -> Dynamics:
        xp = jnp if is_traced(sign) else np
        signed = self._with(sign=xp.asarray(sign, jax.dtypes.canonicalize_dtype(float)))
        return stepped(signed, 0, step, _FIRST_TOLERANCE, parts)

    def diagnose(self, starts: Points, ts: Times) -> list[Fault | None]:
        return [Fault("noisy", "")] * starts.shape[1]

    def _with(self, **fields: object) -> Dynamics:
        return dataclasses.replace(self, flow=dataclasses.replace(self.flow, **fields))  # type: ignore[arg-type]


def open_dynamics(H: OpenSystem, alpha: State, ts: Times, solver: SolverArgument) -> Dynamics:
    rule = "not be negative with rd.lindblad, since a loss cannot be run backward"
    checks.require(known(ts) is None or (known(ts) >= 0).all(), "ts", rule, ts)
    with activity("compiling, and choosing the step"):
        flow = OpenFlow(H, jax.device_put(np.ones(())), _noisy_solver(H, solver))
        found = fixed_dynamics(flow, alpha, ts, _FIRST_TOLERANCE)
    fields: dict[str, Any] = vars(found) | {"guarded": True}
    if may_jump(H.closed):  # Only the energy shows a wall, so H is tried without the bath.
        closed = packet_dynamics(
            scheduled(H.closed, ts, None, alpha), alpha, ts, _FIRST_TOLERANCE, None
        )
        fields |= {"kinked": closed.kinked, "converged": found.converged & closed.converged}
    if known(ts) is None:
        fields["converged"] &= (ts >= 0).all()
    # Rounded up to land on the outputs, since the pilot can only shorten it.
    return OpenDynamics(**fields).at_step(landing_steps(ts, found.flow.step)[1])


def _noisy_solver(H: OpenSystem, given: SolverArgument) -> NoisySolver:
    if given is not None:
        return given if isinstance(given, NoisySolver) else FromDiffraxSDE(given, H)
    # A lattice's few bonds make Runge-Kutta steps cheaper than its split ones.
    is_field = isinstance(H.closed, SplitHamiltonian) and not H.closed.tightest
    closed = _FOR_FIELDS if is_field else None
    if H.damping is None:
        return FrozenNoise(closed=closed)
    return LinearLoss(closed=closed or (_FOR_PARTICLES if separates(H.closed) else None))
