"""Hamilton's equations as diffrax's terms."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .. import _checks as checks
from .._core import Form, Moving, Timed, Varied
from .._tracing import TracedFunction, separates

Terms: TypeAlias = PyTree[diffrax.AbstractTerm]


def as_pair(y: Moving | Varied) -> tuple[PyTree, PyTree]:
    """What a kick changes, and what a drift does. Work and time are one more such pair."""
    if isinstance(y, Varied):
        kicked, drifted = zip(as_pair(y.y), y.tangents, y.action, strict=True)
        return kicked, drifted
    return ((y.p, y.work), (y.q, y.t)) if isinstance(y, Timed) else (y.p, y.q)


def from_pair(model: Form, pair: tuple[PyTree, PyTree]) -> Form:
    if isinstance(model, Varied):
        points, tangents, action = zip(*pair, strict=True)
        return cast(
            Form, Varied(from_pair(model.y, points), type(model.tangents)(*tangents), action)
        )
    if not isinstance(model, Timed):
        return cast(Form, type(model)(*pair))
    (p, work), (q, t) = pair
    return cast(Form, model._replace(y=type(model.y)(p, q), t=t, work=work))


class _Half(diffrax.ODETerm):
    """Its rate has the shapes of the other half, which diffrax's own term does not allow."""

    def vf(self, t: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        return self.vector_field(t, y, args)  # type: ignore[arg-type]


def kick_and_drift(velocity: Callable[[Form], Form], model: Form) -> Terms:
    """(force of q, velocity of p). H separates, so the half that stands in is never read."""

    def rate(changed: int, t: ArrayLike, other: PyTree, args: None) -> PyTree:
        unread = jax.tree.map(jnp.zeros_like, as_pair(model)[changed])
        pair = (other, unread) if changed else (unread, other)
        return as_pair(velocity(from_pair(model, pair)))[changed]

    return tuple(_Half(partial(rate, changed)) for changed in range(2))


def require_separable(H: TracedFunction, solver: object) -> None:
    rule = "suit H, and this one needs H = T(p) + V(q, t) with T quadratic"
    checks.require(separates(H), "solver", rule, type(solver))
