"""Fits a model to data by least squares, and gives the parameters' errors."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy.special import chdtrc

from .. import _checks as checks
from .._core import AccuracyWarning, Progress, TruncationWarning, activity, warn
from .bounds import Bounds, BoundsArgument
from .measurements import Measurements
from .objective import FRESH_DRAWS, Checked, Linearised, Objective
from .parameters import Vector, described, flat, name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A search may try so many points for each parameter, and may be begun so many times.
_TRIALS, _MOST_SEARCHES = 500, 16
# A fit has converged if its next step would be under the first share of a standard error. It stops
# at the second, or when it can gain no more.
_SETTLED, _EXACT = 0.01, 1e-8
# A chi-squared that is less likely than this is warned of.
_UNLIKELY = 1e-6


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The outcome of `fit`.

    Attributes:
        params: the best parameters.
        stderr: their standard errors, in the same form. That of a complex number is real: the root
            of its two parts' summed variances.
        covariance: of the parameters' real numbers, in the order of `jax.tree.leaves`. A complex
            array gives its real parts and then its imaginary ones.
        losses: chi-squared at the start, and after each step.
        converged: whether a further step would be far smaller than the errors.
        residuals: (model - data) / sigma for the data that count, as real numbers in the same
            order. A covariance's Cholesky factor stands for sigma.
        method_error: the most that the Wigner method's own error changes a residual. It is None if
            the model measured none.
        on_bound: whether a bound holds each number of `params`, in the same form.
    """

    params: PyTree
    stderr: PyTree[Array]
    covariance: Float[Array, "parameters parameters"]
    losses: Float[Array, " steps"]
    converged: bool
    residuals: Float[Array, " data"]
    method_error: float | None = None
    on_bound: PyTree[Array] = None

    @property
    def chi_squared(self) -> float:
        return float(np.sum(np.square(self.residuals)))

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.residuals) - len(self.covariance)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the residuals, which scatter by about 1 in a good fit.

        Args:
            ax: the axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from ..plots import _residuals

        return _residuals(self.residuals, ax)

    def __repr__(self) -> str:
        lines = [
            f"Fit to {len(self.residuals):,} numbers: {'' if self.converged else 'not '}converged",
            f"chi-squared {self.chi_squared:.4g}, {self.degrees_of_freedom:,} degrees of freedom",
        ]
        if self.method_error is not None:
            lines.append(f"the Wigner method's error is at most {self.method_error:.2g} sigma")
        if held := _held(self.on_bound):
            lines.append(f"on a bound: {held}")
        return "\n  ".join(lines + described(self.params, self.stderr))


def fit(
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    data: PyTree,
    sigma: PyTree,
    *,
    bounds: BoundsArgument = None,
    progress: bool | None = None,
) -> Fit:
    """Fit `model(params)` to `data` by least squares, with SciPy's trust-region method.

    The model may call any estimators, which are planned as in `minimize`. The parameters' errors
    come from `sigma`, taken as it is given, and from the model's own sampling error.

    It warns if the fit has not converged, if the data leave a parameter undetermined or on a
    bound, or if chi-squared is far too large for `sigma`. It also warns if the model reads a time
    past `valid_until`, or if `method_error` exceeds `sigma`. The minimum that it finds is local.

    Args:
        model: a pure function that returns an array, or a pytree of them.
        params: the first guess, as any pytree. Its numbers may be complex.
        data: the measurements, in the form of the model's result. Masked ones and NaN are left out.
        sigma: their independent standard errors, as one number or in the same form. For complex
            data it is the error of each of the two parts. It may instead be the covariance matrix
            of the data's real numbers, in the order that `Fit` gives.
        bounds: a pair (low, high), as for `minimize`.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.

    Returns:
        A `Fit`, which has the parameters with their errors and covariance.

    Example:
        >>> line = rd.fit(lambda slope: slope * jnp.arange(3), 1.0, [0.0, 2.0, 4.0], sigma=0.1)
        >>> print(f"{line.params:.2f} +- {line.stderr:.3f}")
        2.00 +- 0.045
    """
    with activity("compiling and fitting", quiet=progress is False):
        fitting = _Fitting(model, params, data, sigma, bounds)
        with Progress(progress, fitting.most_trials, "trials") as bar:
            failure = fitting.run(bar)
        return fitting.concluded(failure)


def _chi_squared(point: Linearised) -> float:
    return float(point.value @ point.value) if point.is_finite else np.inf


def _next_step(point: Linearised, bounds: Bounds) -> tuple[Vector, np.ndarray]:
    """Gauss and Newton's step within the bounds, and -1 or 1 where it ends on one of them."""
    from scipy.optimize import lsq_linear

    step = -_inverted(point.slope)[0] @ point.value
    if np.array_equal(bounds.clipped(point.x + step), point.x + step):
        return step, np.zeros(len(step))
    lengths = _lengths(point.slope)
    room = (np.array(bounds) - point.x) * lengths
    found = lsq_linear(point.slope / lengths, -point.value, room, "bvls")
    return found.x / lengths, found.active_mask


def _distance(point: Linearised, bounds: Bounds) -> float:
    """How far off the minimum seems to be, in standard errors."""
    return float(np.linalg.norm(point.slope @ _next_step(point, bounds)[0]))


def _held(on_bound: PyTree[Array]) -> str:
    each = jax.tree.leaves_with_path(on_bound)
    return ", ".join(name_of(path) for path, flags in each if np.any(flags))


class _Fitting:
    """Runs SciPy's least squares on the model's kernel, and renews its plans on the way."""

    def __init__(
        self,
        model: Callable[[PyTree], PyTree],
        params: PyTree,
        data: PyTree,
        sigma: PyTree,
        bounds: BoundsArgument,
    ) -> None:
        self.objective = objective = Objective("model", model, params, bounds)
        self._data = Measurements.of(objective.first_value, data, sigma)
        count, unknowns = len(self._data.values), len(objective.start)
        rule = f"hold at least as many numbers as the {unknowns} parameters"
        checks.require(count >= unknowns, "data", rule, count)
        self._kernel = objective.linearised(flat)
        self.best = self._at(objective.start)
        if not self.best.is_finite:
            raise ValueError(f"At the first guess, {self._why_not_finite(self.best)}")
        self.losses = [_chi_squared(self.best)]
        self.most_trials, self._trials = _TRIALS * unknowns, 0
        self._wall: Linearised | None = None

    def _at(self, x: Vector, draw: int = 0) -> Linearised:
        """The residuals and their Jacobian. The kernel holds no data, so it serves other fits."""
        point, data = self._kernel(x, draw), self._data
        residuals = data.weighed(point.value[data.counts] - data.values)
        return point._replace(value=residuals, slope=data.weighed(point.slope[data.counts]))

    def run(self, bar: Progress) -> str | None:
        """Search anew on each new plan. Return what stopped it, unless that was a lack of gain."""
        for _ in range(_MOST_SEARCHES):
            is_stale = self._search(bar)
            try:
                if self.objective.replan(self.best):
                    again = self._at(self.best.x)
                    if not again.is_finite:
                        return f"On its way, {self._why_not_finite(again)}"
                    self.best = again
                    self.losses.append(_chi_squared(again))
                elif not is_stale:
                    break
            except ValueError as error:
                return f"The parameters that it reached were refused. {error}"
        if self._wall is None or self._is_settled():
            return None
        return f"On its way, {self._why_not_finite(self._wall)}"

    def _search(self, bar: Progress) -> bool:
        """Go on from the best point. Return whether it ended because the plans are in doubt."""
        from scipy.optimize import least_squares

        # SciPy stops at a step that is small beside all the parameters, so each has its own unit.
        units, tried = self.objective.layout.units_at(self.best.x)[-1], self.best
        bounds = self.objective.bounds

        def residuals(x: Vector) -> np.ndarray:
            nonlocal tried
            self._trials += 1
            tried = self._at((units * x).astype(self.best.x.dtype))
            self._wall = self._wall if tried.is_finite else tried
            return np.where(tried.is_finite, tried.value, np.inf)

        def jacobian(_: Vector) -> np.ndarray:
            """SciPy asks for this at each point that it accepts, just after it has tried it."""
            if _chi_squared(tried) < _chi_squared(self.best):
                self.best = tried
                self.losses.append(_chi_squared(tried))
                bar.reach(self._trials, f"chi-squared {self.losses[-1]:.4g}")
            if _distance(tried, bounds) <= _EXACT or self.objective.has_worsened(tried):
                raise StopIteration
            return tried.slope * units

        rounding, left = np.finfo(float).eps, max(self.most_trials - self._trials, 1)
        limits = {"ftol": rounding, "xtol": rounding, "gtol": None, "max_nfev": left}
        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            least_squares(
                residuals,
                self.best.x / units,
                jacobian,
                np.array(bounds) / units,
                x_scale="jac",
                **limits,
            )
        return self.objective.has_worsened(self.best)

    def _is_settled(self) -> bool:
        """Errors may be so small that the model's rounding alone seems to call for a step."""
        rounding = np.finfo(self.best.x.dtype).eps * self._data.weighed(np.abs(self._data.values))
        allowed = _SETTLED + 4 * float(np.linalg.norm(rounding))
        return _distance(self.best, self.objective.bounds) <= allowed

    def _onto_bounds(self) -> Bool[np.ndarray, " parameters"]:
        """Put on its bound whatever SciPy has left just inside one, and say which those are."""
        bounds, best = self.objective.bounds, self.best
        sides = _next_step(best, bounds)[1] if self._is_settled() else 0 * best.x
        if sides.any():
            there = self._at(np.select([sides < 0, sides > 0], bounds, best.x))
            self.best = there if _chi_squared(there) <= _chi_squared(best) + _SETTLED**2 else best
        return sides != 0

    def _why_not_finite(self, point: Linearised) -> str:
        what, cause = self.objective.why_not_finite(point, "derivative")
        return f"the model's {what} is not finite. {cause}"

    def _method_error(self, checked: Checked) -> float | None:
        """Find the Wigner method's largest error in units of sigma, and warn if it matters."""
        counts, weighed = self._data.counts, self._data.weighed
        errors = np.abs(weighed(checked.error[counts]))
        noise = np.hypot.reduce(weighed(checked.deviations[counts]), 1)
        doubts = [checked.late_in_words("model")] * bool(checked.is_late[counts].any())
        if np.any(errors > np.maximum(1, 3 * noise)):
            doubts.append(f"The Wigner method's own error is up to {errors.max():.2g} times sigma.")
        if doubts:
            advice = "The parameters' errors leave that error out. Fit to earlier times."
            warn(" ".join([*doubts, advice]), TruncationWarning)
        return float(errors.max()) if checked.is_measured else None

    def concluded(self, failure: str | None) -> Fit:
        """Find the errors, with the model's own sampling error in them, and warn of any doubt."""
        is_held = self._onto_bounds()
        objective, layout, best = self.objective, self.objective.layout, self.best
        noise, method_error = np.zeros((0, len(best.value))), None
        converged = not failure and self._is_settled()
        if objective.is_sampled:
            converged &= (checked := objective.checked(best.x)) is not None
            method_error = checked and self._method_error(checked)
            fresh = np.array([self._at(best.x, draw).value for draw in FRESH_DRAWS])
            noise = (fresh - fresh.mean(0)) / np.sqrt(len(fresh) - 1)
        inverse, undetermined = _inverted(best.slope)
        shifts = np.hstack([inverse, inverse @ noise.T])
        covariance = shifts @ shifts.T
        covariance[undetermined, :] = covariance[:, undetermined] = np.nan
        covariance[undetermined, undetermined] = np.inf
        errors = layout.numbers(np.sqrt(np.diagonal(covariance)))
        result = Fit(
            objective.params(best.x),
            jax.device_put(jax.tree.map(np.abs, errors)),
            jax.device_put(covariance),
            jax.device_put(np.array(self.losses)),
            converged,
            jax.device_put(best.value),
            method_error,
            jax.device_put(jax.tree.map(lambda leaf: leaf != 0, layout.numbers(1.0 * is_held))),
        )
        _warn_about(result, failure, layout.names(undetermined), float(np.sum(noise**2)))
        return result


def _lengths(jacobian: np.ndarray) -> Vector:
    lengths = np.linalg.norm(jacobian, axis=0)
    return np.where(lengths > 0, lengths, 1)


def _inverted(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse, and the places of the parameters that the data do not fix."""
    lengths = _lengths(jacobian)
    balanced = jacobian / lengths
    inverse = np.linalg.pinv(balanced, rtol=np.finfo(balanced.dtype).eps ** 0.5)
    return inverse / lengths[:, None], np.flatnonzero(np.diagonal(inverse @ balanced) < 0.999)


def _warn_about(result: Fit, failure: str | None, undetermined: str, noise: float) -> None:
    """`noise` is what the model's sampling error is expected to add to chi-squared."""
    if not result.converged:
        advice = failure or "Try another first guess."
        warn(
            f"fit has not converged, and returns the best parameters so far. {advice}",
            AccuracyWarning,
        )
    if undetermined:
        warn(
            f"The data do not determine {undetermined}, whose error is infinite. Fix a "
            "parameter, or fit to more kinds of data.",
            AccuracyWarning,
        )
    if held := _held(result.on_bound):
        warn(
            f"The fit rests on a bound of {held}, since the data favour a value beyond it. The "
            "errors are those that it would have with no bounds.",
            AccuracyWarning,
        )
    free, chi_squared = result.degrees_of_freedom, result.chi_squared
    if result.converged and free and chdtrc(free, max(chi_squared - 4 * noise, 0)) < _UNLIKELY:
        warn(
            f"Chi-squared is {chi_squared:.4g} for {free:,} degrees of freedom, so the errors mean "
            "little. The fit may be in a false minimum, or sigma may be too small.",
            AccuracyWarning,
        )
