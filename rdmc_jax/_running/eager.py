"""The driver for eager calls, with progress, stopping, checkpoints and the checks after a run.

To check a reduced estimate's bias, it runs an unbiased ensemble beside it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import numpy as np

from .._core import AccuracyWarning, Progress, activity, warn
from .._kernel import Columns, Ensemble, Fault, Sampler, Sobol, Sums
from .._planning import Plan, Problem
from .._results import Comparison, Estimate, Record, Run, in_structure_of, sampler_used
from .chunks import ChunkRunner
from .diagnostics import causes_of_failure, in_words, warn_about
from .options import RunOptions
from .preview import Preview, is_preview
from .statistics import Labels, as_estimate, conclude

_FIRST_STAGE, _FIRST_BLOCKS = 2**10, 8
_LONG_RUN = 2**18
_FEWEST_CONTROLS, _MOST_CONTROLS = 2**10, 2**18


class EagerRun:
    """One run of a plan, from any checkpoint that it resumes to the warnings at its end."""

    def __init__(self, problem: Problem, plan: Plan, labels: Labels, options: RunOptions) -> None:
        self.problem, self.plan, self.labels, self.options = problem, plan, labels, options
        self.columns = Columns.of(problem.quantity.outputs)
        self.build = partial(as_estimate, problem, labels)
        follows_error = problem.system.is_open or (
            labels.chosen is not None and labels.chosen.order
        )
        self.settings = {
            **problem.describe(),
            **problem.corrections().describe(),
            "method": labels.method.describe(),
            "sampler": labels.describe_sampler(options.samples),
            "ode_tol": options.ode_tol if follows_error else options.tolerance,
            "solver": problem.dynamics.flow.solver.name,
            **({"precision": "single"} if options.is_single else {}),
        }
        self.seed = np.asarray(jax.random.key_data(options.key)).tolist()
        self.sums: Sums | None = None

    def run(self, control: Callable[[Sampler], Ensemble] | None) -> Estimate:
        """Run the plan. `control` builds the unbiased ensemble, if the bias is to be checked."""
        checkpoint, found = self.options.checkpoint, None
        outputs = self.problem.quantity.outputs
        if checkpoint and (earlier := checkpoint.resume(self.settings, self.seed, outputs)):
            found = checkpoint.found
            if self.plan.ensemble is not None:
                self.sums = earlier.sums
                self._set_step(earlier.step)
        total = self.ensemble.usable(self.options.samples) if self.plan.ensemble else 0
        if is_preview():
            raise self._preview(total)
        runner = self._runner(total) if self.done < total and not self._met_before(found) else None
        # A check that the file already holds is kept, unless this call would make a better one.
        stale = found is None or found.bias is None or runner is not None
        wanted = control is not None and (stale or not self.plan.sampled_dims)
        check = BiasCheck(control, self.options) if control and wanted else None
        if runner is not None:
            self._accumulate(runner, total)
        estimate = self._estimate()
        if check is not None:
            if checkpoint and stale:
                checkpoint.save(estimate)
            estimate = check.applied(estimate, self.problem, self.plan, self.sums)
        if found is not None and not stale:
            estimate = with_better_bias(estimate, found)
        if checkpoint:
            checkpoint.save(estimate)
        warn_about(estimate, self.problem, self.options, self._causes)
        return estimate

    @property
    def ensemble(self) -> Ensemble:
        assert self.plan.ensemble is not None
        return self.plan.ensemble

    @property
    def step(self) -> float:
        return float(self.plan.ensemble.dynamics.flow.step) if self.plan.ensemble else 0.0

    @property
    def done(self) -> int:
        return 0 if self.sums is None else int(self.sums.samples)

    def _preview(self, total: int) -> Preview:
        labels, has_run = self.labels, self.plan.ensemble is not None
        return Preview(
            method=type(labels.method).__name__,
            sampler=sampler_used(labels.sampler_name, labels.chosen).__name__,
            choice=labels.chosen and labels.chosen.plain(),
            dims=self.problem.alpha.space.dims,
            sampled_dims=int(self.plan.sampled_dims),
            samples=total,
            solver=self.settings["solver"],
            step=self.step or None,
            run_bytes=self._runner(total).bytes_needed() if has_run else 0,
        )

    def _set_step(self, step: float) -> None:
        value = jax.device_put(np.asarray(step, self.ensemble.ts.dtype))
        ensemble = eqx.tree_at(lambda e: e.dynamics.flow.step, self.ensemble, value)
        self.plan = self.plan._replace(ensemble=ensemble)

    def _met_before(self, found: Estimate | None) -> bool:
        return bool(found is not None and found.converged and self._converged())

    def _runner(self, total: int) -> ChunkRunner:
        key, size, is_long = self.options.key, self.options.chunk_size, total >= _LONG_RUN
        return ChunkRunner(self.ensemble, key, total, size, self._meanwhile, is_long)

    def _accumulate(self, runner: ChunkRunner, total: int) -> None:
        checkpoint = self.options.checkpoint
        with (
            Progress(self.options.progress, total, "trajectories", self.done) as progress,
            checkpoint.deferring_stops() if checkpoint else contextlib.nullcontext(),
        ):
            for stop in self._stages(total):
                for sums in runner.run(self.done, stop):
                    self.sums = sums if self.sums is None else self.sums.joined(sums)
                    progress.reach(self.done)
                    if checkpoint:
                        checkpoint.offer(lambda: self._estimate(complete=self.done >= total))
                if self.done == stop and self._converged():
                    break
        self.plan = self.plan._replace(ensemble=runner.ensemble)  # It may have gained a guard.

    def _meanwhile(self) -> None:
        """Act on a signal without waiting for a slow chunk. Many processes must wait."""
        checkpoint = self.options.checkpoint
        if checkpoint and checkpoint.signal and jax.process_count() == 1:
            found = checkpoint.found
            fresh = self.done > (found.samples if found else 0)
            checkpoint.offer(lambda: self._estimate(complete=False) if fresh else None)

    def _causes(self) -> list[Fault]:
        """Why the first few trajectories failed."""
        if self.sums is None:
            return []
        return causes_of_failure(self.ensemble, self.options.key, self.done, self.sums.first_failed)

    def _stages(self, total: int) -> list[int]:
        """The counts at which to test the target. They double, as Sobol's balanced sets do."""
        if self.options.target_stderr is None:
            return [total]
        doublings = (_FIRST_STAGE << power for power in range(total.bit_length()))
        block = self.ensemble.sampler.block_in_use(self.ensemble.starts.sampled_dims)
        return [*(stop for stop in doublings if _FIRST_BLOCKS * block <= stop < total), total]

    def _converged(self) -> bool | None:
        if self.options.target_stderr is None:
            return None
        errors = jax.tree.leaves(self.columns.errors(conclude(self.plan, self.sums).variance))
        return all((error <= self.options.target_stderr).all() for error in errors)

    def _estimate(self, complete: bool = True) -> Estimate:
        record = Record(self.settings, (Run(self.seed, self.step, self.sums),), complete)
        estimate = self.build(conclude(self.plan, self.sums))
        if (found := self.options.found) is not None and found.step_error is not None:
            kept = in_structure_of(estimate.value, found.step_error)
            estimate = dataclasses.replace(estimate, step_error=kept)
        return dataclasses.replace(estimate, record=record, converged=self._converged())


def _control_count(samples: int) -> int:
    """Size the bias check as a power of 2, near a quarter of the run."""
    return min(max(1 << max(samples // 4, 1).bit_length() - 1, _FEWEST_CONTROLS), _MOST_CONTROLS)


class BiasCheck:
    """The unbiased run. It is set up before the main one, so that the two compile side by side."""

    def __init__(self, control: Callable[[Sampler], Ensemble], options: RunOptions) -> None:
        self.options, self.key = options, jax.random.fold_in(options.key, 0xC0FFEE)
        self.runner = ChunkRunner(
            control(Sobol()), self.key, _control_count(options.samples), options.chunk_size
        )

    def applied(
        self, estimate: Estimate, problem: Problem, plan: Plan, sums: Sums | None
    ) -> Estimate:
        count = _control_count(estimate.samples if estimate.sampled_dims else self.options.samples)
        with activity(f"checking the bias on {count:,} more trajectories"):
            control = functools.reduce(Sums.joined, self.runner.run(0, count))
        deviations = [np.asarray(control.deviations())]
        if sums is not None and plan.ensemble is not None and plan.ensemble.sampler.is_random:
            closed = plan.closed_form
            kept = 1 if closed is None else 1 - np.asarray(closed.share)[:, None, None]
            deviations.append(kept * np.asarray(sums.deviations()))
        columns = Columns.of(problem.quantity.outputs)
        curves = np.asarray(conclude(plan, sums).mean), np.asarray(control.mean())
        comparison = Comparison(*curves, deviations, np.asarray(estimate.lags), count)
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
