"""Trajectories with their action, and with the root of a determinant of their tangents.

D complex tangents (P, Q) are the shape of a Gaussian that the linearised flow carries along. Herman
and Kluk's prefactor is the root of det(b Q + i P), which must be followed through every caustic. If
b is far from the motion's own scale, its phase leaps there. So the determinant that is followed is
that of

    Y = metric Q + i P

with a real, diagonal metric that fits the motion. After each short stretch the tangents are divided
by Y, which is then near 1. They can therefore neither overflow nor lose their contracting part.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core import Batch, Coordinates, Half, Lanes, Matrices, Scalar, product, scaled, solved
from .flow import Extras

_ROUNDINGS = 32  # This many are allowed for each degree of freedom, in one step.


class Prefactor(Extras):
    """The part of the tangents' history that is kept once they have been divided by Y.

    The batch's tangents are the real parts of the D complex ones, and then the imaginary parts.
    Matrices have a row for each tangent, and a column for each coordinate.

    Attributes:
        root: of the determinant of all that the tangents have been divided by.
        combinations: of the complex tangents, whose real parts are any true ones that are wanted.
    """

    root: Complex[Array, " lanes"]
    combinations: Matrices | None
    metric: Float[Array, "D lanes"]

    def attached(self, moved: Batch) -> Batch:
        """Divide the tangents by Y. A lane whose Y is far from 1 becomes NaN, and so adapts."""
        P, Q = shape_of(moved)
        Y = scaled(Q, self.metric) + lax.complex(-P.imag, P.real)
        Q, root = solved(Y, Q)
        iP = jnp.eye(len(Y))[..., None] - scaled(Q, self.metric)
        combinations = None if self.combinations is None else product(self.combinations, Y)
        action = action_of(moved)
        return moved._replace(
            y=moved.y._replace(p=moved.y.p + lax.stop_gradient(0 * root.real)),
            tangents=Coordinates(_as_real(lax.complex(iP.imag, -iP.real)), _as_real(Q)),
            action=(action, jnp.zeros_like(action)),
            extras=Prefactor(self.root * root, combinations, self.metric),
        )

    def tangent_error(self, coarse: Batch, fine: Batch) -> Lanes:
        """The error in the root and in the shape, which the metric scales to about 1.

        No entry can be judged against its own size, since the division by Y leaves some at 0.
        """
        scale = jnp.sqrt(self.metric[:, None] * self.metric)
        in_shape = jnp.max(scale * jnp.abs(shape_of(coarse).q - shape_of(fine).q), (0, 1))
        limits, size = jnp.finfo(scale.dtype), jnp.abs(self.root)
        gap = jnp.abs(coarse.extras.root - fine.extras.root)
        # Long chaos may overflow the root, which no shorter step would mend.
        in_root = jnp.where(size < limits.max**0.5, gap / size, 0)
        return jnp.maximum(in_shape, in_root) - _ROUNDINGS * len(scale) * limits.eps


def with_prefactor(
    batch: Batch, shape: Coordinates, metric: Half, combinations: Matrices | None
) -> Batch:
    """Give a batch its tangents, its action and its prefactor at the start.

    `shape` is complex, with metric Q + i P = 1. It and `combinations` have a single lane. Advance
    the batch only by stretches within which no mode turns by a right angle.
    """
    zero = jnp.zeros(1)
    prefactor = Prefactor(zero + 1 + 0j, combinations, metric[:, None])
    tangents, action, extras = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, batch.lanes, -1),
        (Coordinates(*map(_as_real, shape)), (zero, zero), prefactor),
    )
    return batch._replace(tangents=tangents, action=action, extras=extras)


def shape_of(batch: Batch) -> Coordinates:
    """The complex tangents."""
    return Coordinates(
        *(lax.complex(*jnp.split(half, 2)) for half in cast(Coordinates, batch.tangents))
    )


def action_of(batch: Batch) -> Lanes:
    assert batch.action is not None
    return batch.action[0] + batch.action[1]


def _as_real(matrix: Matrices) -> Float[Array, "n D lanes"]:
    """Stack the two parts by selection, since XLA does not vectorise a fused concatenation."""
    is_real = (jnp.arange(2) == 0)[:, None, None, None]
    return jnp.where(is_real, matrix.real, matrix.imag).reshape(-1, *matrix.shape[1:])


class Turning(NamedTuple):
    """How the linearised motion turns.

    Attributes:
        metric: the scale of each p_i over q_i that makes it nearest to a rotation.
        stretch: the time in which it turns or stretches by about a radian at most, at that scale.
        rounding: what the rounding of the action does to the phase, in radians.
    """

    metric: Half
    stretch: Scalar
    rounding: Scalar
