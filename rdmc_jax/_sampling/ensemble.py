"""One chunk of trajectories, from its points to its sums."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core import Count, Halves, Lanes, Normals, Point, Points, Rows, Scalar, Times, as_halves
from .._dynamics import Dynamics, Visit, visit
from .._states import Gaussian
from .samplers import Sampler
from .sums import Sums, Tally, tally

# A trajectory whose relative energy drift passes this has escaped, or outrun the step.
_LOST_DRIFT = 0.05
_MOST_NUMBERS_KEPT = 2**21


Alive: TypeAlias = Bool[Array, " lanes"]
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
    def alive(self) -> Alive:
        return self.drift < jnp.inf

    def after(self, dynamics: Dynamics, y: Halves | Rows) -> "Health":
        dynamics, y = lax.stop_gradient((dynamics, y))
        drift = dynamics.drift(dynamics.flow.energy(y), self.initial_energy)
        drift = jnp.where(drift < _LOST_DRIFT, drift, jnp.inf)
        return Health(self.initial_energy, jnp.maximum(self.drift, drift))


class Followed(NamedTuple):
    """A chunk's sums at every output time, and how its trajectories fared."""

    tally: Tally
    health: Health


class Chunk(NamedTuple):
    """The trajectories that a contribution is asked about."""

    dynamics: Dynamics
    ts: Times
    start: Halves
    normals: Normals
    weights: Lanes
    sampler: Sampler

    def follow(
        self,
        observe: Callable[[Halves | Rows, Alive, PyTree[Array]], Tally],
        per_time: PyTree[Array] = None,
    ) -> Followed:
        """Call `observe(y, alive, entry of per_time)` at each output time. `stacked` joins rows."""
        flow = self.dynamics.flow
        return self.carry(
            flow.fastest_form(self.start), flow.advance, lambda y: y, observe, per_time
        )

    def carry(
        self,
        start: _Carried,
        advance: Callable[[_Carried, Scalar], _Carried],
        points: Callable[[_Carried], Halves | Rows],
        observe: Callable[[_Carried, Alive, PyTree[Array]], Tally],
        per_time: PyTree[Array] = None,
    ) -> Followed:
        """As `follow`, where a trajectory carries more than its point: tangents, say."""

        def leg(
            state: _Carried, health: Health, duration: Scalar, entry: PyTree[Array]
        ) -> Visit[_Carried, Health]:
            state = advance(state, duration)
            health = health.after(self.dynamics, points(state))
            # Reverse mode keeps the states at the outputs, and recomputes all else.
            return Visit(state, health, jax.checkpoint(observe)(state, health.alive, entry))

        visited = visit(self.ts, start, leg, Health.at_start(self.dynamics, self.start), per_time)
        return Followed(visited.output, visited.memory)

    def tally(self, values: PyTree[Array], alive: Alive | bool = True) -> Tally:
        return tally(values, jnp.where(alive, self.weights, 0), self.sampler)


class Contribution(eqx.Module):
    """What one trajectory adds to an estimate."""

    @property
    def tangents(self) -> int:
        """How many tangents each trajectory carries."""
        return 0

    def __call__(self, chunk: Chunk) -> Followed:
        raise NotImplementedError


class Ensemble(eqx.Module):
    """Trajectories that start at `origin + directions @ normals`."""

    dynamics: Dynamics
    ts: Times
    origin: Point
    directions: Float[Array, "n sampled"]
    contribution: Contribution
    sampler: Sampler
    # The density to differentiate in place of the starting points, for score-function gradients.
    score: Gaussian | None = None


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
    normals, weights = sampler.draw(key, index, ensemble.directions.shape[1], samples)
    points = ensemble.origin[:, None] + ensemble.directions @ normals
    if ensemble.score is not None:
        points = lax.stop_gradient(points)
        weights = weights * _likelihood_ratio(ensemble.score, points)
    weights = jnp.where(wanted, weights, 0)
    chunk = Chunk(ensemble.dynamics, ensemble.ts, as_halves(points), normals, weights, sampler)
    followed = ensemble.contribution(chunk)
    health = followed.health
    drift = jnp.max(jnp.where(wanted & health.alive, health.drift, 0))
    return Sums(
        followed.tally, lax.stop_gradient(drift), jnp.sum(wanted & ~health.alive), jnp.sum(wanted)
    )


def _likelihood_ratio(density: Gaussian, points: Points) -> Lanes:
    """1, with the derivative d(log rho). Dividing by its sum makes the mean the baseline."""
    z = density.whitening @ (points - density.centroid[:, None])
    log_density = -jnp.sum(z * z, 0) / 2
    return jnp.exp(log_density - lax.stop_gradient(log_density))


def chunk_lanes(ensemble: Ensemble, samples: int | None = None) -> int:
    """A chunk that fits a CPU core's cache, or fills a GPU; no larger than `samples` needs."""
    numbers = len(ensemble.origin) * (1 + ensemble.contribution.tangents)
    if jax.default_backend() == "cpu":
        lanes = min(max(2**13 // numbers, 32), 2**10)
    else:
        # Some contributions hold one number for each lane and output time.
        lanes = max(min(2**22 // numbers, 2**27 // len(ensemble.ts), 2**18), 2**8)
    lanes = 1 << (lanes.bit_length() - 1)
    if ensemble.directions.shape[1] == 0:
        lanes = 1
    return round_up(min(lanes, samples or lanes), ensemble.sampler.replicates)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def run_traced(ensemble: Ensemble, key: PRNGKeyArray, samples: int, lanes: int) -> Sums:
    """All chunks in one loop that jit, vmap and grad go through."""
    # A traced frame may turn out to sample nothing. Then one trajectory is enough.
    total = jnp.where(ensemble.directions.any(), samples, 1)

    def chunk(first: Count) -> Sums:
        return run_chunk(ensemble, key, first, total, total, lanes)

    if samples <= lanes:
        return chunk(jnp.asarray(0))
    firsts = jnp.arange(0, samples, lanes)
    shapes = jax.eval_shape(chunk, firsts[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def if_needed(first: Count) -> Sums:
        return lax.cond(first < total, chunk, lambda _: empty, first)

    # Reverse mode keeps each trajectory's state at each output. Past a point it reruns each chunk.
    numbers = samples * len(ensemble.ts) * len(ensemble.origin)
    small = numbers <= _MOST_NUMBERS_KEPT and not ensemble.contribution.tangents
    each = if_needed if small else jax.checkpoint(if_needed, prevent_cse=False)
    return lax.scan(lambda sums, first: (sums + each(first), None), empty, firsts)[0]
