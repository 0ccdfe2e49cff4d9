"""Warns of what is wrong with a finished estimate."""

from .._core import AccuracyWarning, LinearizationWarning, warn
from .._methods import Quantity
from .._results import Estimate
from .options import RunOptions


def warn_about(estimate: Estimate, quantity: Quantity, options: RunOptions) -> None:
    if estimate.failed:
        fate = "count as 0" if quantity.is_overlap else "are left out of the mean"
        warn(
            f"{estimate.failed:,} of {estimate.samples:,} trajectories escaped or failed. From "
            f"then on they {fate}.",
            AccuracyWarning,
        )
    elif estimate.energy_drift > options.tolerance:
        warn(
            f"The energy drifted by {estimate.energy_drift:.1e} on the worst trajectory, which "
            f"misses ode_tol = {options.tolerance:g}. A smaller ode_tol gives a shorter step.",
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
            "which its standard error does not show: see its `bias`. Try method=rd.Aligned(), "
            "which is unbiased; or sample more directions; or reshape the packet (rd.tune_shape).",
            LinearizationWarning,
        )
