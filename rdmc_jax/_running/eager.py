"""The driver for eager calls, with progress, stopping, checkpoints and the checks after a run.

To check a reduced estimate's bias, it runs an unbiased ensemble beside it. The error of the Wigner
method itself takes one more.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core import AccuracyWarning, Progress, activity, warn
from .._kernel import Columns, Ensemble, Fault, Sampler, Sobol, Sums
from .._planning import FEWEST_PLANNED, Method, Planned, Problem, Recipe, Request
from .._results import (
    LEFT_OPEN,
    Comparison,
    Estimate,
    Plan,
    Record,
    Run,
    in_structure_of,
    not_checked,
    with_check_of,
)
from .chunks import ChunkRunner
from .diagnostics import causes_of_failure, in_words, warn_about
from .method_check import MethodCheck
from .mode_check import ModeCheck
from .options import RunOptions
from .patch_runs import Patches
from .spin_check import SpinCheck
from .statistics import as_estimate, conclude

_FIRST_STAGE, _FIRST_BLOCKS = 2**10, 8
_LONG_RUN = 2**18
_FEWEST_CONTROLS, _MOST_CONTROLS = 2**10, 2**18
_STOPS_WHEN_PLANNED = ContextVar("stops_when_planned", default=False)


@dataclasses.dataclass
class Ready(BaseException):
    """Unwinds a call that is ready to run. It is no `Exception`, so that nothing takes it for one.

    Attributes:
        run_bytes: what the run needs beyond what the process holds, with all its threads.
    """

    plan: Plan
    samples: int
    run_bytes: int


def until_ready(call: Callable[[], object]) -> Ready:
    """Take a call of an estimator as far as its first trajectory, pilots aside."""
    token = _STOPS_WHEN_PLANNED.set(True)
    try:
        call()
    except Ready as ready:
        return ready
    finally:
        _STOPS_WHEN_PLANNED.reset(token)
    raise AssertionError("The call ran no estimator.")


class EagerRun:
    """One run of a plan, from any checkpoint that it resumes to the warnings at its end.

    Attributes:
        closed: how many of a checkpoint's samples came from another plan or another stream. The
            rest are drawn on another key. Each replicate then has a share of both, and the
            replicates stay independent, so the sums just add up.
        superseded: a checkpoint's run, if today's method needs no samples. It stays in the file.
    """

    def __init__(
        self,
        planned: Planned,
        method: Method,
        request: Request,
        options: RunOptions,
        patches: Patches | None,
    ) -> None:
        self.patches = patches
        self.planned, self.request, self.options = planned, request, options
        self.problem, self.recipe = problem, _ = planned.problem, planned.routes.first
        self.columns = Columns.of(problem.quantity.outputs)
        is_left_open = request.sampler_is_open and planned.plan.route is not None
        follows_error = problem.system.is_open or planned.plan.samples
        self.settings = {
            **problem.plain.describe(),
            **problem.plain.corrections().describe(),
            "method": method.describe(),
            **({"groups": [*map(list, groups)]} if (groups := planned.plan.groups) else {}),
            "sampler": {"name": LEFT_OPEN}
            if is_left_open
            else request.sampler.describe(options.samples),
            "ode_tol": options.ode_tol if follows_error else options.tolerance,
            "solver": planned.plan.solver,
            **({"precision": "single"} if options.is_single else {}),
        }
        self.seed = np.asarray(jax.random.key_data(options.key)).tolist()
        self.sums: Sums | None = None
        self.closed, self.key = 0, options.key
        self.superseded: Run | None = None

    def run(self) -> Estimate:
        checkpoint, found = self.options.checkpoint, self.options.found
        outputs = self.problem.quantity.outputs
        if checkpoint and (earlier := checkpoint.resume(self.settings, self.seed, outputs)):
            self._resume(earlier, cast(Estimate, found))
        total = self.ensemble.usable(self.options.samples) if self.recipe.ensemble else 0
        if _STOPS_WHEN_PLANNED.get():
            raise Ready(self.plan, total, self._runner(total).bytes_needed() if total else 0)
        runner = self._runner(total) if self.done < total and not self._met_before(found) else None
        # A check that the file already holds is kept, unless this call would make a better one.
        control = self.planned.routes.control if self.options.check else None
        stale = found is None or found.bias is None or runner is not None
        wanted = control is not None and (stale or not self.recipe.sampled_dims)
        check = BiasCheck(control, self.options) if control and wanted else None
        method_check = self._method_check()
        if runner is not None:
            self._accumulate(runner, total)
        estimate = self._estimate()
        is_long = check is not None or method_check.is_long_after(self.done)
        if checkpoint and is_long and (runner is not None or found is None):
            checkpoint.save(estimate)
        if check is not None:
            estimate = check.applied(estimate, self.problem, self.recipe, self.sums)
        estimate = method_check.applied(estimate)
        if found is not None and not stale:
            estimate = with_better_bias(estimate, found)
        if checkpoint:
            checkpoint.save(estimate)
        warn_about(estimate, self.problem, self.options, self._causes)
        return estimate

    def _method_check(self) -> MethodCheck:
        if self.problem.plain.alpha.space.spins:
            return SpinCheck(self.problem, self.options, self.patches)
        return ModeCheck(self.problem, self.options)

    def _resume(self, earlier: Run, found: Estimate) -> None:
        if earlier.sums is None or found.record is None:
            return
        if not self.recipe.sampled_dims and earlier.sums.samples > 1:
            self.superseded = earlier
        elif self.recipe.ensemble and bool(self.recipe.sampled_dims) == bool(found.sampled_dims):
            self.sums = earlier.sums
            self.closed = found.record.closed if self.planned.plan is found.plan else self.done
            self.key = (
                jax.random.fold_in(self.key, self.closed % 2**32) if self.closed else self.key
            )

    @property
    def ensemble(self) -> Ensemble:
        assert self.recipe.ensemble is not None
        return self.recipe.ensemble

    @property
    def plan(self) -> Plan:
        """The plan, with what the run itself has shown."""
        plan, ensemble = self.planned.plan, self.recipe.ensemble
        reruns = plan.reruns or bool(ensemble and ensemble.dynamics.guarded)
        samples = plan.samples
        if samples and self.options.target_stderr:  # The step was for as many as the target took.
            samples = min(samples, max(self.done, FEWEST_PLANNED))
        dims = np.asarray(self.recipe.sampled_dims)
        return dataclasses.replace(plan, reruns=reruns, samples=samples, sampled_dims=dims)

    @property
    def done(self) -> int:
        return 0 if self.sums is None else int(self.sums.samples)

    def _met_before(self, found: Estimate | None) -> bool:
        return bool(found is not None and found.converged and self._converged())

    def _runner(self, total: int) -> ChunkRunner:
        key, size, is_long = self.key, self.options.chunk_size, total >= _LONG_RUN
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
        self.recipe = self.recipe._replace(ensemble=runner.ensemble)  # It may have gained a guard.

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
        return causes_of_failure(self.ensemble, self.key, self.done, self.sums.first_failed)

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
        errors = jax.tree.leaves(self.columns.errors(conclude(self.recipe, self.sums).variance))
        return all((error <= self.options.target_stderr).all() for error in errors)

    def _estimate(self, complete: bool = True) -> Estimate:
        estimate = as_estimate(self.planned, self.request, conclude(self.recipe, self.sums))
        step = float(self.planned.plan.step) if self.recipe.ensemble else 0.0
        run = self.superseded or Run(self.seed, step, self.sums)
        samples = estimate.samples if run.sums is None else int(run.sums.samples)
        estimate = dataclasses.replace(
            not_checked(estimate, "the run is unfinished"),
            samples=samples,
            step_error=self._step_error(estimate),
            converged=self._converged(),
            record=Record(self.settings, (run,), complete, closed=self.closed),
            plan=self.plan,
        )
        return estimate if (found := self.options.found) is None else with_check_of(estimate, found)

    def _step_error(self, estimate: Estimate) -> PyTree[Array]:
        """A checkpoint keeps its bound, unless samples under a new plan have a larger one."""
        found, own = self.options.found, estimate.step_error
        if found is None or found.step_error is None or self.superseded:
            return own
        stored = in_structure_of(estimate.value, found.step_error)
        if own is None or self.done <= found.samples:
            return stored
        return jax.tree.map(lambda a, b: jax.device_put(np.fmax(a, b)), own, stored)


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
        self, estimate: Estimate, problem: Problem, recipe: Recipe, sums: Sums | None
    ) -> Estimate:
        count = _control_count(estimate.samples if estimate.sampled_dims else self.options.samples)
        with activity(f"checking the bias on {count:,} more trajectories"):
            control = functools.reduce(Sums.joined, self.runner.run(0, count))
        deviations = [np.asarray(control.deviations())]
        if sums is not None and recipe.ensemble is not None and recipe.ensemble.sampler.is_random:
            closed = recipe.closed_form
            kept = 1 if closed is None else 1 - np.asarray(closed.share)[:, None, None]
            deviations.append(kept * np.asarray(sums.deviations()))
        columns = Columns.of(problem.quantity.outputs)
        curves = np.asarray(conclude(recipe, sums).mean), np.asarray(control.mean())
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
