"""Runs a plan outside any trace: progress, stopping, checkpoints, the bias check and warnings."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core import AccuracyWarning, LinearizationWarning, warn
from .._methods import Outcome, Plan, conclude
from .._results import Estimate, Record, Run
from .._sampling import Columns, Ensemble, Sampler, Sobol, Sums, chunk_lanes, round_up
from .bias import judge
from .checkpoint import Checkpoint
from .devices import Workers
from .progress import Progress

# If the drift passes the tolerance within this many trajectories, start again at a finer step.
_RESTART_WITHIN, _MOST_RESTARTS = 2**16, 2
_FEWEST_CONTROLS, _MOST_CONTROLS = 2**10, 2**18
_FIRST_STAGE = 2**10


class Orders(NamedTuple):
    """How to run, as opposed to what to compute."""

    samples: int
    key: PRNGKeyArray
    tolerance: float
    target_stderr: float | None
    progress: bool | None
    chunk_size: int | None
    checkpoint: Checkpoint | None


class Driver:
    def __init__(
        self,
        plan: Plan,
        orders: Orders,
        columns: Columns,
        settings: dict[str, Any],
        build: Callable[[Outcome], Estimate],
    ) -> None:
        self.plan, self.orders, self.columns = plan, orders, columns
        self.settings, self.build = settings, build
        self.seed = np.asarray(jax.random.key_data(orders.key)).tolist()
        self.sums: Sums | None = None

    def run(self, control: Callable[[Sampler], Ensemble] | None) -> Estimate:
        """`control` builds the unbiased ensemble, if the bias is to be checked."""
        checkpoint = self.orders.checkpoint
        earlier = checkpoint.resume(self.settings, self.seed) if checkpoint else None
        if earlier is not None and self.plan.ensemble is not None:
            self.sums = earlier.sums
            self._set_step(earlier.step)
        with ThreadPoolExecutor(1) as compiler:
            # The control compiles while the main ensemble does.
            controls = compiler.submit(self._control_workers, control) if control else None
            if self.plan.ensemble is not None:
                self._accumulate()
            estimate = self._estimate()
            if controls is not None:
                if checkpoint:
                    checkpoint.save(estimate)
                estimate = self._checked(estimate, controls)
        if checkpoint:
            checkpoint.save(estimate)
        _warn_about(estimate, self.orders)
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

    def _workers(self, ensemble: Ensemble, key: PRNGKeyArray, samples: int) -> Workers:
        size = self.orders.chunk_size
        lanes = round_up(size, ensemble.sampler.replicates) if size else chunk_lanes(ensemble)
        return Workers(ensemble, key, samples, lanes)

    def _accumulate(self) -> None:
        total = self.ensemble.usable(self.orders.samples)
        progress = Progress(self.orders.progress, total, "trajectories", min(self.done, total))
        with contextlib.closing(progress):
            for restarts_left in range(_MOST_RESTARTS, -1, -1):
                if self._sweep(total, progress, may_restart=restarts_left > 0):
                    return
                assert self.sums is not None
                excess = 3 * float(self.sums.energy_drift) / self.orders.tolerance
                self._set_step(
                    self.step
                    / min(excess ** (1 / self.ensemble.dynamics.flow.solver.convergence_order), 4)
                )
                self.sums = None

    def _sweep(self, total: int, progress: Progress, may_restart: bool) -> bool:
        """Add chunks until done. False if the step proved too long."""
        workers = self._workers(self.ensemble, self.orders.key, total)
        checkpoint = self.orders.checkpoint
        with checkpoint or contextlib.nullcontext():
            for stop in self._stages(total):
                for sums in workers.run(self.done, stop):
                    self.sums = sums if self.sums is None else self.sums.joined(sums)
                    drifted = sums.energy_drift > self.orders.tolerance and not self.sums.failed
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
        if self.orders.target_stderr is None:
            return [total]
        doublings = (_FIRST_STAGE << power for power in range(total.bit_length()))
        return [*(stop for stop in doublings if stop < total), total]

    def _converged(self) -> bool | None:
        if self.orders.target_stderr is None:
            return None
        errors = jax.tree.leaves(self.columns.errors(conclude(self.plan, self.sums).variance))
        return all((error <= self.orders.target_stderr).all() for error in errors)

    def _estimate(self, complete: bool = True) -> Estimate:
        record = Record(self.settings, (Run(self.seed, self.step, self.sums),), complete)
        estimate = self.build(conclude(self.plan, self.sums))
        return dataclasses.replace(estimate, record=record, converged=self._converged())

    def _control_workers(self, control: Callable[[Sampler], Ensemble]) -> Workers:
        key = jax.random.fold_in(self.orders.key, 0xC0FFEE)
        return self._workers(control(Sobol()), key, _MOST_CONTROLS)

    def _checked(self, estimate: Estimate, controls: Future[Workers]) -> Estimate:
        used = self.done if estimate.sampled_dims else self.orders.samples
        count = min(max(1 << max(used // 4, 1).bit_length() - 1, _FEWEST_CONTROLS), _MOST_CONTROLS)
        control = functools.reduce(Sums.joined, controls.result().run(0, count))
        deviations = [control.deviations()]
        if self.sums is not None and self.ensemble.sampler.is_random:
            kept = 1 if self.plan.share is None else 1 - np.asarray(self.plan.share)[:, None, None]
            deviations.append(kept * self.sums.deviations())
        verdict = judge(
            conclude(self.plan, self.sums).mean,
            np.asarray(control.mean()),
            list(map(np.asarray, deviations)),
            np.asarray(estimate.ts),
            None if estimate.quantity == "expectation" else count,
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


def _warn_about(estimate: Estimate, orders: Orders) -> None:
    if estimate.failed:
        fate = "are left out of the mean" if estimate.quantity == "expectation" else "count as 0"
        warn(
            f"{estimate.failed:,} of {estimate.samples:,} trajectories escaped or failed. From "
            f"then on they {fate}.",
            AccuracyWarning,
        )
    elif estimate.energy_drift > orders.tolerance:
        warn(
            f"The energy drifted by {estimate.energy_drift:.1e} on the worst trajectory, which "
            f"misses ode_tol = {orders.tolerance:g}. A smaller ode_tol gives a shorter step.",
            AccuracyWarning,
        )
    if estimate.converged is False:
        warn(
            f"The standard error did not converge to target_stderr = {orders.target_stderr:g} "
            f"within {estimate.samples:,} samples.",
            AccuracyWarning,
        )
    if estimate.biased:
        warn(
            f"The reduced estimate is biased by about {estimate.relative_bias:.1%} of the curve, "
            "which its standard error does not show: see its `bias`. Try method=rd.Aligned(), "
            "which is unbiased; or sample more directions; or reshape the packet (rd.tune_shape).",
            LinearizationWarning,
        )
