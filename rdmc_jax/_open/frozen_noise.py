"""The default solver for jumps of any form."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import Halves, Scalar, Timed, untimed
from .._solvers import add_scaled
from .._tracing import fields
from .bath import Parts, bath_move
from .damping import root
from .noise import Normals
from .solver import NoisySolver, runge_kutta
from .system import OpenSystem

# Each half's increment, from the two normals: variances of 3/4, and a covariance of -1/4.
_OWN, _OTHER = (np.sqrt(0.5) + 1) / 2, (np.sqrt(0.5) - 1) / 2


class FrozenNoise(NoisySolver):
    """Two Runge-Kutta steps of half the length, each with its noise held constant.

    Their increments add up to the step's, and are so correlated that the weak order is 2 whether or
    not the noises commute (Ninomiya and Ninomiya, Finance Stoch. 13, 415, 2009). A field's own
    split steps go on either side, for half the time each.
    """

    @property
    def convergence_order(self) -> int:
        return 2

    def noisy_step(self, H: OpenSystem, y: Timed, h: Array, normals: Normals) -> Timed:
        def move(t: Array, push: Parts, share: Scalar, points: Halves) -> Halves:
            there = y._replace(y=points, t=t + share * h / 2)
            moved = bath_move(H.jumps, H.hbar, there, h / 2, push)
            return moved if self.closed else add_scaled(moved, h / 2, fields(H.closed, there).y)

        def half(points: Halves, row: tuple[Scalar, Parts]) -> tuple[Halves, None]:
            return runge_kutta(partial(move, y.t + row[0] * h, row[1]), points), None

        def closed_half(points: Halves, t: Array) -> Halves:
            if self.closed is None:
                return points
            return untimed(self.closed.step(H, y._replace(y=points, t=t), h / 2))

        pushes = Parts(
            *(
                root(h) * (_OWN * part + _OTHER * part[::-1])
                for part in (normals.real, normals.imag)
            )
        )
        points = lax.scan(half, closed_half(untimed(y), y.t), (jnp.array([0, 0.5]), pushes))[0]
        return y._replace(y=closed_half(points, y.t + h / 2), t=y.t + h)
