"""The rates of change of all that a solver steps."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from .._core import Form, Halves, Lanes, Moving, Rows, Varied, untimed, with_points
from .._tracing import TracedFunction, fields, separates, values

_Points = TypeVar("_Points", bound=Halves | Rows)


def rates(H: TracedFunction, state: Form) -> Form:
    """Hamilton's equations; with the variational ones and the Lagrangian, for a `Varied`."""
    if not isinstance(state, Varied):
        return cast(Form, fields(H, state))
    velocity, tangents = pushed(partial(fields, H), state.y, state.tangents)
    return cast(Form, Varied(velocity, tangents, _lagrangian(H, state.y, velocity)))


def _lagrangian(H: TracedFunction, y: Moving, velocity: Moving) -> tuple[Lanes, Lanes]:
    """If H separates, the first part reads only q and t, and the second only p."""

    def times_p(vector: Moving) -> Lanes:
        if not isinstance(y.p, tuple):
            return jnp.sum(jnp.multiply(y.p, jnp.asarray(vector.q)), 0)
        first, *rest = (p * each for p, each in zip(y.p, vector.q, strict=True))
        return sum(rest, first)

    if not separates(H):
        return -values(H, y), times_p(velocity)
    at_rest = with_points(y, untimed(y)._replace(p=jax.tree.map(jnp.zeros_like, y.p)))
    return -values(H, at_rest), (times_p(velocity) - times_p(fields(H, at_rest))) / 2


def pushed(function: Callable[[Form], Form], y: Form, tangents: _Points) -> tuple[Form, _Points]:
    def of_points(points: _Points) -> tuple[_Points, Form]:
        result = function(with_points(y, points))
        return untimed(result), result

    def along(tangent: _Points) -> tuple[Form, _Points]:
        _, image, result = jax.jvp(of_points, (untimed(y),), (tangent,), has_aux=True)
        return result, image

    return jax.vmap(along, out_axes=(None, 0))(tangents)
