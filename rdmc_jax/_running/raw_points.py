"""Runs an ensemble for its trajectories themselves, and not for their sums."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import (
    AccuracyWarning,
    Batch,
    Count,
    Halves,
    LaneFlags,
    Lanes,
    platform_in_use,
    require_memory,
    warn,
)
from .._methods import Full, Problem, plan_with
from .._sampling import (
    Chunk,
    Ensemble,
    Integrand,
    Itinerary,
    Numbering,
    Observer,
    Sampler,
    Tally,
    chunk_lanes,
    draw_chunk,
)
from .._tracing import is_traced, stacked
from .diagnostics import causes_of_failure, in_words, missed_tolerance
from .dispatch import request_for
from .options import RunOptions

Coordinates = Float[Array, "times samples D"]
_COPIES = 3


class _Points(Integrand):
    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Halves:
            return jax.tree.map(lambda half: jnp.where(alive, half, jnp.nan), stacked(batch.y))

        return observe


def run_for_points(
    problem: Problem, sampler: Sampler | None, options: RunOptions
) -> tuple[Coordinates, Coordinates]:
    """The trajectories that `Full` would average."""
    samples, numbers = options.samples, len(problem.ts) * 2 * problem.alpha.dof
    advice = "Ask for fewer samples or times, or average as you go with rd.expectation."
    require_memory(_COPIES * problem.ts.dtype.itemsize * samples * numbers, advice)
    planned = plan_with(Full(), problem, request_for(problem, Full(), sampler, options))
    averaged = planned.routes[0].build().ensemble
    assert averaged is not None
    ensemble, dynamics = dataclasses.replace(averaged, integrand=_Points()), averaged.dynamics
    lanes = chunk_lanes(ensemble, options.chunk_size, samples, platform_in_use())

    def run(ensemble: Ensemble) -> tuple[Halves, Lanes]:
        return _walked(ensemble.timeless(), ensemble.itinerary(), options.key, samples, lanes)

    if is_traced(problem, options.key):
        y = run(ensemble if dynamics.system.is_plain else ensemble.with_guard())[0]
        valid = jnp.where(problem.valid, 1, jnp.nan)
        return valid * y.p, valid * y.q
    if dynamics.all_hard:
        ensemble = ensemble.with_guard()
    y, drifts = run(ensemble)
    if not ensemble.dynamics.guarded and dynamics.is_hard(float(np.max(drifts))):
        y, drifts = run(ensemble.with_guard())
    _warn_about(ensemble, np.asarray(drifts), options)
    return y.p, y.q


def _warn_about(ensemble: Ensemble, drifts: np.ndarray, options: RunOptions) -> None:
    every = Numbering(np.arange(len(drifts)), np.ones(len(drifts), bool))
    sums = every.sums(Tally(*np.zeros((3, 0))), drifts)
    if sums.failed:
        causes = in_words(causes_of_failure(ensemble, options.key, len(drifts), sums))
        warn(
            f"{sums.failed:,} of {len(drifts):,} trajectories failed, and from then on they are "
            f"NaN. {causes}",
            AccuracyWarning,
        )
    elif sums.energy_drift > (tolerance := float(ensemble.dynamics.tolerance)):
        warn(missed_tolerance(float(sums.energy_drift), tolerance), AccuracyWarning)


@partial(jax.jit, static_argnames=("samples", "lanes"))
def _walked(
    ensemble: Ensemble, itinerary: Itinerary, key: PRNGKeyArray, samples: int, lanes: int
) -> tuple[Halves, Lanes]:
    sampler, integrand, total = ensemble.sampler, ensemble.integrand, jnp.asarray(samples)

    def one(first: Count) -> tuple[Halves, Lanes]:
        numbering = Numbering.of(first, total, lanes, sampler.replicates)
        chunk = ensemble.chunk(
            draw_chunk(sampler, key, numbering, total, ensemble.starts.sampled_dims)
        )
        walked, y = integrand.observed(chunk, integrand.unwalked(chunk), itinerary.legs, None)
        return y, lax.stop_gradient(walked.worst_drift)

    def in_order(half: Float[Array, "chunks legs D lanes"]) -> Coordinates:
        joined = half.transpose(1, 0, 3, 2).reshape(half.shape[1], -1, half.shape[2])
        return joined[itinerary.places, :samples]

    y, drifts = lax.map(one, jnp.arange(0, samples, lanes))
    return jax.tree.map(in_order, y), drifts.ravel()[:samples]
