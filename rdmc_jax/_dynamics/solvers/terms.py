"""Hamilton's equations as diffrax's terms."""

from collections.abc import Callable
from typing import TypeAlias

import diffrax
from jaxtyping import PyTree

from ... import _checks as checks
from ..._core import Form
from ..._tracing import TracedFunction, separates

Terms: TypeAlias = PyTree[diffrax.AbstractTerm]


def kick_and_drift(velocity: Callable[[Form], Form], form: type[Form]) -> Terms:
    """(force of q, velocity of p). H separates, so the half that is passed twice is never read."""
    return (
        diffrax.ODETerm(lambda t, q, args: velocity(form(q, q)).p),
        diffrax.ODETerm(lambda t, p, args: velocity(form(p, p)).q),
    )


def require_separable(H: TracedFunction, solver: object) -> None:
    rule = "suit H, and this one needs H = T(p) + V(q) with T quadratic"
    checks.require(separates(H), "solver", rule, type(solver))
