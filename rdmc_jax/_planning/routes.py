"""What a method hands over to be run."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from .._capture import possibly, surely
from .._core import AnyArray, Condition, Table
from .._kernel import Ensemble, Sampler
from .._results import Choice

_Result = TypeVar("_Result")


class ClosedForm(NamedTuple):
    """A curve that needs no sampling, and its share of the estimate at each time."""

    curve: Float[AnyArray, " times"]
    share: Float[AnyArray, " times"]


class Plan(NamedTuple):
    """The estimate blends an ensemble's mean with a closed form. Either may be absent."""

    ensemble: Ensemble | None
    sampled_dims: int | Int[AnyArray, ""]
    closed_form: ClosedForm | None = None


class Route(NamedTuple):
    """A way to build a plan, and whether the problem calls for it."""

    applies: Condition
    build: Callable[[], Plan]


class PlanChoice(NamedTuple):
    """The first route that applies is taken. Only under a trace is there more than one."""

    routes: list[Route]
    # False where an eager call would have raised an error.
    valid: Condition = True
    # The unbiased ensemble that a biased one is checked against.
    control: Callable[[Sampler], Ensemble] | None = None
    # A method that picks among unbiased ways says here which it took.
    chosen: Choice | None = None
    # A bound on the error that the step leaves in the mean, where that was measured.
    step_error: Table | None = None

    @classmethod
    def only(cls, ensemble: Ensemble, valid: Condition = True) -> "PlanChoice":
        return cls([Route(True, lambda: Plan(ensemble, ensemble.starts.sampled_dims))], valid)

    def taken(self, function: Callable[[Plan], _Result]) -> _Result:
        """Apply a function to the plan of the first route that applies."""
        branches = [lambda route=route: function(route.build()) for route in self.routes]
        if len(branches) == 1:
            return branches[0]()
        return lax.switch(jnp.argmax(jnp.array([each.applies for each in self.routes])), branches)


def open_routes(routes: Iterable[Route]) -> list[Route]:
    """Keep the routes that are not ruled out, up to the first that is known to apply."""
    remaining = []
    for route in routes:
        if possibly(route.applies):
            remaining.append(route)
        if surely(route.applies):
            break
    return remaining
