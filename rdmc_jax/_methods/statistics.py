"""From a plan and its sums to a curve. Under a trace, this is the whole run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from .._core import AccuracyWarning, warn
from .._integrands import Recurrences
from .._sampling import Ensemble, Grid, Sums, chunk_lanes, round_up, run_traced
from .._tracing import is_traced, known
from .plan import Options, Plan

# With fewer, the spacing passes 1.25 standard deviations and even the variance comes out wrong.
_FEWEST_GRID_POINTS = 9

_run = jax.jit(run_traced, static_argnames=("samples", "lanes"))


class Outcome(NamedTuple):
    mean: Float[Any, "times columns"]
    variance: Float[Any, "times columns"]
    samples: Any
    sampled_dims: Any
    energy_drift: Any
    failed: Any


def usable_samples(ensemble: Ensemble, samples: int) -> int:
    sampler, dims = ensemble.sampler, ensemble.directions.shape[1]
    if dims and isinstance(sampler, Grid):
        per_axis = sampler.points_per_axis(samples, dims)
        if per_axis < _FEWEST_GRID_POINTS:
            warn(
                f"{samples:,} samples give a grid of only {per_axis} points on {dims} axes, "
                f"which cannot resolve the packet. It needs {_FEWEST_GRID_POINTS**dims:,} or more.",
                AccuracyWarning,
            )
    return sampler.usable(samples, dims) if dims else 1


def conclude(plan: Plan, sums: Sums | None) -> Outcome:
    host = not is_traced(plan, sums)
    xp: Any = np if host else jnp
    if plan.ensemble is None or sums is None:
        curve = xp.asarray(plan.curve)[:, None]
        return Outcome(curve, xp.zeros_like(curve), 1, 0, 0.0, 0)
    mean, variance = sums.mean(), sums.variance(plan.ensemble.sampler)
    variance = xp.where(xp.asarray(plan.sampled_dims) == 0, 0, variance)
    if isinstance(plan.ensemble.contribution, Recurrences):
        mean = xp.maximum(mean, 0)  # Between passages its negative terms can win.
    if plan.share is not None:
        share, curve = (xp.asarray(each)[:, None] for each in (plan.share, plan.curve))
        mean, variance = share * curve + (1 - share) * mean, (1 - share) ** 2 * variance
    return Outcome(mean, variance, sums.samples, plan.sampled_dims, sums.energy_drift, sums.failed)


def traced_outcome(
    options: Options, valid: Any, key: PRNGKeyArray, samples: int, chunk_size: int | None
) -> Outcome:
    """A trace cannot raise on values, so the curve is NaN where an eager call would have."""

    def follow(choice: int) -> Outcome:
        plan, sums = options.plans[choice](), None
        if (ensemble := plan.ensemble) is not None:
            if isinstance(ensemble.sampler, Grid) and known(plan.sampled_dims) is None:
                raise ValueError(
                    "sampler must not be Grid under jit or vmap unless the number of sampled "
                    "directions is known. Pass Reduced(frame=rd.find_frame(...)), found outside."
                )
            count = usable_samples(ensemble, samples)
            lanes = chunk_lanes(ensemble, count)
            if chunk_size:
                lanes = round_up(min(chunk_size, count), ensemble.sampler.replicates)
            sums = _run(ensemble, key, count, lanes)
        kinds = (float, float, int, int, float, int)
        return Outcome(*map(jnp.asarray, conclude(plan, sums), kinds))

    if len(options.plans) == 1:
        outcome = follow(0)
    else:
        branches = [lambda choice=choice: follow(choice) for choice in range(len(options.plans))]
        outcome = lax.switch(jnp.argmax(jnp.array(options.flags)), branches)
    return outcome._replace(mean=outcome.mean * jnp.where(valid, 1, jnp.nan))
