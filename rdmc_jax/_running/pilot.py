"""Runs the few trajectories that a method wants to see before it plans."""

import functools

import jax
from jax import lax

from .._sampling import Ensemble, Sums
from .._tracing import is_traced
from .chunks import ChunkRunner
from .options import RunOptions
from .traced import traced_sums

_PILOT = 0x9170


def run_pilot(options: RunOptions, ensemble: Ensemble, count: int) -> Sums:
    """Its key is fixed, so that no choice depends on the points that are then averaged."""
    # Of the run's kind and in the run's chunks, so that an eager run can reuse its program.
    key = jax.random.fold_in(jax.random.key(0, impl=jax.random.key_impl(options.key)), _PILOT)
    if is_traced(ensemble, key):
        return traced_sums(lax.stop_gradient(ensemble), key, count, options.chunk_size)
    runner = ChunkRunner(ensemble, key, options.samples, options.chunk_size)
    return functools.reduce(Sums.joined, runner.run(0, count))
