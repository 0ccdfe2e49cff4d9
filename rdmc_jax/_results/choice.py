"""What `Auto` chose for a call, and why."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._sampling import Sampler, Sobol, Spherical, sampler_named

# The sampler's label where it was left to `Auto`. It is the same whichever was picked, since
# labels are part of an estimate's pytree structure.
LEFT_OPEN = "Auto"


class Choice(NamedTuple):
    """What `Auto` chose. It holds numbers alone, so that it passes through jit and vmap.

    Attributes:
        exact: whether H is quadratic, and every direction was integrated.
        ranked: how many directions the frame ranked, for the best Sobol coordinates.
        gain: Sobol's variance over the spherical rule's in the pilot; 0 if there was none.
        spherical: whether the pilot picked the spherical rule.
        mixture: whether an overlap was sampled from the mixture.
        along_flow: whether an overlap was integrated along the flow.
        grade, order: which member of the solver's family took the steps, and its order. The order
            is 0 unless the step was left to `Auto`.
        tolerance: the drift beyond which a trajectory then took steps of its own.
    """

    exact: ArrayLike = False
    ranked: ArrayLike = 0
    gain: ArrayLike = 0.0
    spherical: ArrayLike = False
    mixture: ArrayLike = False
    along_flow: ArrayLike = False
    grade: ArrayLike = 0
    order: ArrayLike = 0
    tolerance: ArrayLike = 0.0

    def with_step(self, grade: ArrayLike, order: ArrayLike, tolerance: ArrayLike) -> "Choice":
        return self._replace(grade=grade, order=order, tolerance=tolerance)

    def plain(self) -> "Choice":
        """The same choice, in Python's numbers."""
        values: list[Any] = [np.asarray(value).item() for value in self]
        return Choice(*values)

    def in_words(self, dims: int) -> list[str]:
        if self.exact:
            return ["the exact reduction, since H is quadratic"]
        gain = float(np.asarray(self.gain))
        if self.spherical:
            return [
                f"the spherical rule: a pilot found {gain:.3g} times less variance than Sobol's"
            ]
        lines = [
            f"points aligned with {self.ranked} of {dims} directions of the stability matrix"
            if self.ranked
            else "no frame, since none would pay or none exists"
        ]
        if gain:
            lines.append(f"Sobol points: in a pilot the spherical rule gained only {gain:.2g}")
        if self.mixture:
            lines.append("a mixture of the density and its square, since there are many modes")
        if self.along_flow:
            lines.append("exact integration along the flow, since the times are even and close")
        return lines


def sampler_used(label: str, choice: Choice | None) -> type[Sampler]:
    if label != LEFT_OPEN:
        return sampler_named(label)
    return Spherical if choice is not None and np.any(choice.spherical) else Sobol


def shared_choice(choices: Sequence[Choice | None]) -> Choice | None:
    """Return the choice of the first of several runs, if all took the same route."""
    routes = {choice and choice._replace(gain=0.0).with_step(0, 0, 0.0) for choice in choices}
    return choices[0] if len(routes) == 1 else None
