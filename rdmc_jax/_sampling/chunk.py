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
from .sums import Tally
from .weights import Centred, Interleaved

_Carried = TypeVar("_Carried")
_Output = TypeVar("_Output")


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
    weights: Interleaved | Centred

    @property
    def lanes(self) -> int:
        return self.start.p.shape[-1]

    def follow(
        self,
        observe: Callable[[Halves | Rows, LaneFlags, PyTree[Array]], Tally],
        per_time: PyTree[Array] = None,
    ) -> Followed:
        """Call `observe(y, alive, entry of per_time)` at each output time. `stacked` joins rows."""
        return Followed(*self.record(observe, per_time))

    def record(
        self,
        observe: Callable[[Halves | Rows, LaneFlags, PyTree[Array]], _Output],
        per_time: PyTree[Array] = None,
    ) -> tuple[_Output, Health]:
        """As `follow`, for any arrays that `observe` returns. They are stacked with time first."""
        start = self.dynamics.flow.fastest_form(self.start)
        return self._walk(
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
        return Followed(*self._walk(start, advance, points, observe, per_time))

    def _walk(
        self,
        start: _Carried,
        advance: Callable[[Flow, _Carried, Scalar], _Carried],
        points: Callable[[_Carried], Halves | Rows],
        observe: Callable[[_Carried, LaneFlags, PyTree[Array]], _Output],
        per_time: PyTree[Array],
    ) -> tuple[_Output, Health]:
        # Health restarts with the state for negative times. Only the worst drift is remembered.
        def leg(
            both: tuple[_Carried, Health], worst: Lanes, duration: Scalar, entry: PyTree[Array]
        ) -> Visit[tuple[_Carried, Health], Lanes]:
            state, health = both
            state = advance(self.flow_for(health), state, duration)
            health = health.after(self.dynamics, points(state))
            # Reverse mode keeps the states at the outputs, and recomputes all else.
            output = jax.checkpoint(observe)(state, health.alive, entry)
            return Visit((state, health), jnp.maximum(worst, health.drift), output)

        fresh = Health.at_start(self.dynamics, self.start)
        visited = visit(self.ts, (start, fresh), leg, fresh.drift, per_time)
        return visited.output, fresh._replace(drift=visited.memory)

    def flow_for(self, health: Health) -> Flow:
        """The flow to take the next stretch with."""
        return self.dynamics.flow_for(health.initial_energy, health.alive)

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool = True) -> Tally:
        return self.weights.tally(values, alive)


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
