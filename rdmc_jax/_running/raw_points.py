"""Runs an ensemble for its trajectories themselves, and not for their sums."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    AccuracyWarning,
    AnyArray,
    Batch,
    Condition,
    Coordinates,
    LaneFlags,
    require_memory,
    warn,
)
from .._methods import Full, Problem, plan_with
from .._sampling import FEW_FAILED, Chunk, Ensemble, Integrand, Observer, Sampler, Sums, Tally
from .._tracing import is_traced, stacked
from .diagnostics import causes_of_failure, in_words, missed_tolerance
from .dispatch import request_for
from .options import RunOptions
from .scanning import scanned

Paths = Float[Array, "times samples D"]
_COPIES = 3


class _Points(Integrand):
    """It sums nothing, and keeps each trajectory's point at each time."""

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Coordinates:
            return jax.tree.map(lambda half: jnp.where(alive, half, jnp.nan), stacked(batch.y))

        return observe

    def collected(self, seen: Coordinates, places: AnyArray) -> tuple[Tally, Coordinates]:
        return Tally(*jnp.zeros((3, 0))), jax.tree.map(lambda half: half[places], seen)


def run_for_points(
    problem: Problem, sampler: Sampler | None, options: RunOptions
) -> tuple[Paths, Paths]:
    """Return the trajectories that `Full` would average."""
    samples, numbers = options.samples, len(problem.ts) * 2 * problem.alpha.dof
    advice = "Ask for fewer samples or times, or average as you go with rd.expectation."
    require_memory(_COPIES * problem.ts.dtype.itemsize * samples * numbers, advice)
    planned = plan_with(Full(), problem, request_for(problem, Full(), sampler, options))
    averaged = cast(Ensemble, planned.routes[0].build().ensemble)
    ensemble, dynamics = dataclasses.replace(averaged, integrand=_Points()), averaged.dynamics

    def run(guarded: Condition) -> tuple[Sums, Coordinates]:
        own = ensemble.with_guard() if guarded else ensemble
        sums, y = scanned(own, options.key, samples, options.chunk_size)
        return sums, _in_order(y, samples)

    if is_traced(problem, options.key):
        y, valid = run(not dynamics.system.is_plain)[1], jnp.where(problem.valid, 1, jnp.nan)
        return valid * y.p, valid * y.q
    sums, y = run(guarded := dynamics.guarded or dynamics.all_hard)
    if not guarded and dynamics.is_hard(np.inf if sums.failed else float(sums.energy_drift)):
        sums, y = run(True)
    if failed := int(sums.failed):
        lost = np.flatnonzero(np.isnan(y.p).any((0, 2)))[:FEW_FAILED]
        causes = causes_of_failure(ensemble, options.key, samples, lost)
        warn(
            f"{failed:,} of {samples:,} trajectories failed, and from then on they are NaN. "
            + in_words(causes),
            AccuracyWarning,
        )
    elif sums.energy_drift > (tolerance := float(dynamics.tolerance)):
        warn(missed_tolerance(float(sums.energy_drift), tolerance), AccuracyWarning)
    return y.p, y.q


@jax.jit(static_argnames="samples")
def _in_order(y: Coordinates, samples: int) -> Coordinates:
    def joined(half: Float[Array, "chunks times D lanes"]) -> Paths:
        return half.transpose(1, 0, 3, 2).reshape(half.shape[1], -1, half.shape[2])[:, :samples]

    return jax.tree.map(joined, y)
