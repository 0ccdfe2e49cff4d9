"""One chunk of trajectories, from its points to its sums."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._core import Count, Lanes, Points, Times, as_halves
from .._dynamics import Dynamics
from .._states import Starts, State
from .chunk import Chunk, Integrand
from .samplers import Sampler
from .sums import Sums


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
    draw = sampler.draw(key, index, ensemble.starts.sampled_dims, samples)
    points, weights = ensemble.starts.points(draw.normals), draw.weights
    if ensemble.score is not None:
        points = lax.stop_gradient(points)
        weights = weights * _likelihood_ratio(ensemble.score, points)
    weights = jnp.where(wanted, weights, 0)
    chunk = Chunk(ensemble.dynamics, ensemble.ts, as_halves(points), draw.normals, weights, sampler)
    followed = ensemble.integrand(chunk)
    health = followed.health
    drift = jnp.max(jnp.where(wanted & health.alive, health.drift, 0))
    return Sums(
        followed.tally, lax.stop_gradient(drift), jnp.sum(wanted & ~health.alive), jnp.sum(wanted)
    )


def _likelihood_ratio(density: State, points: Points) -> Lanes:
    """1, with the derivative d(log rho). Dividing by its sum makes the mean the baseline."""
    log_density = density.log_density(points)
    return jnp.exp(log_density - lax.stop_gradient(log_density))


def chunk_lanes(ensemble: Ensemble, samples: int | None = None) -> int:
    """A chunk that fits a CPU core's cache, or fills a GPU; no larger than `samples` needs."""
    numbers = ensemble.dims * (1 + ensemble.integrand.tangents)
    if jax.default_backend() == "cpu":
        lanes = min(max(2**13 // numbers, 32), 2**10)
    else:
        # Some integrands hold one number for each lane and output time.
        lanes = max(min(2**22 // numbers, 2**27 // len(ensemble.ts), 2**18), 2**8)
    lanes = 1 << (lanes.bit_length() - 1)
    if ensemble.starts.sampled_dims == 0:
        lanes = 1
    return round_up(min(lanes, samples or lanes), ensemble.sampler.replicates)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
