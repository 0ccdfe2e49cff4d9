"""Runs an unbiased ensemble beside a reduced one, and records the difference."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from .._core import AccuracyWarning, activity, warn
from .._methods import Plan, Problem
from .._results import Comparison, Estimate, in_structure_of
from .._sampling import Columns, Ensemble, Sampler, Sobol, Sums
from .chunks import ChunkRunner
from .diagnostics import causes_of_failure, in_words
from .options import RunOptions
from .statistics import conclude

_FEWEST_CONTROLS, _MOST_CONTROLS = 2**10, 2**18


def _count(samples: int) -> int:
    """A power of 2, near a quarter of the run's."""
    return min(max(1 << max(samples // 4, 1).bit_length() - 1, _FEWEST_CONTROLS), _MOST_CONTROLS)


class BiasCheck:
    """The unbiased run. It is made before the main one, so that the two compile side by side."""

    def __init__(self, control: Callable[[Sampler], Ensemble], options: RunOptions) -> None:
        self.options, self.key = options, jax.random.fold_in(options.key, 0xC0FFEE)
        self.runner = ChunkRunner(
            control(Sobol()), self.key, _count(options.samples), options.chunk_size
        )

    def applied(
        self, estimate: Estimate, problem: Problem, plan: Plan, sums: Sums | None
    ) -> Estimate:
        count = _count(estimate.samples if estimate.sampled_dims else self.options.samples)
        with activity(f"checking the bias on {count:,} more trajectories"):
            control = functools.reduce(Sums.joined, self.runner.run(0, count))
        deviations = [np.asarray(control.deviations())]
        if sums is not None and plan.ensemble is not None and plan.ensemble.sampler.is_random:
            closed = plan.closed_form
            kept = 1 if closed is None else 1 - np.asarray(closed.share)[:, None, None]
            deviations.append(kept * np.asarray(sums.deviations()))
        columns = Columns.of(problem.quantity.outputs)
        curves = np.asarray(conclude(plan, sums).mean), np.asarray(control.mean())
        comparison = Comparison(*curves, deviations, np.asarray(estimate.ts), count)
        test = problem.quantity.bias_in(comparison, problem.alpha)
        if control.failed and not estimate.failed:
            causes = causes_of_failure(self.runner.ensemble, self.key, count, control.first_failed)
            warn(
                f"{control.failed:,} of the bias check's {count:,} trajectories failed, though "
                f"none of the reduced ones did. {in_words(causes)} Use rd.Aligned() or rd.Full().",
                AccuracyWarning,
            )
        return dataclasses.replace(
            estimate,
            bias=jax.device_put(columns.values(test.bias)),
            bias_stderr=jax.device_put(columns.errors(test.variance)),
            relative_bias=test.relative,
            biased=test.biased,
        )


def with_better_bias(estimate: Estimate, stored: Estimate) -> Estimate:
    """Keep the stored check of a curve's bias, unless the new check is sharper."""
    kept = {
        field: in_structure_of(estimate.value, getattr(stored, field))
        for field in ("bias", "bias_stderr")
    }
    if estimate.bias is not None:
        pairs = zip(*map(jax.tree.leaves, (estimate.bias_stderr, kept["bias_stderr"])), strict=True)
        if any(np.nansum(np.asarray(new)) < np.nansum(np.asarray(old)) for new, old in pairs):
            return estimate
    return dataclasses.replace(
        estimate, **kept, relative_bias=stored.relative_bias, biased=stored.biased
    )
