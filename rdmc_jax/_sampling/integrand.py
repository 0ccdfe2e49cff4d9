"""What one trajectory adds to an estimate, and the walk through the output times that finds it.

An eager run takes the legs of the walk a block at a time, so one program serves any `ts`.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core import AnyArray, Batch, Count, Halves, LaneFlags, Lanes, Normals, Scalar, Table, Times
from .._dynamics import LOST_DRIFT, Dynamics, Flow, tour_of
from .._tracing import TracedFunction, is_traced, scan_first, traced_counts_are_cheap
from .sums import Tally, Weights

# It takes the trajectories, which of them are alive, and the leg's entry.
Observer: TypeAlias = Callable[[Batch, LaneFlags, PyTree[Array]], PyTree[Array]]
# In a block. A CPU pays for each block, and skips its spare legs. A GPU walks them.
_MOST_LEGS_ON_CPU, _MOST_LEGS, _MOST_SUMS = 256, 64, 2**12
# Each block works out the starts again, so even a field takes several legs, as memory allows.
_FEWEST_LEGS_ON_CPU, _MOST_SUMS_OF_A_FIELD = 16, 2**17


class Chunk(NamedTuple):
    """The trajectories that are run at once: where they start, and what each weighs.

    A trajectory's drift is its largest so far, and is infinite once it has failed.
    """

    dynamics: Dynamics
    start: Halves
    initial_energy: Lanes
    normals: Normals
    weights: Weights

    @property
    def lanes(self) -> int:
        return self.start.p.shape[-1]

    @property
    def departure(self) -> Batch:
        """The trajectories as they set out."""
        return self.dynamics.system.departing(self.start)

    def flow_for(self, drift: Lanes) -> Flow:
        """The flow to take the next stretch with."""
        return self.dynamics.flow_for(self.initial_energy, drift < jnp.inf)

    def drift_after(self, drift: Lanes, batch: Batch) -> Lanes:
        dynamics, batch = lax.stop_gradient((self.dynamics, batch))
        now = dynamics.drift(dynamics.system.energy(batch), self.initial_energy)
        return jnp.maximum(drift, jnp.where(now < LOST_DRIFT, now, jnp.inf))

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool = True) -> Tally:
        return self.weights.tally(values, alive)


class Legs(NamedTuple):
    """Stretches of time, in the order in which they are walked.

    Attributes:
        restart: whether the trajectories first go back to their starts.
        duration: how far they then go.
        counts: whether one that is lost by then has failed.
        entry: what the observer is told there.
        time: of their arrival, if the integrand has a function of time.
    """

    restart: Bool[AnyArray, " legs"]
    duration: Float[AnyArray, " legs"]
    counts: Bool[AnyArray, " legs"]
    entry: PyTree[AnyArray]
    time: Float[AnyArray, " legs"] | None = None


class Itinerary(NamedTuple):
    legs: Legs
    places: Int[AnyArray, "..."]  # Which legs give each output time its value.


class Walked(NamedTuple):
    """What passes from one block of legs to the next. Before the first, zeros will do."""

    batch: Batch
    drift: Lanes  # Since the last restart.
    worst_drift: Lanes
    memory: PyTree[Array] = None


class Integrand(eqx.Module):
    """What one trajectory adds to an estimate.

    Most integrands need only an `observer`. One that needs tangents gives them to the batch in
    `begin`. Any function of time among its fields is held at each output time before `observer`
    is called.
    """

    # How many times the solver's own lanes a CPU's chunk has.
    cpu_batching: ClassVar[int] = 1

    @property
    def tangents(self) -> int:
        """How many tangents each trajectory carries."""
        return 0

    @property
    def width(self) -> int:
        """How many real numbers it adds at each time."""
        return 1

    @property
    def legs_at_once(self) -> int:
        if not traced_counts_are_cheap():
            return min(max(_MOST_SUMS // self.width, 1), _MOST_LEGS)
        fewest = min(max(_MOST_SUMS_OF_A_FIELD // self.width, 1), _FEWEST_LEGS_ON_CPU)
        return min(max(_MOST_SUMS // self.width, fewest), _MOST_LEGS_ON_CPU)

    @abc.abstractmethod
    def observer(self, chunk: Chunk) -> Observer:
        """The function that tallies the chunk at one time. The points may be in rows."""

    def begin(self, chunk: Chunk) -> Batch:
        """The trajectories at t = 0, with all that they carry."""
        flow = chunk.dynamics.flow
        return chunk.departure.laid_out(partial(flow.solver.fastest_layout, flow.system))

    def advance(self, flow: Flow, batch: Batch, duration: Scalar) -> Batch:
        return flow.advance(batch, duration)

    def bounded(self, mean: Table) -> Table:
        """The ensemble's mean, held within the values that the quantity can take."""
        return mean

    def itinerary(self, ts: Times, per_time: PyTree[Array]) -> Itinerary:
        tour = tour_of(ts)
        entries = jax.tree.map(lambda leaf: _rows(leaf, tour.order), per_time)
        is_timed = any(map(_is_timed, jax.tree.leaves(self, is_leaf=_is_timed)))
        times = _rows(ts, tour.order) if is_timed else None
        legs = Legs(tour.restarts, tour.durations, np.ones(len(ts), bool), entries, times)
        return Itinerary(legs, tour.places)

    def unwalked(self, chunk: Chunk) -> Walked:
        return Walked(self.begin(chunk), jnp.zeros(chunk.lanes), jnp.zeros(chunk.lanes))

    def walk(
        self, chunk: Chunk, walked: Walked, legs: Legs, count: Count | None
    ) -> tuple[Walked, Tally]:
        """Take the first `count` legs, or all, and tally the end of each."""
        return self.observed(chunk, walked, legs, count)

    def observed(
        self, chunk: Chunk, walked: Walked, legs: Legs, count: Count | None
    ) -> tuple[Walked, PyTree[Array]]:
        """What the observer returns at the end of each leg."""
        start = self.begin(chunk), jnp.zeros(chunk.lanes)
        steady = self.observer(chunk) if legs.time is None else None

        # Reverse mode keeps the states at the outputs, and recomputes all else.
        @partial(jax.checkpoint, prevent_cse=False)
        def observe(batch: Batch, alive: LaneFlags, leg: Legs) -> PyTree[Array]:
            observer = steady or self._held_at(leg.time).observer(chunk)
            return observer(batch, alive, leg.entry)

        def take(walked: Walked, leg: Legs) -> tuple[Walked, PyTree[Array]]:
            chosen = partial(jnp.where, leg.restart)
            batch, drift = jax.tree.map(chosen, start, (walked.batch, walked.drift))
            batch = self.advance(chunk.flow_for(drift), batch, jnp.asarray(leg.duration))
            drift = chunk.drift_after(drift, batch)
            worst = jnp.maximum(walked.worst_drift, jnp.where(leg.counts, drift, 0))
            return Walked(batch, drift, worst), observe(batch, drift < jnp.inf, leg)

        end, seen = scan_first(count, take, walked._replace(memory=None), legs)
        return end._replace(memory=walked.memory), seen

    def _held_at(self, t: AnyArray | None) -> "Integrand":
        return jax.tree.map(lambda f: f.at(t) if _is_timed(f) else f, self, is_leaf=_is_timed)

    def gathered(self, tallies: Tally, places: AnyArray) -> Tally:
        """From the tallies of the legs to those of the output times."""
        return jax.tree.map(lambda leaf: _rows(leaf, places), tallies)


def _is_timed(node: object) -> bool:
    return isinstance(node, TracedFunction) and node.is_timed


def _rows(array: AnyArray, places: AnyArray) -> AnyArray:
    return jnp.asarray(array)[places] if is_traced(array, places) else np.asarray(array)[places]
