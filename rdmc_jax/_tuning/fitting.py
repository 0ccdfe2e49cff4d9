"""Fits a model to data by least squares, and gives the parameters' errors."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from optimistix import (
    AbstractDescent,
    AbstractSearch,
    ClassicalTrustRegion,
    DampedNewtonDescent,
    FunctionInfo,
)
from scipy.special import chdtrc

from .. import _checks as checks
from .._core import AccuracyWarning, Flag, Progress, Scalar, activity, warn
from .._tracing import compiled
from .objective import FRESH_DRAWS, Linearised, Objective
from .parameters import Vector, described, flat

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Residuals = Float[np.ndarray, " data"]
_Jacobian = Float[np.ndarray, "data parameters"]
# A trust region's radius and state, or None before the first step.
_Region = tuple[Scalar, PyTree] | None
_MOST_TRIALS = 200
# A fit has converged if its next step would be under the first share of a standard error. It stops
# at the second, or when its steps have shrunk to that.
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
        residuals: (model - data) / sigma, as real numbers in the same order.
    """

    params: PyTree
    stderr: PyTree[Array]
    covariance: Float[Array, "parameters parameters"]
    losses: Float[Array, " steps"]
    converged: bool
    residuals: Float[Array, " data"]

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
        return "\n  ".join(lines + described(self.params, self.stderr))


def _measurements(shapes: PyTree[Array], data: PyTree, sigma: PyTree) -> tuple[PyTree, PyTree]:
    """Check the data and their errors, and give both the form of what the model returns."""
    values, tree = jax.tree.leaves(shapes), cast(PyTree, jax.tree.structure(shapes))
    try:
        arrays = tree.flatten_up_to(data)
    except (TypeError, ValueError) as error:
        raise ValueError(f"data must have the form of the model's result, {tree}.") from error
    try:
        errors = tree.flatten_up_to(sigma)
    except (TypeError, ValueError):
        errors = [sigma] * len(arrays)

    def checked(value: Array, array: ArrayLike, error: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        own = checks.finite_array("data", array, complex if np.iscomplexobj(value) else float)
        shape, width = np.shape(value), np.asarray(checks.finite_array("sigma", error))
        checks.require(own.shape == shape, "data", f"have the model's shape {shape}", own.shape)
        checks.require((width > 0).all(), "sigma", "be positive", width)
        try:
            return np.asarray(own), np.broadcast_to(width, shape) * (
                1 + 1j if own.dtype.kind == "c" else 1
            )
        except ValueError:
            raise ValueError(
                f"sigma must broadcast to the data's shape {shape}, but got {width.shape}."
            ) from None

    pairs = list(map(checked, values, arrays, errors))
    return tree.unflatten(each for each, _ in pairs), tree.unflatten(each for _, each in pairs)


def fit(
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    data: PyTree,
    sigma: PyTree,
    *,
    progress: bool | None = None,
) -> Fit:
    """Fit `model(params)` to `data` by least squares, with Levenberg and Marquardt's method.

    The model may call any estimators, which are planned as in `minimize`. The parameters' errors
    come from `sigma`, taken as it is given, and from the model's own sampling error.

    It warns if the fit has not converged, if the data leave a parameter undetermined, or if
    chi-squared is far too large for `sigma`. The minimum that it finds is a local one.

    Args:
        model: a pure function that returns an array, or a pytree of them.
        params: the first guess, as any pytree. Its numbers may be complex.
        data: the measurements, in the form of the model's result.
        sigma: their independent standard errors, as one number or in the same form. For complex
            data it is the error of each of the two parts.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.

    Returns:
        A `Fit`, which has the parameters with their errors and covariance.

    Example:
        >>> line = rd.fit(lambda slope: slope * jnp.arange(3), 1.0, [0.0, 2.0, 4.0], sigma=0.1)
        >>> print(f"{line.params:.2f} +- {line.stderr:.3f}")
        2.00 +- 0.045
    """
    with activity("compiling and fitting", quiet=progress is False):
        fitting = _Fitting(model, params, data, sigma)
        with Progress(progress, _MOST_TRIALS, "trials") as bar:
            failure = fitting.run(bar)
        return fitting.concluded(failure)


def _chi_squared(point: Linearised) -> float:
    return float(point.value @ point.value) if point.is_finite else np.inf


def _distance(point: Linearised) -> float:
    """How far off the minimum seems to be, in standard errors."""
    return float(np.linalg.norm(point.slope @ (_inverted(point.slope)[0] @ point.value)))


class _Fitting:
    """Drives optimistix's parts from outside, so that the model is compiled only once."""

    def __init__(
        self, model: Callable[[PyTree], PyTree], params: PyTree, data: PyTree, sigma: PyTree
    ) -> None:
        self.objective = objective = Objective("model", model, params)
        self._data, self._sigma = map(flat, _measurements(objective.first_value, data, sigma))
        count, unknowns = len(self._data), len(objective.start)
        rule = f"hold at least as many numbers as the {unknowns} parameters"
        checks.require(count >= unknowns, "data", rule, count)
        self._kernel = objective.linearised(flat)
        self.best = self._at(objective.start)
        if not self.best.is_finite:
            raise ValueError(f"At the first guess, {self._why_not_finite(self.best)}")
        self.losses = [_chi_squared(self.best)]

    def _at(self, x: Vector, draw: int = 0) -> Linearised:
        """The residuals and their Jacobian. The kernel holds no data, so it serves other fits."""
        point, sigma = self._kernel(x, draw), self._sigma
        residuals = (point.value - self._data) / sigma
        return point._replace(value=residuals, slope=point.slope / sigma[:, None])

    def run(self, bar: Progress) -> str | None:
        """Take steps until they gain no more. Return what stopped them, if anything else did."""
        objective, region, lengths, wall = self.objective, None, 0.0, None
        for number in range(_MOST_TRIALS):
            best = tried = self.best
            # This is Moré's scaling, but a parameter that hardly matters moves by its own size.
            lengths = np.maximum(lengths, np.linalg.norm(best.slope, axis=0))
            units = 1 / np.maximum(lengths, 1 / objective.layout.units_at(best.x)[0])
            here = best.value, best.slope * units
            move = np.asarray(_damped_step(here, region))
            if not (is_last := not min(_distance(best), np.linalg.norm(move)) > _EXACT):
                tried = self._at(best.x + units * move)
                wall = wall if tried.is_finite else tried
                there = np.where(tried.is_finite, tried.value, np.inf)
                is_better, region = _judged(here, move, there, region)
                if not is_better:
                    continue
            try:
                if (is_last or objective.has_worsened(tried)) and objective.replan(tried):
                    tried, region = self._at(tried.x), None
                elif is_last:
                    break
            except ValueError as error:
                return f"The parameters that it reached were refused. {error}"
            if not tried.is_finite:
                return f"On its way, {self._why_not_finite(tried)}"
            self.best = tried
            self.losses.append(_chi_squared(tried))
            bar.reach(number, f"chi-squared {self.losses[-1]:.4g}")
        if wall is None or _distance(self.best) <= _SETTLED:
            return None
        return f"On its way, {self._why_not_finite(wall)}"

    def _why_not_finite(self, point: Linearised) -> str:
        what, cause = self.objective.why_not_finite(point, "derivative")
        return f"the model's {what} is not finite. {cause}"

    def concluded(self, failure: str | None) -> Fit:
        """Find the errors, with the model's own sampling error in them, and warn of any doubt."""
        objective, layout, best = self.objective, self.objective.layout, self.best
        noise = np.zeros((0, len(best.value)))
        converged = not failure and _distance(best) <= _SETTLED
        if objective.is_sampled:
            converged &= objective.checked(best.x) is not None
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
        )
        _warn_about(result, failure, layout.names(undetermined), float(np.sum(noise**2)))
        return result


def _info(here: tuple[_Residuals, _Jacobian]) -> FunctionInfo:
    return FunctionInfo.ResidualJac(here[0], lineax.MatrixLinearOperator(here[1]))


@compiled()
def _damped_step(here: tuple[_Residuals, _Jacobian], region: _Region) -> Vector:
    descent: AbstractDescent = DampedNewtonDescent(lineax.QR())
    info, origin = _info(here), 0 * here[1][0]
    radius = jnp.ones(()) if region is None else region[0]
    return descent.step(radius, descent.query(origin, info, descent.init(origin, info)))[0]


@compiled()
def _judged(
    here: tuple[_Residuals, _Jacobian], move: Vector, there: _Residuals, region: _Region
) -> tuple[Flag, _Region]:
    """Whether to accept a move, and the new trust region."""
    search: AbstractSearch = ClassicalTrustRegion()
    info, origin = _info(here), 0 * move
    state = search.init(origin, info) if region is None else region[1]
    radius, accept, _, state = search.step(
        jnp.array(False), origin, move, info, FunctionInfo.Residual(there), state
    )
    return accept, (radius, state)


def _inverted(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse, and the places of the parameters that the data do not fix."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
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
    free, chi_squared = result.degrees_of_freedom, result.chi_squared
    if result.converged and free and chdtrc(free, max(chi_squared - 4 * noise, 0)) < _UNLIKELY:
        warn(
            f"Chi-squared is {chi_squared:.4g} for {free:,} degrees of freedom, so the errors mean "
            "little. The fit may be in a false minimum, or sigma may be too small.",
            AccuracyWarning,
        )
