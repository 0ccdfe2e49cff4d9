"""A user's function of parameters, whose estimators plan eagerly and then run as bare kernels."""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .. import _checks as checks
from .._core import AccuracyWarning, Scalar, activity, warn
from .._results import Estimate
from .._running import CallPlan, Evaluation, Health, evaluating
from .._tracing import compiled_once, without_gradient
from .parameters import Layout, Numbers, separated

Plans = list[CallPlan] | None
# A function's sampling error is measured on this many sets of fresh samples.
FRESH_DRAWS = range(1, 9)
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Planning(NamedTuple):
    """The outcome of an eager evaluation."""

    value: PyTree[Array]
    evaluation: Evaluation
    warnings: list[warnings.WarningMessage]


class Objective:
    """Keeps the plans of the estimators that a function calls, and renews them when they must be.

    Attributes:
        start: the numbers among the first parameters.
        layout: their places in one real vector.
        plans: None for a function that cannot be traced, whose calls then plan for themselves.
        is_sampled: whether the function has samples that can be drawn afresh.
    """

    def __init__(self, name: str, function: Callable[[PyTree], PyTree], params: PyTree) -> None:
        checks.require(callable(function), name, "be a function of the parameters", function)
        if isinstance(function, jax.stages.Wrapped):  # A jit would hide the estimators.
            function = getattr(function, "__wrapped__", function)
        self.name, self.function = name, function
        self.start, self._others = separated(params)
        self.layout = Layout(self.start)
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

    def params(self, numbers: Numbers) -> PyTree:
        return eqx.combine(jax.tree.map(jnp.asarray, numbers), self._others)

    def replayed(
        self, numbers: Numbers, plans: Plans, draw: ArrayLike = 0
    ) -> tuple[PyTree[Array], list[Health]]:
        """Evaluate the function on kept plans. It can be traced and differentiated."""
        with evaluating(evaluation := Evaluation(plans, draw)):
            return self._called(numbers), evaluation.health

    def compiled(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Compile a function of (numbers, plans, draw), and call it with the current plans."""
        program = compiled_once(function)

        def call(numbers: Numbers, draw: int = 0) -> PyTree:
            if self.plans is not None:
                with contextlib.suppress(*_NEEDS_VALUES):
                    return program(numbers, self.plans, np.uint32(draw))
                self.plans, self._health = None, []
            return function(numbers, None, draw)

        return call

    def has_worsened(self, health: list[Health]) -> bool:
        """Whether a run's energy drifts far more than when it was last planned."""
        return any(map(Health.is_worse_than, health, self._health))

    def replan(self, numbers: Numbers, health: list[Health]) -> bool:
        """Plan for these parameters, and return whether they have outgrown the plans in use.

        Otherwise those stay, since other steps or points would change the function a little.
        """
        if not self.plans:
            return False
        new = self._planned(numbers).evaluation
        outgrown = any(map(Health.is_worse_than, health, new.health))
        outgrown |= any(map(CallPlan.falls_short_of, self.plans, new.plans or []))
        self.plans, self._health = (new.plans, new.health) if outgrown else (self.plans, health)
        return outgrown

    def complaints(self, numbers: Numbers) -> list[str]:
        """What an eager call refuses at these parameters, or warns of."""
        try:
            found = self._planned(numbers).warnings
        except ValueError as error:
            return [str(error)]
        return [str(each.message) for each in found if each.category is AccuracyWarning]

    def checked(self, numbers: Numbers) -> PyTree[Array] | None:
        """Evaluate eagerly on fresh samples, and pass on the warnings. None if that is refused."""
        try:
            planning = self._planned(numbers, FRESH_DRAWS[0])
        except ValueError as error:
            warn(f"{self.name} is refused at the best parameters. {error}", AccuracyWarning)
            return None
        for message, category in dict.fromkeys(
            (str(w.message), w.category) for w in planning.warnings
        ):
            warn(message, category)
        return planning.value

    def _planned(self, numbers: Numbers, draw: int = 0) -> Planning:
        """Evaluate eagerly, but with derivatives attached, which the planning must resolve too."""
        found = []

        def evaluate(numbers: Numbers, varied: Scalar) -> None:
            with evaluating(evaluation := Evaluation([], draw, varied, checks_bias=draw > 0)):
                found.append((without_gradient(self._called(numbers)), evaluation))

        with warnings.catch_warnings(record=True) as caught, activity("planning"):
            warnings.simplefilter("always")
            jax.vjp(evaluate, numbers, np.zeros((), jnp.result_type(float)))
        return Planning(*found[0], caught)

    def _called(self, numbers: Numbers) -> PyTree[Array]:
        result = self.function(self.params(numbers))
        if isinstance(result, Estimate):
            raise TypeError(
                f"{self.name} must return numbers, but returned an Estimate. Take its value."
            )
        return result
