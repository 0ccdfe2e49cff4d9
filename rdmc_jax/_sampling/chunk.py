"""A batch of trajectories as an integrand sees it: where they start, and what each weighs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Halves, LaneFlags, Lanes, Moving, Normals, Timed
from .._dynamics import LOST_DRIFT, Dynamics, Flow
from .sums import Tally
from .weights import Weights


class Chunk(NamedTuple):
    """A trajectory's drift is its largest so far, and is infinite once it has failed."""

    dynamics: Dynamics
    start: Halves
    initial_energy: Lanes
    normals: Normals
    weights: Weights

    @property
    def lanes(self) -> int:
        return self.start.p.shape[-1]

    @property
    def departure(self) -> Halves | Timed:
        """The start, as the flow takes it."""
        return self.dynamics.flow.departing(self.start)

    def flow_for(self, drift: Lanes) -> Flow:
        """The flow to take the next stretch with."""
        return self.dynamics.flow_for(self.initial_energy, drift < jnp.inf)

    def drift_after(self, drift: Lanes, y: Moving) -> Lanes:
        dynamics, y = lax.stop_gradient((self.dynamics, y))
        now = dynamics.drift(dynamics.flow.energy(y), self.initial_energy)
        return jnp.maximum(drift, jnp.where(now < LOST_DRIFT, now, jnp.inf))

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool = True) -> Tally:
        return self.weights.tally(values, alive)
