"""An ensemble, and the kernel that takes one chunk of it from its points to its sums."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._capture import Realisations, compiled, filled_by_lane, xp
from .._core import AnyArray, Count, Lanes, Normals, Points, Times, as_coordinates
from .._physics import Starts, State
from .dynamics import Dynamics
from .integrand import Chunk, Integrand, OutputSchedule
from .sampler import BlockSampler, Sampler
from .sums import FEW_FAILED, NO_POINT, Centred, Interleaved, Sums, Tally, Weights


class Ensemble(eqx.Module):
    """The trajectories of a run: where they start, how they move, and what each adds."""

    dynamics: Dynamics
    ts: Times
    starts: Starts
    integrand: Integrand
    sampler: Sampler
    # The density to differentiate in place of the starting points, for score-function gradients.
    score: State | None = None
    # What the integrand's observer is told at each time, with time first.
    per_time: PyTree[Array] = None

    @property
    def dims(self) -> int:
        """The dimension of phase space."""
        return len(self.starts.centroid)

    def with_guard(self) -> "Ensemble":
        return dataclasses.replace(self, dynamics=self.dynamics.with_guard())

    def specialised(self) -> "Ensemble":
        """Fix the sampler, and the count of steps unless the integrand takes its own."""
        flow = self.dynamics.flow
        if not self.integrand.tangents:
            flow = flow.specialised(self.output_schedule().intervals.duration)
        dynamics = dataclasses.replace(self.dynamics, flow=flow)
        return dataclasses.replace(self, dynamics=dynamics, sampler=self.sampler.specialised())

    def without_times(self) -> "Ensemble":
        """Drop the arrays whose shapes follow `ts`, so that other times compile nothing."""
        return dataclasses.replace(self, ts=None, per_time=None)  # type: ignore[arg-type]

    def without_sampler(self) -> "Ensemble":
        """Keep what a walk needs, so that it serves all samplers whose weights have one form."""
        return dataclasses.replace(self, sampler=None)  # type: ignore[arg-type]

    def output_schedule(self) -> OutputSchedule:
        return self.integrand.output_schedule(self.ts, self.per_time)

    def usable(self, samples: int) -> int:
        """How many trajectories a request for `samples` gives."""
        sampled = self.starts.sampled_dims
        return self.sampler.usable(samples, sampled) if sampled else 1

    def chunk(
        self, drawn: "Drawn", kept: tuple[Points, Realisations] | None = None
    ) -> tuple[Chunk, Integrand]:
        """Set out the drawn points. Those that an earlier block `kept` are 0 until it has run."""
        draw, weights = partial(self.starts.realised, drawn.normals), drawn.weights
        points, own = draw() if kept is None else lax.cond(kept[0].any(), lambda: kept, draw)
        dynamics, integrand = filled_by_lane((self.dynamics, self.integrand), own)
        if self.score is not None:
            points = lax.stop_gradient(points)
            weights = weights.times(_likelihood_ratio(self.score, points))
        start = as_coordinates(points)
        system, still = lax.stop_gradient((dynamics.system, start))
        chunk = Chunk(
            dynamics.for_lanes(drawn.key, drawn.numbers),
            start,
            system.energy(system.initial_batch(still)),
            drawn.normals,
            weights,
            drawn.key,
            drawn.numbers,
            own,
        )
        return chunk, integrand


class Drawn(NamedTuple):
    """The random part of a chunk, which no physics enters."""

    normals: Normals
    weights: Weights
    # The run's key and each lane's number, which decide any noise along the way.
    key: UInt32[Array, " words"]
    numbers: Int[Array, " lanes"]


class Numbering(NamedTuple):
    """The number of the point that each lane of a chunk holds."""

    numbers: Int[AnyArray, " lanes"]
    wanted: Bool[AnyArray, " lanes"]

    @classmethod
    def of(cls, first: AnyArray, stop: AnyArray, lanes: int, replicates: int) -> "Numbering":
        """Number the lanes from the multiple of `replicates` at or below `first`.

        `lanes` must be a multiple of `replicates` too, and enough to reach `stop`.
        """
        index = first - first % replicates + np.arange(lanes, dtype=first.dtype)
        wanted = (index >= first) & (index < stop)
        # Spare lanes repeat a wanted point, so that they cannot fail on their own.
        return cls(xp.where(wanted, index, first), wanted)

    def sums(self, tally: Tally, drift: Float[AnyArray, " lanes_and_centre"]) -> Sums:
        alive = drift < np.inf
        failed = self.wanted & ~alive[: len(self.wanted)]
        first_failed = np.full(FEW_FAILED, NO_POINT)
        if isinstance(failed, np.ndarray):  # Only the eager driver has a use for them.
            first_failed = np.append(self.numbers[failed], first_failed)[:FEW_FAILED]
        # A device may be given no wanted point at all.
        worst = xp.max(xp.where(self.wanted.any() & alive, drift, 0))
        return Sums(tally, *map(xp.asarray, (worst, failed.sum(), self.wanted.sum(), first_failed)))


def draw_chunk(
    sampler: Sampler, key: PRNGKeyArray, numbering: Numbering, samples: Count, dims: int
) -> Drawn:
    """Draw a chunk's normals and weights. No physics enters, so one program serves many runs."""
    (index, wanted), words = map(jnp.asarray, numbering), jax.random.key_data(key)
    normals, weights = sampler.draw(key, index, dims, samples)
    if not isinstance(sampler, BlockSampler):
        weights = jnp.where(wanted, weights, 0)
        interleaved = Interleaved(weights, sampler.replicates, sampler.independent_points)
        return Drawn(normals, interleaved, words, index)
    centred = Centred.of(weights, wanted, sampler.replicate_of(index, dims), sampler.replicates)
    # H may be singular at the centre, so nothing starts there unless it counts.
    centre = jnp.where(centred.shares[-1].any(), 0, normals[:, :1])
    return Drawn(jnp.concatenate([normals, centre], 1), centred, words, index)


def run_chunk(
    ensemble: Ensemble,
    output_schedule: OutputSchedule,
    key: PRNGKeyArray,
    numbering: Numbering,
    samples: Count,
) -> tuple[Sums, PyTree[Array]]:
    """Run a chunk through all its times at once. Return its sums, and whatever else is kept."""
    chunk, integrand = ensemble.chunk(
        draw_chunk(ensemble.sampler, key, numbering, samples, ensemble.starts.sampled_dims)
    )
    carry, seen = integrand.walk(
        chunk, integrand.initial_carry(chunk), output_schedule.intervals, None
    )
    tally, kept = integrand.collected(seen, output_schedule.places)
    return numbering.sums(tally, lax.stop_gradient(carry.worst_drift)), kept


@compiled()
def starting_points(
    ensemble: Ensemble, key: PRNGKeyArray, index: AnyArray, samples: int
) -> tuple[Points, Realisations]:
    draw = ensemble.sampler.draw(key, jnp.asarray(index), ensemble.starts.sampled_dims, samples)
    return ensemble.starts.realised(draw.normals)


def _likelihood_ratio(density: State, points: Points) -> Lanes:
    """1, with the derivative d(log rho). Dividing by its sum makes the mean the baseline."""
    log_density = density.log_density(points)
    return jnp.exp(log_density - lax.stop_gradient(log_density))
