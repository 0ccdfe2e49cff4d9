"""The choices made from a survey: what to sample, and how to treat the rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core import Times
from .._tracing import compiled, known
from .survey import CONTRACTING, FLOW, GRADIENT, Survey


class Layout(NamedTuple):
    """Flags for the survey's columns. They are traced under jit, unless a `Frame` fixes them."""

    sampled: Bool[Any, " n"]
    # Integrated, and moving linearly: its image is the same for every trajectory.
    straight: Bool[Any, " n"]
    # The constants whose flows are integrated along.
    flowing: Bool[Any, " constants"]
    # Something integrated neither contracts nor follows a flow, so a transport needs its tangent.
    needs_tangents: Bool[Any, ""]
    # The last constant's gradient is integrated too, and transport is a sum over recurrences.
    recurrent: Bool[Any, ""]
    stationary: Bool[Any, ""]

    def fixed(self) -> "Layout":
        """As NumPy arrays if the values are known, so that shapes and code can follow them."""
        flags = [known(flag) for flag in self]
        return self if any(flag is None for flag in flags) else Layout(*flags)

    @property
    def sampled_dims(self) -> int | None:
        """The number of sampled directions, if it is known."""
        return int(self.sampled.sum()) if isinstance(self.sampled, np.ndarray) else None


class Wishes(NamedTuple):
    """What the method and the quantity ask of the layout. All are known before tracing."""

    # Linear directions may be integrated only if the integral over them is then exact enough.
    linear_tol: float | None
    integrate_constants: bool
    sampled_dims: int | None
    paper_frame: bool


@compiled("wishes")
def choose_layout(survey: Survey, ts: Times, wishes: Wishes) -> Layout:
    roles, size = survey.roles, len(survey.roles)
    # What contracts forward in time expands backward, and the survey went only one way.
    two_sided = (jnp.min(ts) < 0) & (jnp.max(ts) > 0)
    contracted = survey.contracted & ~two_sided
    linear: Array = jnp.zeros(size, bool)
    if wishes.linear_tol is not None:
        linear = (survey.nonlinearity <= wishes.linear_tol) & ~two_sided
    all_linear = linear.all()

    sampled = roles <= GRADIENT
    recurrent = jnp.array(wishes.integrate_constants) & survey.active.any() & ~all_linear
    recurrent &= ~survey.stationary & survey.usable
    last_gradient = (roles == GRADIENT) & (jnp.roll(roles, -1) != GRADIENT)
    sampled &= ~(recurrent & last_gradient)
    if not wishes.paper_frame:
        # Around a stationary state no direction is singled out as the angle of another.
        sampled |= (survey.stationary | two_sided) & (roles == CONTRACTING) & ~contracted
    sampled &= ~linear
    if wishes.sampled_dims is not None:
        priority = jnp.where(roles == GRADIENT, -1, jnp.where(roles == FLOW, size, roles))
        sampled = jnp.argsort(jnp.argsort(priority, stable=True)) < wishes.sampled_dims
    sampled |= ~survey.usable

    along_flows = ~(sampled & (roles == FLOW)).any() & ~all_linear
    others = ~sampled & ~(along_flows & (roles == FLOW))
    return Layout(
        sampled=sampled,
        straight=others & (linear | (roles < FLOW)),
        flowing=survey.active & along_flows,
        needs_tangents=(others & ~contracted).any() | survey.stationary,
        recurrent=recurrent,
        stationary=survey.stationary,
    )
