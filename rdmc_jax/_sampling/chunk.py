"""A batch of trajectories as an integrand sees it: followed, watched and tallied."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Halves, LaneFlags, Lanes, Normals, Rows, Scalar, Table, Times
from .._dynamics import LOST_DRIFT, Dynamics, Flow, Visit, visit
from .samplers import Sampler
from .sums import Tally, tally

_Carried = TypeVar("_Carried")


class Health(NamedTuple):
    """Each trajectory's largest drift so far. It is infinite once the trajectory has failed."""

    initial_energy: Lanes
    drift: Lanes

    @classmethod
    def at_start(cls, dynamics: Dynamics, y: Halves) -> "Health":
        energy = dynamics.flow.energy(lax.stop_gradient(y))
        return cls(lax.stop_gradient(energy), jnp.zeros_like(energy))

    @property
    def alive(self) -> LaneFlags:
        return self.drift < jnp.inf

    def after(self, dynamics: Dynamics, y: Halves | Rows) -> "Health":
        dynamics, y = lax.stop_gradient((dynamics, y))
        drift = dynamics.drift(dynamics.flow.energy(y), self.initial_energy)
        drift = jnp.where(drift < LOST_DRIFT, drift, jnp.inf)
        return Health(self.initial_energy, jnp.maximum(self.drift, drift))


class Followed(NamedTuple):
    """A chunk's sums at every output time, and how its trajectories fared."""

    tally: Tally
    health: Health


class Chunk(NamedTuple):
    """The trajectories that an integrand is asked about."""

    dynamics: Dynamics
    ts: Times
    start: Halves
    normals: Normals
    weights: Lanes
    sampler: Sampler

    def follow(
        self,
        observe: Callable[[Halves | Rows, LaneFlags, PyTree[Array]], Tally],
        per_time: PyTree[Array] = None,
    ) -> Followed:
        """Call `observe(y, alive, entry of per_time)` at each output time. `stacked` joins rows."""
        flow = self.dynamics.flow
        start = flow.fastest_form(self.start)
        return self.carry(
            start, lambda flow, y, t: flow.advance(y, t), lambda y: y, observe, per_time
        )

    def carry(
        self,
        start: _Carried,
        advance: Callable[[Flow, _Carried, Scalar], _Carried],
        points: Callable[[_Carried], Halves | Rows],
        observe: Callable[[_Carried, LaneFlags, PyTree[Array]], Tally],
        per_time: PyTree[Array] = None,
    ) -> Followed:
        """As `follow`, where a trajectory carries more than its point: tangents, say."""

        def leg(
            state: _Carried, health: Health, duration: Scalar, entry: PyTree[Array]
        ) -> Visit[_Carried, Health]:
            state = advance(self.flow_for(health), state, duration)
            health = health.after(self.dynamics, points(state))
            # Reverse mode keeps the states at the outputs, and recomputes all else.
            return Visit(state, health, jax.checkpoint(observe)(state, health.alive, entry))

        visited = visit(self.ts, start, leg, Health.at_start(self.dynamics, self.start), per_time)
        return Followed(visited.output, visited.memory)

    def flow_for(self, health: Health) -> Flow:
        """The flow to take the next stretch with."""
        return self.dynamics.flow_for(health.initial_energy, health.alive)

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool = True) -> Tally:
        return tally(
            values,
            jnp.where(alive, self.weights, 0),
            self.sampler.replicates,
            self.sampler.independent_points,
        )


class Integrand(eqx.Module):
    """What one trajectory adds to an estimate."""

    @property
    def tangents(self) -> int:
        """How many tangents each trajectory carries."""
        return 0

    @abc.abstractmethod
    def __call__(self, chunk: Chunk) -> Followed: ...

    def bounded(self, mean: Table) -> Table:
        """The ensemble's mean, held within the values that the quantity can take."""
        return mean
