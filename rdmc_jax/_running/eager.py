"""Runs a plan outside any trace: progress, stopping, checkpoints, the bias check and warnings."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core import AccuracyWarning, warn
from .._methods import Method, Plan, Problem
from .._results import Estimate, Record, Run
from .._sampling import Columns, Ensemble, Sampler, Sobol, Sums, chunk_lanes, round_up
from .bias import measure_bias
from .devices import CompiledEnsemble
from .diagnostics import warn_about
from .options import RunOptions
from .progress import Progress
from .statistics import as_estimate, conclude

# If the drift passes the tolerance within this many trajectories, start again at a finer step.
_RESTART_WITHIN, _MOST_RESTARTS = 2**16, 2
_FEWEST_CONTROLS, _MOST_CONTROLS = 2**10, 2**18
_FIRST_STAGE = 2**10


class EagerRun:
    def __init__(
        self, problem: Problem, plan: Plan, method: Method, sampler: Sampler, options: RunOptions
    ) -> None:
        self.plan, self.options, self.quantity = plan, options, problem.quantity
        self.columns = Columns.of(problem.quantity.outputs)
        self.build = partial(as_estimate, problem, method, sampler)
        self.settings = {
            **problem.describe(),
            "method": method.describe(),
            "sampler": sampler.describe(options.samples),
            "ode_tol": options.tolerance,
            "solver": problem.dynamics.flow.solver.name,
        }
        self.seed = np.asarray(jax.random.key_data(options.key)).tolist()
        self.sums: Sums | None = None

    def run(self, control: Callable[[Sampler], Ensemble] | None) -> Estimate:
        """`control` builds the unbiased ensemble, if the bias is to be checked."""
        checkpoint = self.options.checkpoint
        earlier = checkpoint.resume(self.settings, self.seed) if checkpoint else None
        if earlier is not None and self.plan.ensemble is not None:
            self.sums = earlier.sums
            self._set_step(earlier.step)
        with ThreadPoolExecutor(1) as compiler:
            # The control compiles while the main ensemble does.
            controls = compiler.submit(self._compiled_control, control) if control else None
            if self.plan.ensemble is not None:
                self._accumulate()
            estimate = self._estimate()
            if controls is not None:
                if checkpoint:
                    checkpoint.save(estimate)
                estimate = self._checked(estimate, controls)
        if checkpoint:
            checkpoint.save(estimate)
        warn_about(estimate, self.quantity, self.options)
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

    def _set_step(self, step: float) -> None:
        value = jax.device_put(np.asarray(step, self.ensemble.ts.dtype))
        ensemble = eqx.tree_at(lambda e: e.dynamics.flow.step, self.ensemble, value)
        self.plan = self.plan._replace(ensemble=ensemble)

    def _compiled(self, ensemble: Ensemble, key: PRNGKeyArray, samples: int) -> CompiledEnsemble:
        size = self.options.chunk_size
        lanes = round_up(size, ensemble.sampler.replicates) if size else chunk_lanes(ensemble)
        return CompiledEnsemble(ensemble, key, samples, lanes)

    def _accumulate(self) -> None:
        total = self.ensemble.usable(self.options.samples)
        progress = Progress(self.options.progress, total, "trajectories", min(self.done, total))
        with contextlib.closing(progress):
            for restarts_left in range(_MOST_RESTARTS, -1, -1):
                if self._sweep(total, progress, may_restart=restarts_left > 0):
                    return
                assert self.sums is not None
                excess = 3 * float(self.sums.energy_drift) / self.options.tolerance
                self._set_step(
                    self.step
                    / min(excess ** (1 / self.ensemble.dynamics.flow.solver.convergence_order), 4)
                )
                self.sums = None

    def _sweep(self, total: int, progress: Progress, may_restart: bool) -> bool:
        """Add chunks until done. False if the step proved too long."""
        kernel = self._compiled(self.ensemble, self.options.key, total)
        checkpoint = self.options.checkpoint
        with checkpoint or contextlib.nullcontext():
            for stop in self._stages(total):
                for sums in kernel.run(self.done, stop):
                    self.sums = sums if self.sums is None else self.sums.joined(sums)
                    drifted = sums.energy_drift > self.options.tolerance and not self.sums.failed
                    if may_restart and drifted and self.done <= _RESTART_WITHIN:
                        return False
                    progress.reach(self.done)
                    if checkpoint:
                        checkpoint.offer(lambda: self._estimate(complete=self.done >= total))
                if self.done == stop and self._converged():
                    break
        return True

    def _stages(self, total: int) -> list[int]:
        """Where to test the target: at doublings, since those are Sobol's balanced sets."""
        if self.options.target_stderr is None:
            return [total]
        doublings = (_FIRST_STAGE << power for power in range(total.bit_length()))
        return [*(stop for stop in doublings if stop < total), total]

    def _converged(self) -> bool | None:
        if self.options.target_stderr is None:
            return None
        errors = jax.tree.leaves(self.columns.errors(conclude(self.plan, self.sums).variance))
        return all((error <= self.options.target_stderr).all() for error in errors)

    def _estimate(self, complete: bool = True) -> Estimate:
        record = Record(self.settings, (Run(self.seed, self.step, self.sums),), complete)
        estimate = self.build(conclude(self.plan, self.sums))
        return dataclasses.replace(estimate, record=record, converged=self._converged())

    def _compiled_control(self, control: Callable[[Sampler], Ensemble]) -> CompiledEnsemble:
        key = jax.random.fold_in(self.options.key, 0xC0FFEE)
        return self._compiled(control(Sobol()), key, _MOST_CONTROLS)

    def _checked(self, estimate: Estimate, controls: Future[CompiledEnsemble]) -> Estimate:
        used = self.done if estimate.sampled_dims else self.options.samples
        count = min(max(1 << max(used // 4, 1).bit_length() - 1, _FEWEST_CONTROLS), _MOST_CONTROLS)
        control = functools.reduce(Sums.joined, controls.result().run(0, count))
        deviations = [control.deviations()]
        if self.sums is not None and self.ensemble.sampler.is_random:
            closed = self.plan.closed_form
            kept = 1 if closed is None else 1 - np.asarray(closed.share)[:, None, None]
            deviations.append(kept * self.sums.deviations())
        verdict = measure_bias(
            np.asarray(conclude(self.plan, self.sums).mean),
            np.asarray(control.mean()),
            list(map(np.asarray, deviations)),
            np.asarray(estimate.ts),
            count if self.quantity.is_overlap else None,
        )
        if control.failed and not estimate.failed:
            warn(
                f"{control.failed:,} of the bias check's {count:,} trajectories escaped or failed, "
                "though none of the reduced ones did. Use rd.Aligned() or rd.Full().",
                AccuracyWarning,
            )
        return dataclasses.replace(
            estimate,
            bias=jax.device_put(self.columns.values(verdict.bias)),
            bias_stderr=jax.device_put(self.columns.errors(verdict.variance)),
            relative_bias=verdict.relative,
            biased=verdict.biased,
        )
