"""One chunk of trajectories, from its points to its sums."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core import AnyArray, Count, LaneFlags, Lanes, Normals, Points, Times, as_halves
from .._dynamics import Dynamics
from .._states import Starts, State
from .._tracing import compiled
from .chunk import Chunk, Integrand
from .samplers import BlockSampler, Sampler
from .sums import FEW_FAILED, NO_POINT, Sums
from .weights import Centred, Interleaved


class Ensemble(eqx.Module):
    """Where trajectories start, how they move, and what each adds."""

    dynamics: Dynamics
    ts: Times
    starts: Starts
    integrand: Integrand
    sampler: Sampler
    # The density to differentiate in place of the starting points, for score-function gradients.
    score: State | None = None

    @property
    def dims(self) -> int:
        """The dimension of phase space."""
        return len(self.starts.centroid)

    def with_guard(self) -> "Ensemble":
        return dataclasses.replace(self, dynamics=self.dynamics.with_guard())

    def usable(self, samples: int) -> int:
        """How many trajectories a request for `samples` gives."""
        sampled = self.starts.sampled_dims
        return self.sampler.usable(samples, sampled) if sampled else 1


def run_chunk(
    ensemble: Ensemble, key: PRNGKeyArray, first: Count, stop: Count, samples: Count, lanes: int
) -> Sums:
    """Sum over the points from `first` up to `stop`, of a run of `samples` in all.

    `lanes` is a multiple of the replicates, and reaches `stop` from the multiple at or below
    `first`.
    """
    sampler = ensemble.sampler
    index = first - first % sampler.replicates + jnp.arange(lanes)
    wanted = (index >= first) & (index < stop)
    # Spare lanes repeat a wanted point, so that they cannot fail on their own.
    index = jnp.where(wanted, index, first)
    normals, weights = _weighted_normals(ensemble, key, index, wanted, samples)
    points = ensemble.starts.points(normals)
    if ensemble.score is not None:
        points = lax.stop_gradient(points)
        weights = weights.times(_likelihood_ratio(ensemble.score, points))
    chunk = Chunk(ensemble.dynamics, ensemble.ts, as_halves(points), normals, weights)
    followed = ensemble.integrand(chunk)
    health = followed.health
    # A device may be given no wanted point at all.
    drift = jnp.max(jnp.where(wanted.any() & health.alive, health.drift, 0))
    failed = wanted & ~health.alive[:lanes]
    (places,) = jnp.nonzero(failed, size=FEW_FAILED, fill_value=lanes)
    first_failed = index.at[places].get(mode="fill", fill_value=NO_POINT)
    return Sums(followed.tally, lax.stop_gradient(drift), failed.sum(), wanted.sum(), first_failed)


def _weighted_normals(
    ensemble: Ensemble, key: PRNGKeyArray, index: Array, wanted: LaneFlags, samples: Count
) -> tuple[Normals, Interleaved | Centred]:
    sampler, dims = ensemble.sampler, ensemble.starts.sampled_dims
    normals, weights = sampler.draw(key, index, dims, samples)
    if not isinstance(sampler, BlockSampler):
        weights = jnp.where(wanted, weights, 0)
        return normals, Interleaved(weights, sampler.replicates, sampler.independent_points)
    centred = Centred.of(weights, wanted, sampler.replicate_of(index, dims), sampler.replicates)
    # H may be singular at the centre, so nothing starts there unless it counts.
    centre = jnp.where(centred.shares[-1].any(), 0, normals[:, :1])
    return jnp.concatenate([normals, centre], 1), centred


@compiled()
def starting_points(ensemble: Ensemble, key: PRNGKeyArray, index: AnyArray, samples: int) -> Points:
    draw = ensemble.sampler.draw(key, jnp.asarray(index), ensemble.starts.sampled_dims, samples)
    return ensemble.starts.points(draw.normals)


def _likelihood_ratio(density: State, points: Points) -> Lanes:
    """1, with the derivative d(log rho). Dividing by its sum makes the mean the baseline."""
    log_density = density.log_density(points)
    return jnp.exp(log_density - lax.stop_gradient(log_density))
