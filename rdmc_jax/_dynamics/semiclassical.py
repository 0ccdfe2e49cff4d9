"""Trajectories with their action, and with the root of a determinant of their tangents.

D complex tangents (P, Q) are the shape of a Gaussian that the linearised flow carries along. Herman
and Kluk's prefactor is the root of det(b Q + i P), which must be followed through every caustic. If
b is far from the motion's own scale, its phase leaps there. So the determinant that is followed is
that of

    Y = metric Q + i P

with a real, diagonal metric that fits the motion. After each short stretch the tangents are divided
by Y, which is then near 1. They can therefore neither overflow nor lose their contracting part.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core import (
    Half,
    Halves,
    Lanes,
    Matrices,
    Stacked,
    Varied,
    product,
    scaled,
    solved,
    untimed,
    with_points,
)

_ROUNDINGS = 32  # For each degree of freedom, in one step.


class Semiclassical(NamedTuple):
    """Matrices have a row for each tangent, and a column for each coordinate.

    Attributes:
        y: the points.
        tangents: the real parts of the D complex ones, and then the imaginary.
        action: the integral of p . dq - H dt.
        root: of the determinant of all that the tangents have been divided by.
        combinations: of the complex tangents, whose real parts are any true ones that are wanted.
        metric: it has lanes, as all must that adaptive steps carry.
    """

    y: Stacked
    tangents: Halves
    action: Lanes
    root: Complex[Array, " lanes"]
    combinations: Matrices | None
    metric: Float[Array, "D lanes"]

    @classmethod
    def at_start(
        cls, y: Stacked, shape: Halves, metric: Half, combinations: Matrices | None
    ) -> "Semiclassical":
        """`shape` is complex, with metric Q + i P = 1. It and `combinations` have one lane."""

        def in_each_lane(leaf: Array) -> Array:
            return jnp.repeat(leaf, y.p.shape[-1], -1)

        tangents, zero = Halves(*map(_as_real, shape)), jnp.zeros(1)
        shared = tangents, zero, zero + 1 + 0j, combinations, metric[:, None]
        return cls(y, *jax.tree.map(in_each_lane, shared))

    @property
    def shape(self) -> Halves:
        """The complex tangents."""
        return Halves(*(lax.complex(*jnp.split(half, 2)) for half in self.tangents))

    def after(self, move: Callable[[Varied], Varied]) -> "Semiclassical":
        """A lane whose Y strays too far from 1 becomes NaN, and so takes steps of its own."""
        moved = move(Varied(self.y, self.tangents, (self.action, jnp.zeros_like(self.action))))
        P, Q = self._replace(tangents=moved.tangents).shape  # type: ignore[arg-type]
        Y = scaled(Q, self.metric) + lax.complex(-P.imag, P.real)
        Q, root = solved(Y, Q)
        iP = jnp.eye(len(Y))[..., None] - scaled(Q, self.metric)
        points, lost = untimed(moved.y), lax.stop_gradient(0 * root.real)
        return Semiclassical(
            y=with_points(moved.y, points._replace(p=points.p + lost)),  # type: ignore[arg-type]
            tangents=Halves(_as_real(lax.complex(iP.imag, -iP.real)), _as_real(Q)),
            action=moved.action[0] + moved.action[1],
            root=self.root * root,
            combinations=None if self.combinations is None else product(self.combinations, Y),
            metric=self.metric,
        )

    def error_between(self, coarse: "Semiclassical", fine: "Semiclassical") -> Lanes:
        """Of two steps from here, in the root and in the shape, which the metric scales to about 1.

        No entry can be judged against its own size, since the division by Y leaves some at 0.
        """
        scale = jnp.sqrt(self.metric[:, None] * self.metric)
        in_shape = jnp.max(scale * jnp.abs(coarse.shape.q - fine.shape.q), (0, 1))
        limits, size = jnp.finfo(scale.dtype), jnp.abs(self.root)
        # Long chaos may overflow the root, which no shorter step would mend.
        in_root = jnp.where(size < limits.max**0.5, jnp.abs(coarse.root - fine.root) / size, 0)
        return jnp.maximum(in_shape, in_root) - _ROUNDINGS * len(scale) * limits.eps


def _as_real(matrix: Matrices) -> Float[Array, "n D lanes"]:
    """By selection, since XLA does not vectorise a concatenation that it has fused."""
    is_real = (jnp.arange(2) == 0)[:, None, None, None]
    return jnp.where(is_real, matrix.real, matrix.imag).reshape(-1, *matrix.shape[1:])
