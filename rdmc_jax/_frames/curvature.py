"""How much a constant of the motion bends across a packet, and which constants are of use."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core import Flag, Matrix, Point, Scalar, gradients, joined
from .._dynamics import Constants, scattered
from .._states import Gaussian
from .._tracing import TracedFunction


class Expansion(NamedTuple):
    """I(centroid + L z) = I + slope . z + z . hessian . z / 2, with z in the packet's widths."""

    slope: Point
    hessian: Matrix

    @classmethod
    def of(cls, constant: TracedFunction, packet: Gaussian) -> "Expansion":
        function, x, factor = joined(constant), packet.centroid, packet.factor
        return cls(factor.T @ jax.grad(function)(x), factor.T @ jax.hessian(function)(x) @ factor)

    @property
    def curvature_squared(self) -> Scalar:
        """The curvature is the spread of the quadratic part over that of the linear part."""
        return jnp.sum(self.hessian**2) / (2 * self.slope @ self.slope)

    @property
    def shift_squared(self) -> Scalar:
        """The shift is the mean of the quadratic part, on the same scale."""
        return jnp.trace(self.hessian) ** 2 / (4 * self.slope @ self.slope)


class Independence(NamedTuple):
    active: Bool[Array, " constants"]  # Whether each gives the packet a direction.
    curvature: Float[Array, " constants"]
    stationary: Flag


def independent_constants(constants: Constants, alpha: Gaussian) -> Independence:
    """Judge each constant by its curvature, once the earlier ones are fitted out.

    Above 1 its gradient turns right round within the packet. Then either it is a function of the
    earlier ones, or the packet sits on a stationary state. A second point tells the two apart.
    """
    factor, size = alpha.factor, 2 * alpha.dof
    aside = alpha.centroid + 2 * factor @ scattered(1, size)[0]
    slopes = factor.T @ jax.vmap(partial(gradients, constants))(jnp.stack([alpha.centroid, aside]))
    active: list[Array] = []
    curvatures, stationary = [], jnp.array(False)
    earlier: list[tuple[Array, Array]] = []
    for j, constant in enumerate(constants):
        slope, hessian = slopes[:, :, j], Expansion.of(constant, alpha).hessian
        for unit, bend in earlier:
            share = jnp.sum(unit * slope, 1)
            slope, hessian = slope - share[:, None] * unit, hessian - share[0] * bend
        length, whole = jnp.linalg.norm(slope, axis=1), jnp.linalg.norm(slopes[:, :, j], axis=1)
        distinct = length > 10 * jnp.sqrt(jnp.finfo(length.dtype).eps) * whole
        curvature = jnp.sqrt(Expansion(slope[0], hessian).curvature_squared)
        curvatures.append(jnp.where(distinct[0], curvature, jnp.inf))
        active.append((curvatures[-1] < 1) & (sum(active) < alpha.dof))
        stationary |= ~active[-1] & distinct[1]
        scale = jnp.where(active[-1] & (length > 0), 1 / length, 0)
        earlier.append((slope * scale[:, None], hessian * scale[0]))
    return Independence(jnp.stack(active), jnp.stack(curvatures), stationary)
