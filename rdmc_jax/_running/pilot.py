"""Runs the few trajectories that a method wants to see before it plans."""

import functools

import equinox as eqx
import jax
from jax import lax

from .._methods import Pilot
from .._sampling import Ensemble, Sums
from .._tracing import is_traced
from .chunks import ChunkRunner
from .traced import traced_sums

_PILOT = 0x9170


class PilotRunner(Pilot):
    """Its key is fixed, so that no choice depends on the points that are then averaged.

    It takes the run's kind of key and the run's chunks, so that an eager run reuses its program.
    """

    key_kind: str = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    def __call__(self, ensemble: Ensemble, count: int) -> Sums:
        key = jax.random.fold_in(jax.random.key(0, impl=self.key_kind), _PILOT)
        if is_traced(ensemble, key):
            return traced_sums(lax.stop_gradient(ensemble), key, count, self.chunk_size)
        runner = ChunkRunner(ensemble, key, self.samples, self.chunk_size)
        return functools.reduce(Sums.joined, runner.run(0, count))
