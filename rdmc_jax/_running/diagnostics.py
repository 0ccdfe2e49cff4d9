"""Checks a finished estimate, and warns of what is wrong with it."""

import collections
import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import gammainc, gammaincinv

from .._capture import known
from .._core import AccuracyWarning, AnyArray, LinearizationWarning, activity, warn
from .._kernel import (
    DRIFT_IN_SINGLE,
    FEW_FAILED,
    NO_POINT,
    Columns,
    Ensemble,
    Fault,
    starting_points,
)
from .._planning import Problem
from .._results import (
    Estimate,
    doubtful_since,
    lag_in_words,
    named_leaves,
    step_share,
    unchecked_after,
)
from .options import RunOptions

# A standard error of this share of the value means that about ten trajectories hold it.
_HELD_BY_FEW = 0.3
_MOST_HIDDEN = 0.1


def missed_tolerance(drift: float, tolerance: float, is_single: bool = False) -> str:
    cause = " even at steps of its own. The cause may be rounding, as in a very close encounter."
    if is_single:
        cause = '. The cause may be the rounding in float32: use precision="double".'
    return (
        f"The energy drifted by {drift:.1e} on the worst trajectory, which misses the tolerance of "
        f"{tolerance:.2g}{cause}"
    )


def _not_finite(estimate: Estimate, problem: Problem, noisy_after: float | None) -> str | None:
    """Describe the first value that is not finite, unless it is lost in an amplitude's noise."""
    ts = np.asarray(estimate.ts)
    is_clear = np.abs(np.asarray(estimate.lags)) < (noisy_after or np.inf)
    for leaf in named_leaves(estimate.value):
        rows = np.nonzero(~np.isfinite(leaf.array))[0]
        if len(times := ts[rows[is_clear[rows]]]):
            name, whole = ("f", "f") if problem.quantity.functions else ("H", estimate.quantity)
            subject = leaf.path or f"of {whole}"
            return (
                f"The value {subject} is not finite at t = {times[0]:g}, though no trajectory "
                f"failed. Check that {name} and its derivatives are defined wherever the packet "
                "reaches."
            )
    return None


def _beyond_negligible(estimate: Estimate, problem: Problem) -> Estimate:
    """Leave out of `step_error` what no step was shortened for."""
    planned = estimate.plan and estimate.plan.subtraction
    if not planned or estimate.step_error is None:
        return estimate
    floor = Columns.of(problem.quantity.outputs).errors(np.asarray(planned.negligible)[None] ** 2)
    beyond = jax.tree.map(
        lambda own, x: np.maximum(np.asarray(own) - x, 0), estimate.step_error, floor
    )
    return dataclasses.replace(estimate, step_error=beyond)


def warn_about(
    estimate: Estimate, problem: Problem, options: RunOptions, causes: Callable[[], list[Fault]]
) -> None:
    """Warn of everything that makes a finished estimate less accurate than it seems."""
    tolerance = max(float(problem.dynamics.tolerance), options.tolerance)
    noisy_after = estimate.noisy_after
    if estimate.failed:
        fate = "count as 0" if problem.quantity.counts_failures else "are left out of the mean"
        warn(
            f"{estimate.failed:,} of {estimate.samples:,} trajectories failed, and from then on "
            f"they {fate}. {in_words(causes())}",
            AccuracyWarning,
        )
    elif complaint := _not_finite(estimate, problem, noisy_after):
        warn(complaint, AccuracyWarning)
    follows_mean = bool(estimate.choice and estimate.choice.order)
    lengthened = follows_mean and tolerance > 1.01 * options.tolerance
    if problem.system.is_open:
        lengthened = options.ode_tol is None
    if options.is_single and options.ode_tol is None:
        tolerance = max(tolerance, DRIFT_IN_SINGLE)
    if not estimate.failed and estimate.energy_drift > tolerance:
        warn(missed_tolerance(estimate.energy_drift, tolerance, options.is_single), AccuracyWarning)
    # With an ode_tol, an open system's step may be meant to err by more than the noise.
    is_meant = problem.system.is_open and not lengthened
    if options.is_single and not is_meant and (ratio := step_share(estimate)) > 1:
        warn(
            f"The error of the rounding and the step may be {ratio:.2g} times the standard error: "
            'see `step_error`. Use precision="double".',
            AccuracyWarning,
        )
    elif lengthened and (ratio := step_share(_beyond_negligible(estimate, problem))) > 1:
        warn(
            f"The step's error may be {ratio:.2g} times the standard error: see `step_error`. The "
            "step was chosen for a shorter run. Start afresh with all the samples, or pass "
            "ode_tol.",
            AccuracyWarning,
        )
    if problem.quantity.is_overlap and (doubt := overlap_doubt(estimate, problem)):
        warn(doubt, AccuracyWarning)
    if noisy_after is not None:
        remedy = "" if estimate.method == "Reduced" else ", and rd.Reduced() further, with a bias"
        warn(
            f"From {lag_in_words(estimate, noisy_after)} the noise exceeds this "
            f"{estimate.quantity}'s signal. Each trajectory's prefactor grows as its neighbours "
            "part from it, by a factor for each anharmonic mode, and no trajectory is dropped to "
            "hide that. "
            f"More samples put it off{remedy}.",
            AccuracyWarning,
        )
    if (since := doubtful_since(estimate)) is not None:
        warn(
            f"From {lag_in_words(estimate, since)} a few trajectories hold this "
            f"{problem.quantity.name}'s sum, and its standard error cannot be trusted: both are "
            "then likely to be far too small. Its tails grow with time, so more samples put that "
            "off only a little.",
            AccuracyWarning,
        )
    if estimate.converged is False:
        warn(
            f"The standard error did not converge to target_stderr = {options.target_stderr:g} "
            f"within {estimate.samples:,} samples.",
            AccuracyWarning,
        )
    if estimate.biased:
        warn(
            f"The reduced estimate is biased by about {estimate.relative_bias:.1%} of the curve, "
            "which its standard error does not show: see its `bias`. Try rd.Auto() or "
            f"rd.Aligned(), which are unbiased; or {problem.quantity.bias_remedy}.",
            LinearizationWarning,
        )
    if (since := unchecked_after(estimate)) is not None:
        warn(
            f"The bias could be checked only before {lag_in_words(estimate, since)}, where the "
            "unbiased run is lost in its noise. The reduction damps later returns, which may be "
            "far too small. Compare a smaller `share`, with more samples.",
            LinearizationWarning,
        )


def _hidden_share(problem: Problem, sampled_dims: int, samples: int) -> float:
    """The most of an overlap that can lie where no trajectory is likely to start.

    At worst that region is the core of alpha which holds 1 / samples of it, and it lands on the
    core of beta. The product of the two densities is narrower than alpha, so in many dimensions
    nearly all of it lies in there.
    """
    half, narrowing = min(sampled_dims / 2, problem.alpha.dof), 1.0
    states = problem.typical.packet, problem.quantity.target()
    ours, theirs = (known(each.log_volume) for each in states)
    if ours is not None and theirs is not None:
        narrowing = math.exp((ours - theirs) / problem.alpha.dof)
    return float(gammainc(half, (1 + narrowing) * gammaincinv(half, 1 / samples))) if half else 0.0


def many_mode_doubt(problem: Problem, sampled_dims: int, samples: int) -> str | None:
    """The warning, if an overlap has too many dimensions for the samples to find it."""
    if _hidden_share(problem, sampled_dims, max(samples, 2**10)) <= _MOST_HIDDEN:
        return None
    return (
        f"A few trajectories hold this overlap's sum: in {sampled_dims:,} sampled dimensions, "
        f"{samples:,} points miss the region where most of it may lie. The value may be far too "
        "small, and so may its standard error. Without disorder, rd.Auto() samples that region."
    )


def overlap_doubt(estimate: Estimate, problem: Problem) -> str | None:
    """The warning, if so few trajectories hold an overlap that its standard error is no guide."""
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    if not estimate.sampled_dims or not np.isfinite(value + stderr).all():
        return None
    dims, samples = estimate.sampled_dims, estimate.samples
    mixed = estimate.choice is not None and estimate.choice.mixture
    noisy = (stderr > _HELD_BY_FEW / 6 * value) | (value == 0)
    if noisy.any() and not mixed and (doubt := many_mode_doubt(problem, dims, samples)):
        return doubt
    if stderr[peak := np.argmax(value)] < _HELD_BY_FEW * value[peak]:
        return None
    # The mixture's second moment is at most 4, which bounds what 1 / samples of it can hold.
    floor = 2 / math.sqrt(samples) if mixed else _hidden_share(problem, dims, samples)
    return (
        "A few trajectories hold this overlap's sum, or none does, even at its peak of "
        f"{value[peak]:.2g}. Its standard error cannot be trusted: {estimate.samples:,} samples "
        f"cannot resolve a value under about {floor:.0e}."
    )


def causes_of_failure(
    ensemble: Ensemble, key: PRNGKeyArray, samples: int, first_failed: AnyArray
) -> list[Fault]:
    """Find out why trajectories failed, by following the first few again with care."""
    numbers = np.asarray(first_failed)
    if not (count := int(np.sum(numbers != NO_POINT))):
        return []
    with activity("finding out why trajectories failed"):
        # The numbers are padded with repeats, so that any count runs the same code.
        starts = starting_points(
            ensemble.without_times(), key, np.resize(numbers[:count], FEW_FAILED), samples
        )
        faults = ensemble.dynamics.diagnose(*starts, ensemble.ts)[:count]
    return [fault or Fault("drift", "") for fault in faults]


def in_words(causes: list[Fault]) -> str:
    """Sum up the causes of failure for a warning."""
    if not causes:
        return "That was before this call, which cannot tell why."
    counts = collections.Counter(fault.kind for fault in causes)
    examples = {fault.kind: fault for fault in reversed(causes)}
    parts = (f"{count} {examples[kind]}" for kind, count in counts.most_common())
    return f"Of the first {len(causes)}, {'. And '.join(parts)}."
