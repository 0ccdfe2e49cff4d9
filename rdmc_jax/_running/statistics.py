"""From a recipe and its sums to a curve."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .._capture import is_traced, jit_if_traced, on_device, xp
from .._core import AnyArray, Table
from .._kernel import Columns, Sums
from .._planning import Planned, Recipe, Request
from .._results import LEFT_OPEN, Estimate, Flaws


class Statistics(NamedTuple):
    """A run's mean and its errors, as tables with a column for each real number."""

    mean: Table
    variance: Table
    samples: ArrayLike
    sampled_dims: ArrayLike
    energy_drift: ArrayLike
    failed: ArrayLike
    deviations: Float[AnyArray, "times replicates columns"]


def conclude(recipe: Recipe, sums: Sums | None) -> Statistics:
    """Work out the mean and its variance from the sums, and blend in any closed form."""
    if recipe.ensemble is None or sums is None:
        assert recipe.closed_form is not None
        curve = xp.reshape(recipe.closed_form.curve, (len(recipe.closed_form.share), -1))
        return Statistics(curve, xp.zeros_like(curve), 1, 0, 0.0, 0, xp.zeros_like(curve)[:, None])
    mean = recipe.ensemble.integrand.bounded(sums.mean())
    is_exact = xp.asarray(recipe.sampled_dims) == 0
    variance = xp.where(is_exact, 0, recipe.ensemble.sampler.variance(sums))
    deviations = xp.where(is_exact, 0, sums.deviations())
    if recipe.closed_form is not None:
        share = xp.asarray(recipe.closed_form.share)[:, None]
        mean = share * xp.asarray(recipe.closed_form.curve)[:, None] + (1 - share) * mean
        variance = (1 - share) ** 2 * variance
        deviations = (1 - share[:, None]) * deviations
    return Statistics(
        mean,
        variance,
        sums.samples,
        recipe.sampled_dims,
        sums.energy_drift,
        sums.failed,
        deviations,
    )


def with_flaws(statistics: Statistics, flaws: Flaws) -> Statistics:
    """Make the curve and its derivatives NaN, where an eager call would have raised an error."""
    factor = xp.where(flaws == 0, 1, np.nan)
    return statistics._replace(mean=statistics.mean * factor, variance=statistics.variance * factor)


@jit_if_traced
def _curves(columns: Columns, statistics: Statistics) -> dict[str, PyTree]:
    return {
        "value": columns.values(statistics.mean),
        "stderr": columns.errors(statistics.variance),
        "deviations": columns.by_replicate(statistics.deviations),
    }


def as_estimate(planned: Planned, request: Request, statistics: Statistics) -> Estimate:
    """Give the statistics the shapes of the user's observable, and label them."""
    plan, problem, _, step_error = planned
    columns, chosen = Columns.of(problem.quantity.outputs), plan.choice
    curves = _curves(columns, statistics)
    curves["step_error"] = None if step_error is None else columns.errors(step_error**2)
    names = ("samples", "sampled_dims", "energy_drift", "failed")
    counts: dict[str, Any] = {name: getattr(statistics, name) for name in names}
    if chosen is not None:  # `Auto` is known to have no bias.
        zeros = np.zeros(statistics.mean.shape, statistics.mean.dtype)
        curves |= {"bias": columns.values(zeros), "bias_stderr": columns.errors(zeros)}
        counts |= {"relative_bias": 0.0, "biased": False}
    if problem.quantity.is_conjugate_pair is not None:
        counts["is_conjugate_pair"] = problem.quantity.is_conjugate_pair
    if not is_traced(statistics):
        counts = {name: np.asarray(count).item() for name, count in counts.items()}
    return Estimate(
        problem.clock.ts,
        **on_device(curves),
        **counts,
        quantity=problem.quantity.name,
        method=plan.made_for["method"]["name"],
        sampler=LEFT_OPEN if request.sampler_is_open and chosen else plan.sampler,
        dims=problem.plain.alpha.space.dims,
        band=problem.quantity.band,
        origin=problem.clock.start if (own := problem.quantity.origin) is None else own,
        replicates=request.sampler.replicates,
        choice=chosen if chosen is None or is_traced(chosen) else chosen.plain(),
    )
