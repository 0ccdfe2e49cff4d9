"""A user's function of parameters, whose estimators plan eagerly and then run as bare kernels."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .. import _checks as checks
from .._capture import compiled_once, without_gradient
from .._core import AccuracyWarning, AnyArray, TruncationWarning, activity, warn
from .._results import Estimate, Plan
from .._running import Evaluation, Health, Marks, evaluating, falls_short_of
from .bounds import Bounds, BoundsArgument
from .parameters import Layout, Numbers, Vector, flat, separated

Plans = list[Plan] | None
# A function's sampling error is measured on this many sets of fresh samples.
FRESH_DRAWS = range(1, 16)
# For up to this many numbers, forward mode compiles and runs faster than reverse mode.
_FEW_NUMBERS = 2
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Planning(NamedTuple):
    """The outcome of an eager evaluation."""

    value: PyTree[Array]
    evaluation: Evaluation
    warnings: list[warnings.WarningMessage]
    # It takes a weight for each of the value's real numbers to the derivatives in the marks.
    pullback: Callable[[Vector], Marks]


class Checked(NamedTuple):
    """A value on fresh samples, with what the Wigner method's error does to its real numbers.

    Attributes:
        is_late: which depend on a time past `valid_until`.
        error: the change in each that `method_error` would make.
        deviations: shares of that change's sampling error.
    """

    value: PyTree[Array]
    is_measured: bool
    valid_until: list[float]
    is_late: Bool[np.ndarray, " numbers"]
    error: Float[np.ndarray, " numbers"]
    deviations: Float[np.ndarray, "numbers groups"]

    def late_in_words(self, name: str) -> str:
        times = " or ".join(f"{t:g}" for t in sorted(set(self.valid_until)))
        return (
            f"At the best parameters the Wigner method was shown to hold only until t = {times}, "
            f"and the {name} reads a later time."
        )


class Linearised(NamedTuple):
    """Parameters as one real vector, with what one run of the kernel tells of them."""

    x: Vector
    value: np.ndarray
    slope: np.ndarray
    health: list[Health]
    plans: Plans

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value).all() and np.isfinite(self.slope).all())


def without_jit(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Take off a jit around the whole function, which would hide its estimators."""
    is_jitted = isinstance(function, jax.stages.Wrapped)
    return getattr(function, "__wrapped__", function) if is_jitted else function


class Objective:
    """Keeps the plans of the estimators that a function calls, and renews them when they must be.

    Attributes:
        start: the numbers among the first parameters, as one real vector.
        layout: their places in it.
        bounds: outside which the function is never evaluated.
        plans: None for a function that cannot be traced, whose calls then plan for themselves.
        is_sampled: whether the function has samples that can be drawn afresh.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[PyTree], PyTree],
        params: PyTree,
        bounds: BoundsArgument,
    ) -> None:
        checks.require(callable(function), name, "be a function of the parameters", function)
        self.name, self.function = name, without_jit(function)
        numbers, self._others = separated(params)
        self.bounds = Bounds.of(bounds, params, numbers := jax.device_get(numbers))
        self.layout, self.start = Layout(numbers, self.bounds.reach), flat(numbers)
        first = self._planned(self.start)
        self.first_value, self.is_sampled = first.value, first.evaluation.drew
        self.plans: Plans = first.evaluation.plans
        self._health = first.evaluation.health
        if first.evaluation.is_hidden:
            warn(
                f"{name} calls an estimator inside a jit or a loop of JAX's. That call plans at "
                "every step, which is slow, and cannot be checked on fresh samples. Take the jit "
                "off, or loop in Python.",
                UserWarning,
            )

    def params(self, x: Vector) -> PyTree:
        return eqx.combine(jax.device_put(self.layout.numbers(x)), self._others)

    def linearised(self, summed_up: Callable[[PyTree], AnyArray]) -> Callable[..., Linearised]:
        """Compile `summed_up(function(params))` and its Jacobian, as a function of (x, draw)."""

        def twice(x: Vector, plans: Plans, draw: ArrayLike) -> tuple[AnyArray, PyTree]:
            values, health = self.on_plans(self.layout.numbers(x), plans, draw)
            return (own := summed_up(values)), (own, health)

        outputs = np.size(summed_up(self.first_value))
        modes = [jax.jacfwd] * (len(self.start) <= max(outputs, _FEW_NUMBERS)) + [jax.jacrev]
        eager = jax.jacrev(twice, has_aux=True)
        programs = [compiled_once(mode(twice, has_aux=True)) for mode in modes]

        def run(x: Vector, draw: int) -> PyTree:
            while programs and self.plans is not None:
                try:
                    return programs[0](x, self.plans, np.uint32(draw))
                except _NEEDS_VALUES:
                    self.plans, self._health = None, []
                except TypeError as error:
                    if "custom_vjp" not in str(error) or len(programs) == 1:
                        raise
                    del programs[0]  # Such a function has no forward mode.
            return eager(x, None, draw)

        def call(x: Vector, draw: int = 0) -> Linearised:
            x = self.bounds.clipped(np.asarray(x))
            slope, (value, health) = jax.device_get(run(x, draw))
            return Linearised(x, value, slope, health, self.plans)

        return call

    def on_plans(
        self, numbers: Numbers, plans: Plans, draw: ArrayLike = 0
    ) -> tuple[PyTree[Array], list[Health]]:
        """Evaluate the function on these plans. It can be traced and differentiated."""
        with evaluating(evaluation := Evaluation(plans, draw)):
            return self._called(numbers), evaluation.health

    def has_worsened(self, point: Linearised) -> bool:
        """Whether a run's energy drifts far more than when it was last planned."""
        return any(map(Health.is_worse_than, point.health, self._health))

    def replan(self, point: Linearised) -> bool:
        """Plan for these parameters, and return whether they have outgrown the plans in use.

        Otherwise those stay, since other steps or points would change the function a little.
        """
        if not self.plans:
            return False
        new, health = self._planned(point.x).evaluation, point.health
        outgrown = any(map(Health.is_worse_than, health, new.health))
        outgrown |= any(map(falls_short_of, self.plans, new.plans or []))
        self.plans, self._health = (new.plans, new.health) if outgrown else (self.plans, health)
        return outgrown

    def why_not_finite(self, point: Linearised, slope_name: str) -> tuple[str, str]:
        """Say what is not finite, and give the cause, from an eager call if that knows it."""
        what, hint = "value", f"Keep the parameters to where the {self.name} is defined."
        if np.isfinite(point.value).all():
            names = self.layout.names(~np.isfinite(np.atleast_2d(point.slope)).all(0))
            what = f"{slope_name} in {names}"
            hint = "Look for a root or a norm of 0, or for a NaN in one branch of a jnp.where."
        try:
            found = self._planned(point.x).warnings
        except ValueError as error:
            return what, str(error)
        causes = [str(each.message) for each in found if each.category is AccuracyWarning]
        return what, " ".join(causes) or hint

    def checked(self, x: Vector) -> Checked | None:
        """Evaluate eagerly on fresh samples, and pass on the warnings. None if that is refused."""
        try:
            planning = self._planned(x, FRESH_DRAWS[0])
        except ValueError as error:
            warn(f"{self.name} is refused at the best parameters. {error}", AccuracyWarning)
            return None
        distinct = dict.fromkeys((str(each.message), each.category) for each in planning.warnings)
        for message, category in distinct:
            if category is not TruncationWarning:  # The caller knows whether it matters.
                warn(message, category)
        size = len(flat(planning.value))
        slopes: Any = Marks(*(np.zeros((*zero.shape, size)) for zero in Marks.zeros()))
        if is_measured := planning.evaluation.is_measured:
            slopes = jax.device_get(jax.jacrev(planning.pullback)(jnp.zeros(size)))
        times = planning.evaluation.valid_until
        return Checked(
            planning.value, is_measured, times, slopes.late != 0, slopes.error, slopes.noise.T
        )

    def _planned(self, x: Vector, draw: int = 0) -> Planning:
        """Evaluate eagerly, but with derivatives attached, which the planning must resolve too."""
        found = []

        def evaluate(numbers: Numbers, varied: Marks) -> Vector | None:
            with evaluating(evaluation := Evaluation([], draw, varied, checks=draw > 0)):
                found.append((without_gradient(value := self._called(numbers)), evaluation))
            return flat(value) if evaluation.is_measured else None

        with warnings.catch_warnings(record=True) as caught, activity("planning"):
            warnings.simplefilter("always")
            numbers = jax.device_put(self.layout.numbers(x))
            pullback = jax.vjp(evaluate, numbers, Marks.zeros())[1]
        return Planning(*found[0], caught, lambda weights: pullback(weights)[1])

    def _called(self, numbers: Numbers) -> PyTree[Array]:
        result = self.function(eqx.combine(numbers, self._others))
        if isinstance(result, Estimate):
            raise TypeError(
                f"{self.name} must return numbers, but returned an Estimate. Take its value."
            )
        return result
