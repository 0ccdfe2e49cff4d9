"""What the estimators ask of a method."""

import abc

import equinox as eqx

from .._core import Description, PhaseFunction
from .._sampling import Sampler
from .plan import PlanChoice
from .problem import Problem
from .quantity import Quantity


class Method(eqx.Module):
    """Methods hold no leaves, so they pass through jit as they are."""

    @property
    def conserved(self) -> tuple[PhaseFunction, ...]:
        """The constants of the motion that it was given, beside H."""
        return getattr(self, "constants", ())

    def require_serves(self, quantity: Quantity, gradient: str) -> None:
        """Refuse, before any work, what this method cannot do."""

    @abc.abstractmethod
    def plan(self, problem: Problem, sampler: Sampler) -> PlanChoice: ...

    def describe(self) -> Description:
        """The options as plain data. The constants are described with the problem."""
        options = {name: value for name, value in vars(self).items() if name != "constants"}
        return {"name": type(self).__name__, **options}
