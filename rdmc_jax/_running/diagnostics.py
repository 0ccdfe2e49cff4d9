"""Checks a finished estimate, and warns of what is wrong with it."""

from collections.abc import Callable

import numpy as np

from .._core import AccuracyWarning, LinearizationWarning, warn
from .._dynamics import Fault
from .._methods import Problem
from .._results import Estimate, doubtful_since, named_leaves, step_share, unchecked_after
from .failures import in_words
from .options import RunOptions
from .rare_overlaps import overlap_doubt


def missed_tolerance(drift: float, tolerance: float) -> str:
    return (
        f"The energy drifted by {drift:.1e} on the worst trajectory, which misses the tolerance of "
        f"{tolerance:.2g} even at steps of its own. The cause may be rounding, as in a very close "
        "encounter."
    )


def _not_finite(estimate: Estimate, problem: Problem, noisy_after: float | None) -> str | None:
    """Times that are lost in an amplitude's noise have a warning of their own."""
    ts = np.asarray(estimate.ts)
    is_clear = np.abs(ts) < (noisy_after or np.inf)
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


def warn_about(
    estimate: Estimate, problem: Problem, options: RunOptions, causes: Callable[[], list[Fault]]
) -> None:
    tolerance = max(float(problem.dynamics.tolerance), options.tolerance)
    if estimate.choice is not None:
        tolerance = max(tolerance, float(np.asarray(estimate.choice.tolerance)))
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
    if not estimate.failed and estimate.energy_drift > tolerance:
        warn(missed_tolerance(estimate.energy_drift, tolerance), AccuracyWarning)
    lengthened = tolerance > 1.01 * float(problem.dynamics.tolerance)
    if problem.is_open:
        lengthened = options.ode_tol is None
    if lengthened and (ratio := step_share(estimate)) > 1:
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
            f"From |t| = {noisy_after:g} the noise exceeds this {estimate.quantity}'s signal. "
            "Each trajectory's prefactor grows as its neighbours part from it, by a factor for "
            "each anharmonic mode, and no trajectory is dropped to hide that. "
            f"More samples put it off{remedy}.",
            AccuracyWarning,
        )
    if (since := doubtful_since(estimate)) is not None:
        warn(
            f"From |t| = {since:g} a few trajectories hold this {problem.quantity.name}'s sum, and "
            "its standard error cannot be trusted: both are then likely to be far too small. Its "
            "tails grow with time, so more samples put that off only a little.",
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
            f"The bias could be checked only before |t| = {since:g}, where the unbiased run is "
            "lost in its noise. The reduction damps later returns, which may be far too small. "
            "Compare a smaller `share`, with more samples.",
            LinearizationWarning,
        )
