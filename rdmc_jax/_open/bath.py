"""What the jump operators do to a trajectory."""

from typing import NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Float

from .._core import Halves, Scalar, Stacked, untimed, with_points
from .._tracing import TracedFunction, at_each


class Parts(NamedTuple):
    """Of each jump operator's symbol; or of the two noises that go with it."""

    real: Float[Array, "*leading jumps"]
    imag: Float[Array, "*leading jumps"]


def symbols(jumps: TracedFunction, y: Stacked) -> Parts:
    return at_each(lambda held, p, q: held(p, q), jumps, y)


def bath_move(
    jumps: TracedFunction, hbar: Scalar, y: Stacked, duration: ArrayLike, increments: Parts
) -> Halves:
    """The drift over `duration` and the push of these Wiener increments, by one pullback."""
    L, pull = jax.vjp(lambda points: symbols(jumps, with_points(y, points)), untimed(y))
    (by,) = pull(Parts(L.imag * duration + increments.real, increments.imag - L.real * duration))
    return Halves(-hbar * by.q, hbar * by.p)
