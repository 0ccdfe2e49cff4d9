"""From a plan and its sums to a curve. Under a trace, this is the whole run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from .._sampling import Sums, chunk_lanes, round_up, run_traced
from .._tracing import is_traced, known
from .plan import Options, Plan

_run = jax.jit(run_traced, static_argnames=("samples", "lanes"))


class Outcome(NamedTuple):
    mean: Float[Any, "times columns"]
    variance: Float[Any, "times columns"]
    samples: Any
    sampled_dims: Any
    energy_drift: Any
    failed: Any


def conclude(plan: Plan, sums: Sums | None) -> Outcome:
    host = not is_traced(plan, sums)
    xp: Any = np if host else jnp
    if plan.ensemble is None or sums is None:
        curve = xp.asarray(plan.curve)[:, None]
        return Outcome(curve, xp.zeros_like(curve), 1, 0, 0.0, 0)
    mean, variance = (
        plan.ensemble.integrand.bounded(sums.mean()),
        plan.ensemble.sampler.variance(sums),
    )
    variance = xp.where(xp.asarray(plan.sampled_dims) == 0, 0, variance)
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
            if known(plan.sampled_dims) is None:
                ensemble.sampler.allow_padding()
            count = ensemble.usable(samples)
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
