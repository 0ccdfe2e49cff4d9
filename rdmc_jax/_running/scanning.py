"""The driver that runs a plan as one pure scan over its chunks, which jit and grad go through."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._capture import known
from .._core import Count, platform_in_use
from .._kernel import Ensemble, Numbering, OutputSchedule, Sums, run_chunk
from .._planning import Recipe, Routes
from .chunks import chunk_lanes
from .options import RunOptions
from .statistics import Statistics, conclude

_MOST_NUMBERS_KEPT = 2**24


def run_traced(routes: Routes, options: RunOptions, replicates: int, guards: bool) -> Statistics:
    """Run the route that applies.

    A trace cannot wait to see whether a trajectory is hard, so it `guards` from the start or never.
    """
    options.require_traceable()
    return routes.taken(partial(_follow, options, replicates, guards))


def _follow(options: RunOptions, replicates: int, guards: bool, recipe: Recipe) -> Statistics:
    sums = None
    if (ensemble := recipe.ensemble) is not None:
        if known(recipe.sampled_dims) is None:
            ensemble.sampler.allow_padding()
        ensemble = dataclasses.replace(ensemble, sampler=ensemble.sampler.specialised())
        ensemble = ensemble.with_guard() if guards else ensemble
        count = ensemble.usable(options.samples)
        sums = scanned(ensemble, options.key, count, options.chunk_size)[0]
    return _concluded(recipe, sums, replicates)


@jax.jit(static_argnames="replicates")
def _concluded(recipe: Recipe, sums: Sums | None, replicates: int) -> Statistics:
    # All branches of a switch must agree in type.
    kinds = (float, float, int, int, float, int, float)
    statistics = Statistics(*map(jnp.asarray, conclude(recipe, sums), kinds))
    return statistics._replace(deviations=statistics.deviations * jnp.ones((replicates, 1)))


def scanned(
    ensemble: Ensemble, key: PRNGKeyArray, count: int, chunk_size: int | None
) -> tuple[Sums, PyTree[Array]]:
    """Return the sums of `count` trajectories, and what is kept of them with the chunks first."""
    lanes = chunk_lanes(ensemble, chunk_size, count, platform_in_use(), len(ensemble.ts))
    return _all_chunks(ensemble.without_times(), ensemble.output_schedule(), key, count, lanes)


@jax.jit(static_argnames=("samples", "lanes"))
def _all_chunks(
    ensemble: Ensemble, output_schedule: OutputSchedule, key: PRNGKeyArray, samples: int, lanes: int
) -> tuple[Sums, PyTree[Array]]:
    whole_blocks = samples - samples % ensemble.sampler.block_in_use(ensemble.starts.sampled_dims)
    # A traced frame may turn out to sample nothing. Then one trajectory is enough.
    total = jnp.where(ensemble.starts.varies, whole_blocks, 1)

    def chunk(first: Count) -> tuple[Sums, PyTree[Array]]:
        numbering = Numbering.of(first, total, lanes, ensemble.sampler.replicates)
        return run_chunk(ensemble, output_schedule, key, numbering, total)

    if samples <= lanes:
        sums, kept = chunk(jnp.asarray(0))
        return sums, jax.tree.map(lambda leaf: leaf[None], kept)

    firsts = jnp.arange(0, samples, lanes)
    shapes = jax.eval_shape(chunk, firsts[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def if_needed(first: Count) -> tuple[Sums, PyTree[Array]]:
        return lax.cond(first < total, chunk, lambda _: empty, first)

    # Reverse mode keeps each trajectory's state at each output. Past a point it reruns each chunk.
    numbers = samples * len(output_schedule.intervals.duration) * ensemble.dims
    numbers += samples * ensemble.starts.realisation_size
    small = numbers <= _MOST_NUMBERS_KEPT and not ensemble.integrand.tangents
    each = if_needed if small else jax.checkpoint(if_needed, prevent_cse=False)

    def add(sums: Sums, first: Count) -> tuple[Sums, PyTree[Array]]:
        more, kept = each(first)
        return sums.joined(more), kept

    return lax.scan(add, empty[0], firsts)
