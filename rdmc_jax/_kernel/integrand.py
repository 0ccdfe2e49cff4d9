"""What one trajectory adds to an estimate, and the walk through the output times that finds it.

An eager run takes the intervals of the walk a block at a time, so one program serves any `ts`.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._capture import Realisations, functions_in, scan_first, with_each_function, xp
from .._core import (
    AnyArray,
    Batch,
    Coordinates,
    Count,
    LaneFlags,
    Lanes,
    Normals,
    Points,
    Scalar,
    Table,
    Times,
    platform_in_use,
)
from .dynamics import Dynamics
from .flow import Flow
from .output_times import output_order
from .step_control import LOST_DRIFT
from .sums import Tally, Weights

# An observer takes the trajectories, which of them are alive, and the interval's entry.
Observer: TypeAlias = Callable[[Batch, LaneFlags, PyTree[Array]], PyTree[Array]]
# A run pays for each block of intervals, but some integrands hold a number for each interval and
# lane, and a GPU has far more lanes.
_MOST_INTERVALS_ON_CPU, _MOST_INTERVALS, _MOST_SUMS = 256, 64, 2**12
# Each block works out the starts again, so even a field takes several intervals, as memory allows.
_FEWEST_INTERVALS, _MOST_SUMS_OF_A_FIELD = 16, 2**17


class Chunk(NamedTuple):
    """The trajectories that are run at once: where they start, and what each weighs.

    A trajectory's drift is its largest so far, and is infinite once it has failed.
    """

    dynamics: Dynamics
    start: Coordinates
    initial_energy: Lanes
    normals: Normals
    weights: Weights
    key: UInt32[Array, " words"]
    numbers: Int[Array, " lanes"]
    realisations: Realisations

    @property
    def lanes(self) -> int:
        return self.start.p.shape[-1]

    @property
    def departure(self) -> Batch:
        """The trajectories as they set out."""
        return self.dynamics.system.initial_batch(self.start)

    def with_lanes(self, start: Coordinates, flow: Flow, weights: Any) -> "Chunk":
        """Put other trajectories of an open system in its place, with any `tally` for them."""
        dynamics, energy = dataclasses.replace(self.dynamics, flow=flow), jnp.zeros(())
        return self._replace(dynamics=dynamics, start=start, initial_energy=energy, weights=weights)

    def flow_for(self, drift: Lanes) -> Flow:
        """The flow to take the next stretch with."""
        return self.dynamics.flow_for(self.initial_energy, drift < jnp.inf)

    def drift_after(self, drift: Lanes, batch: Batch) -> Lanes:
        dynamics, batch = lax.stop_gradient((self.dynamics, batch))
        now = dynamics.drift(dynamics.system.energy(batch), self.initial_energy)
        return jnp.maximum(drift, jnp.where(now < LOST_DRIFT, now, jnp.inf))

    def tally(self, values: PyTree[Array], alive: LaneFlags | bool = True) -> Tally:
        return self.weights.tally(values, alive)


class Intervals(NamedTuple):
    """Stretches of time, in the order in which they are walked.

    Attributes:
        restart: whether the trajectories first go back to their starts.
        duration: how far they then go.
        counts: whether one that is lost by then has failed.
        entry: what the observer is told there.
        time: of their arrival, if the integrand has a function of time.
    """

    restart: Bool[AnyArray, " intervals"]
    duration: Float[AnyArray, " intervals"]
    counts: Bool[AnyArray, " intervals"]
    entry: PyTree[AnyArray]
    time: Float[AnyArray, " intervals"] | None = None


class OutputSchedule(NamedTuple):
    intervals: Intervals
    places: Int[AnyArray, "..."]  # These intervals give each output time its value.


class Carry(NamedTuple):
    """The state that passes from one block of intervals to the next. It may begin as zeros."""

    batch: Batch
    drift: Lanes  # The largest drift since the last restart.
    worst_drift: Lanes
    memory: PyTree[Array] = None
    starts: tuple[Points, Realisations] | None = None  # They are kept only if they are costly.


class Integrand(eqx.Module):
    """The contribution of one trajectory to an estimate.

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
    def intervals_at_once(self) -> int:
        most = _MOST_INTERVALS_ON_CPU if platform_in_use() == "cpu" else _MOST_INTERVALS
        fewest = min(max(_MOST_SUMS_OF_A_FIELD // self.width, 1), _FEWEST_INTERVALS)
        return min(max(_MOST_SUMS // self.width, fewest), most)

    @abc.abstractmethod
    def observer(self, chunk: Chunk) -> Observer:
        """The function that tallies the chunk at one time. The points may be in rows."""

    def begin(self, chunk: Chunk) -> Batch:
        """The trajectories at t = 0, with all that they carry."""
        flow = chunk.dynamics.flow
        return chunk.departure.laid_out(partial(flow.solver.fastest_layout, flow.system))

    def advance(self, flow: Flow, batch: Batch, duration: Scalar) -> Batch:
        return flow.advance(batch, duration)

    def arrived(self, batch: Batch, entry: PyTree[Array]) -> Batch:
        """Change what the trajectories carry, at the end of an interval."""
        return batch

    def recalled(
        self, memory: PyTree[Array], batch: Batch, alive: LaneFlags, entry: PyTree[Array]
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return the memory after this interval, and what the observer is to be told there."""
        return memory, entry

    def bounded(self, mean: Table) -> Table:
        """The ensemble's mean, held within the values that the quantity can take."""
        return mean

    def output_schedule(self, ts: Times, per_time: PyTree[Array]) -> OutputSchedule:
        outputs = output_order(ts)
        entries = jax.tree.map(lambda leaf: _rows(leaf, outputs.order), per_time)
        is_timed = any(function.is_timed for function in functions_in(self))
        times = _rows(ts, outputs.order) if is_timed else None
        intervals = Intervals(
            outputs.restarts, outputs.durations, np.ones(len(ts), bool), entries, times
        )
        return OutputSchedule(intervals, outputs.places)

    def initial_carry(self, chunk: Chunk) -> Carry:
        return Carry(self.begin(chunk), jnp.zeros(chunk.lanes), jnp.zeros(chunk.lanes))

    def walk(
        self, chunk: Chunk, carry: Carry, intervals: Intervals, count: Count | None
    ) -> tuple[Carry, Tally]:
        """Take the first `count` intervals, or all, and tally the end of each."""
        return self.observed(chunk, carry, intervals, count)

    def observed(
        self, chunk: Chunk, carry: Carry, intervals: Intervals, count: Count | None
    ) -> tuple[Carry, PyTree[Array]]:
        """Walk the intervals, and return what the observer gives at the end of each."""
        start = self.begin(chunk), jnp.zeros(chunk.lanes)
        steady = self.observer(chunk) if intervals.time is None else None

        # Reverse mode keeps the states at the outputs, and recomputes all else.
        @partial(jax.checkpoint, prevent_cse=False)
        def observe(batch: Batch, alive: LaneFlags, interval: Intervals) -> PyTree[Array]:
            observer = steady or self._held_at(interval.time).observer(chunk)
            return observer(batch, alive, interval.entry)

        def take(carry: Carry, interval: Intervals) -> tuple[Carry, PyTree[Array]]:
            chosen = partial(jnp.where, interval.restart)
            batch, drift = jax.tree.map(chosen, start, (carry.batch, carry.drift))
            batch = self.advance(chunk.flow_for(drift), batch, jnp.asarray(interval.duration))
            batch, drift = self.arrived(batch, interval.entry), chunk.drift_after(drift, batch)
            worst = jnp.maximum(carry.worst_drift, jnp.where(interval.counts, drift, 0))
            memory, entry = self.recalled(carry.memory, batch, drift < jnp.inf, interval.entry)
            seen = observe(batch, drift < jnp.inf, interval._replace(entry=entry))
            return Carry(batch, drift, worst, memory), seen

        return scan_first(count, take, carry, intervals)

    def _held_at(self, t: AnyArray | None) -> "Integrand":
        return with_each_function(lambda function: function.at(t), self)

    def collected(self, seen: PyTree[Array], places: AnyArray) -> tuple[Tally, PyTree[Array]]:
        """Turn what the observer returned into the sums, and whatever is kept of each lane."""
        return self.gathered(seen, places), None

    def gathered(self, tallies: Tally, places: AnyArray) -> Tally:
        """Turn the tallies of the intervals into those of the output times."""
        return jax.tree.map(lambda leaf: _rows(leaf, places), tallies)


class Derived(Integrand):
    """Follows another integrand on lanes that belong together, and tallies two sums for its one."""

    inner: Integrand

    @property
    def tangents(self) -> int:
        return self.inner.tangents

    @property
    def width(self) -> int:
        return 2 * self.inner.width

    def output_schedule(self, ts: Times, per_time: PyTree[Array]) -> OutputSchedule:
        return self.inner.output_schedule(ts, per_time)


def _rows(array: AnyArray, places: AnyArray) -> AnyArray:
    return xp.take(array, places, 0)
