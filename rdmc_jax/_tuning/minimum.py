"""Minimises a loss, and judges the optimum that it finds."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import _checks as checks
from .._core import AccuracyWarning, Scalar, TruncationWarning, activity, warn
from .bounds import BoundsArgument
from .descent import Descent
from .objective import FRESH_DRAWS
from .parameters import described

if TYPE_CHECKING:
    import optax
    from matplotlib.axes import Axes

# A change in the loss does not matter if it is under this share of the run's gain.
_HARMLESS = 1e-3


@dataclasses.dataclass(frozen=True, repr=False)
class Minimum:
    """The outcome of `minimize`.

    Attributes:
        params: the best parameters that were met.
        loss: their loss, on the samples that were optimised on.
        losses: the loss at the start, and after each step.
        converged: whether the last fifth of the steps, and then a further search, each gain less
            than 0.1% of the whole gain or less than the sampling error.
        fresh_loss: the loss of `params` on fresh samples, from a call with all the eager checks.
        fresh_stderr: how much that varies from one set of samples to another.
        failure: why the run stopped early, if it did.
    """

    params: PyTree
    loss: float
    losses: Float[Array, " steps"]
    converged: bool
    fresh_loss: float
    fresh_stderr: float
    failure: str | None

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the loss against the step, with its value on fresh samples.

        Args:
            ax: the axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from ..plots import _descent

        return _descent(self.losses, self.fresh_loss, self.fresh_stderr, ax)

    def __repr__(self) -> str:
        return "\n  ".join([*summary(self), *described(self.params)])


def summary(minimum: Minimum) -> list[str]:
    """The lines that tell how a run went."""
    losses, failure = minimum.losses, minimum.failure
    state = "stopped" if failure else "converged" if minimum.converged else "not converged"
    lines = [f"Minimum after {max(len(losses) - 1, 0):,} steps: {state}"]
    if len(losses):
        lines.append(f"loss {minimum.loss:.5g}, from {float(losses[0]):.5g}")
    if minimum.fresh_stderr > 0:
        lines.append(f"on fresh samples {minimum.fresh_loss:.5g} +- {minimum.fresh_stderr:.2g}")
    return lines + ([failure] if failure else [])


def minimize(
    loss: Callable[[PyTree], Scalar],
    params: PyTree,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 100,
    *,
    bounds: BoundsArgument = None,
    progress: bool | None = None,
) -> Minimum:
    """Minimise `loss(params)`, which may call any estimators, over the numbers in a pytree.

    The estimators plan once, eagerly, and again when the parameters have outgrown their steps. So a
    step costs only the trajectories and their gradient. All steps use the same samples. At the end
    the loss is evaluated on fresh ones, with all the checks of an eager call.

    It warns if the optimum fits only its own samples, if it has not converged, or if the loss reads
    a time past `valid_until`. A loss or a gradient that is not finite stops the run, with a warning
    that gives the cause. The best parameters so far are returned in every case.

    Args:
        loss: a pure function that returns one real number.
        params: the first guess. Its numbers may be complex, and its other leaves are left alone.
            So are a model's indices and its hbar.
        optimizer: any of optax's. The default is L-BFGS, which needs no learning rate, works in any
            units, and stops as soon as it can gain no more.
        steps: how many updates to make.
        bounds: a pair (low, high), outside which the loss is never evaluated. Each is one number,
            or has the form of `params` with None where there is no bound. A real bound on a complex
            number holds for each of its two parts.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.

    Returns:
        A `Minimum`, which has the best `params` and the history of the `losses`.

    Example:
        >>> best = rd.minimize(lambda x: (x - 3) ** 2, 1.0)
        >>> print(f"{best.params:.3f}")
        3.000
    """
    descent, minimum = descended(loss, params, optimizer, steps, progress, bounds)
    if minimum.failure:
        warn(f"{minimum.failure} The best parameters so far are returned.", AccuracyWarning)
    elif _is_stuck(descent):
        warn(
            "minimize has not converged, since the gradient is exactly 0 at the first guess. That "
            "may be a saddle, as a pulse of zeros often is. Start a little way off.",
            AccuracyWarning,
        )
    elif not minimum.converged:
        warn(
            f"minimize has not converged in {steps:,} steps. Call it again from the result's "
            "params, or with more steps.",
            AccuracyWarning,
        )
    return minimum


def descended(
    loss: Callable[[PyTree], Scalar],
    params: PyTree,
    optimizer: "optax.GradientTransformation | None",
    steps: int,
    progress: bool | None,
    bounds: BoundsArgument = None,
) -> tuple[Descent, Minimum]:
    """Do the work of `minimize`, but leave a failure to the caller."""
    steps = checks.whole_number("steps", steps, 0)
    if optimizer is not None:
        from optax import GradientTransformation, MultiSteps

        if isinstance(optimizer, MultiSteps):
            optimizer = optimizer.gradient_transformation()
        checks.require_type("optimizer", optimizer, GradientTransformation, "an optax optimiser")
    with activity("planning", quiet=progress is False):
        descent = Descent(loss, params, steps, bounds)
        descent.run(optimizer, progress)
        return descent, _concluded(descent)


def _is_stuck(descent: Descent) -> bool:
    best = descent.best
    return best is not None and best.value == descent.losses[0] and not best.slope.any()


def _concluded(descent: Descent) -> Minimum:
    """Check the best parameters on fresh samples, and warn if they fit only their own."""
    objective, best, failure = descent.objective, descent.best, descent.failure
    losses = jax.device_put(np.array(descent.losses))
    if best is None:
        start = objective.params(objective.start)
        return Minimum(start, np.nan, losses, False, np.nan, np.nan, failure)
    loss = float(best.value)
    gain = descent.losses[0] - loss
    checked: ArrayLike | None = loss
    scatter = 0.0
    if objective.is_sampled:
        found = objective.checked(best.x)
        checked = found and found.value
        if found and found.is_late.any():
            warn(
                f"{found.late_in_words('loss')} An optimiser seeks out the method's error, which "
                f"changes this loss by about {found.error[0]:.2g}. Shorten the times, or limit "
                "the parameters.",
                TruncationWarning,
            )
        fresh = np.array([descent.at(best.x, draw).value for draw in FRESH_DRAWS])
        scatter = float(fresh.std(ddof=1))
        _warn_if_overfitted(loss, gain, fresh)
    # A run that starts at the minimum has no gain to compare with.
    slack = max(_HARMLESS * gain, scatter, 1e-9 * abs(loss))
    is_sound = not (failure or checked is None or _is_stuck(descent))
    was_falling = (
        min(descent.losses[: descent.steps - descent.steps // 5 + 1]) > min(descent.losses) + slack
    )
    converged = is_sound and not was_falling and not descent.falls_below(best, loss - slack)
    fresh_loss = np.nan if checked is None else float(np.asarray(checked))
    params = objective.params(best.x)
    return Minimum(params, loss, losses, converged, fresh_loss, scatter, failure)


def _warn_if_overfitted(loss: float, gain: float, fresh: Float[np.ndarray, " draws"]) -> None:
    gap = np.median(fresh) - loss
    is_large = gap > 4 * fresh.std(ddof=1) or (gap > gain / 2 and fresh.min() > loss + gain / 4)
    if is_large and gap > _HARMLESS * gain > 0:
        warn(
            f"The optimum fits only its own samples. Its loss is {loss:.4g} on those, but "
            f"{np.median(fresh):.4g} on fresh ones. Raise `samples`, or use fewer parameters.",
            AccuracyWarning,
        )
