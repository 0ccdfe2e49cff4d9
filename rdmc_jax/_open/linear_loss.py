"""The default solver for linear loss and gain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core import Flag, Form, Halves, Scalar, Timed
from .._solvers import SplitHamiltonian
from .._tracing import TracedFunction, fields, in_form_of, rows_if_faster
from .noise import Normals
from .solver import NoisySolver, runge_kutta
from .system import OpenSystem


class LinearLoss(NoisySolver):
    """A kick of noise, the damped motion, and another kick. With H = 0 it is exact at any step.

    The damped motion is a splitting's step between two half decays, where H has a splitting. For
    any other H it is Lawson's: a Runge-Kutta step in coordinates that decay with the loss.
    """

    @property
    def convergence_order(self) -> int:
        return 2

    def rows(self, H: OpenSystem) -> int:
        return H.dof

    def fastest_form(self, H: TracedFunction, y: Form) -> Form:
        return y if self.splits_a_field else rows_if_faster(H, y)

    def noisy_step(self, H: OpenSystem, y: Timed, h: Array, normals: Normals) -> Timed:
        assert H.damping is not None
        damping, sizes = H.damping, in_form_of(y.y, H.damping.kicks(h))

        def kicked(points: PyTree, normals: Array) -> PyTree:
            kicks = in_form_of(points, Halves(normals.imag, normals.real))
            return jax.tree.map(lambda x, size, kick: x + size * kick, points, sizes, kicks)

        def decayed(points: PyTree, duration: Array) -> PyTree:
            return jax.tree.map(jnp.multiply, points, in_form_of(points, damping.decay(duration)))

        def move(share: Scalar, points: PyTree) -> PyTree:
            since = (share - 0.5) * h
            there = y._replace(y=decayed(points, since), t=y.t + share * h)
            slope = decayed(fields(H.closed, there).y, -since)
            return jax.tree.map(lambda rate: h * rate, slope)

        points = decayed(kicked(y.y, normals[0]), h / 2)
        if self.closed is None:
            points = runge_kutta(move, points)
        else:
            points = self.closed.step(H, y._replace(y=points), h).y
        return y._replace(y=kicked(decayed(points, h / 2), normals[1]), t=y.t + h)

    def aligned(self, H: OpenSystem, h: Array, normals: Normals, is_late: Flag) -> Normals:
        """A field's fast modes turn far within a step. The two inner kicks turn with them."""
        if not (self.splits_a_field and isinstance(H.closed, SplitHamiltonian)):
            return normals
        inner = jnp.where(is_late, normals[0], normals[1])
        linear = jax.lax.stop_gradient(H.closed).term().linear
        p, q = linear(Halves(inner.imag, inner.real), jnp.where(is_late, -h, h))
        return normals.at[1 - is_late].set(jax.lax.complex(q, p))
