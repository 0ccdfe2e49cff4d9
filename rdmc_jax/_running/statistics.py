"""From a plan and its sums to a curve."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .._capture import is_traced, jit_if_traced, on_device, xp
from .._core import AnyArray, Description, Table
from .._kernel import Columns, Sampler, Sums
from .._planning import Method, Plan, Problem
from .._results import LEFT_OPEN, Choice, Estimate


class Statistics(NamedTuple):
    """A run's mean and its errors, as tables with a column for each real number."""

    mean: Table
    variance: Table
    samples: ArrayLike
    sampled_dims: ArrayLike
    energy_drift: ArrayLike
    failed: ArrayLike
    deviations: Float[AnyArray, "times replicates columns"]


def conclude(plan: Plan, sums: Sums | None) -> Statistics:
    """Work out the mean and its variance from the sums, and blend in any closed form."""
    if plan.ensemble is None or sums is None:
        assert plan.closed_form is not None
        curve = xp.asarray(plan.closed_form.curve)[:, None]
        return Statistics(curve, xp.zeros_like(curve), 1, 0, 0.0, 0, xp.zeros_like(curve)[:, None])
    mean = plan.ensemble.integrand.bounded(sums.mean())
    is_exact = xp.asarray(plan.sampled_dims) == 0
    variance = xp.where(is_exact, 0, plan.ensemble.sampler.variance(sums))
    deviations = xp.where(is_exact, 0, sums.deviations())
    if plan.closed_form is not None:
        share = xp.asarray(plan.closed_form.share)[:, None]
        mean = share * xp.asarray(plan.closed_form.curve)[:, None] + (1 - share) * mean
        variance = (1 - share) ** 2 * variance
        deviations = (1 - share[:, None]) * deviations
    return Statistics(
        mean, variance, sums.samples, plan.sampled_dims, sums.energy_drift, sums.failed, deviations
    )


class Labels(NamedTuple):
    """The description of how an estimate was made."""

    method: Method
    sampler: Sampler
    sampler_left_open: bool
    chosen: Choice | None
    step_error: PyTree[AnyArray]

    @property
    def sampler_name(self) -> str:
        return LEFT_OPEN if self.sampler_left_open else type(self.sampler).__name__

    def describe_sampler(self, samples: int) -> Description:
        return {"name": LEFT_OPEN} if self.sampler_left_open else self.sampler.describe(samples)


@jit_if_traced
def _curves(columns: Columns, statistics: Statistics) -> dict[str, PyTree]:
    return {
        "value": columns.values(statistics.mean),
        "stderr": columns.errors(statistics.variance),
        "deviations": columns.by_replicate(statistics.deviations),
    }


def as_estimate(problem: Problem, labels: Labels, statistics: Statistics) -> Estimate:
    """Give the statistics the shapes of the user's observable, and label them."""
    columns, chosen = Columns.of(problem.quantity.outputs), labels.chosen
    curves = _curves(columns, statistics)
    curves["step_error"] = labels.step_error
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
        method=type(labels.method).__name__,
        sampler=labels.sampler_name,
        dims=problem.alpha.space.dims,
        band=problem.quantity.band,
        origin=problem.clock.start if (own := problem.quantity.origin) is None else own,
        replicates=labels.sampler.replicates,
        choice=chosen if chosen is None or is_traced(chosen) else chosen.plain(),
    )
