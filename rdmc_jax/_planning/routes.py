"""What a method hands over to be run."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from .._capture import possibly, surely
from .._core import AnyArray, Condition
from .._kernel import Ensemble, Sampler
from .._results import Flaws

_Result = TypeVar("_Result")


class ClosedForm(NamedTuple):
    """A curve that needs no sampling, and its share of the estimate at each time."""

    curve: Float[AnyArray, "times ..."]
    share: Float[AnyArray, " times"]


class Recipe(NamedTuple):
    """The estimate blends an ensemble's mean with a closed form. Either may be absent."""

    ensemble: Ensemble | None
    sampled_dims: int | Int[AnyArray, ""]
    closed_form: ClosedForm | None = None


class Route(NamedTuple):
    """A way to build a recipe, and whether the problem calls for it."""

    applies: Condition
    build: Callable[[], Recipe]


class Routes(NamedTuple):
    """The first route that applies is taken. Only `Reduced` under a trace has more than one."""

    each: list[Route]
    flaws: Flaws = 0
    # The unbiased ensemble that a biased one is checked against.
    control: Callable[[Sampler], Ensemble] | None = None

    @classmethod
    def only(cls, recipe: Recipe | Ensemble, flaws: Flaws = 0) -> "Routes":
        own = recipe if isinstance(recipe, Recipe) else Recipe(recipe, recipe.starts.sampled_dims)
        return cls([Route(True, lambda: own)], flaws)

    @property
    def first(self) -> Recipe:
        return self.each[0].build()

    def built(self) -> "Routes":
        """Build a lone route now, so that several uses share the work."""
        return self if len(self.each) > 1 else self._replace(each=self.only(self.first).each)

    def taken(self, function: Callable[[Recipe], _Result]) -> _Result:
        """Apply a function to the recipe of the first route that applies."""
        branches = [lambda route=route: function(route.build()) for route in self.each]
        if len(branches) == 1:
            return branches[0]()
        return lax.switch(jnp.argmax(jnp.array([route.applies for route in self.each])), branches)


def open_routes(routes: Iterable[Route]) -> list[Route]:
    """Keep the routes that are not ruled out, up to the first that is known to apply."""
    remaining = []
    for route in routes:
        if possibly(route.applies):
            remaining.append(route)
        if surely(route.applies):
            break
    return remaining
