"""Where the dynamics carry the integrated directions, without a tangent on every trajectory.

The image G is found once, on the central orbit. Its part along the constants' flows is handed to
each trajectory's own flows V(x). The remainder either dies away or is the same for all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ._constants import Constants
from ._flow import Flow, as_points, as_state
from ._packets import Gaussian
from ._survey import FLOW, SEGMENTS, Survey, images
from ._symplectic import vector_field, vector_fields
from ._types import Matrix, Point, Times


class Carriage(NamedTuple):
    """At one time, or at all with time first: G = [V(x) @ along + beside, rest].

    Each column of G multiplies a unit normal variable. The last two fields give the image of their
    mean in the same way, as maps from a trajectory's normals. They are None if the mean is 0.
    """

    along: Float[Array, "*times constants constants"]
    beside: Float[Array, "*times n constants"]
    rest: Float[Array, "*times n integrated"]
    mean_along: Float[Array, "*times constants sampled"] | None
    mean_beside: Float[Array, "*times n sampled"] | None


def central_images(
    flow: Flow, survey: Survey, alpha: Gaussian, spread: Matrix, straight: Array, ts: Times
) -> tuple[Float[Array, "times n"], Float[Array, "times n integrated"]]:
    """The central orbit and M @ spread at `ts`, each continued from the node before it."""
    kept = (survey.roles >= FLOW)[:, None] | straight
    at_nodes = images(survey.segments, survey.bases, alpha, spread, kept)
    spacing = survey.horizon / SEGMENTS
    passed = jnp.floor(lax.stop_gradient(ts) / jnp.where(spacing == 0, 1, spacing))
    node = jnp.clip(passed, 0, SEGMENTS).astype(int)
    y, dy = as_state(survey.nodes[node].T), as_state(at_nodes[node].transpose(2, 1, 0))
    y, dy = flow.advance_tangents(y, dy, jnp.where(survey.usable, ts - node * spacing, 0))
    return as_points(y).T, as_points(dy).transpose(2, 1, 0)


def resolve(
    constants: Constants,
    flowing: Array,
    whitening: Matrix,
    straight: Array,
    offset: Array | None,
    x: Point,
    image: Float[Array, "n integrated"],
) -> Carriage:
    """Split the image at the central point x into its parts along and beside the flows."""
    fields = vector_fields(constants, x) * flowing
    unused = jnp.diag(~flowing)
    # Unit columns keep the normal equations well scaled whatever the constants' units.
    scaled = whitening @ fields
    lengths = jnp.sqrt(jnp.sum(scaled**2, 0) + ~flowing)
    units = scaled / lengths
    shares = jnp.linalg.solve(units.T @ units + unused, units.T @ (whitening @ image)) * ~straight
    remainder = image - fields / lengths @ shares
    # Turn the integrated variables so that only as many as there are flows move along them.
    root = jnp.linalg.cholesky(shares @ shares.T + unused)
    turn = solve_triangular(root, shares, lower=True)
    beside = remainder @ turn.T
    along = root * (flowing / lengths)[:, None]
    if offset is None:
        return Carriage(along, beside, remainder - beside @ turn, None, None)
    mean_along = shares / lengths[:, None] @ offset
    return Carriage(along, beside, remainder - beside @ turn, mean_along, remainder @ offset)


def arc(constants: Constants, along: Array, beside: Point) -> Any:
    """The vector field x -> V(x) @ along + beside, whose curves an integrated variable follows."""

    def field(x: Point) -> Point:
        return sum(
            (along[j] * vector_field(constant, x) for j, constant in enumerate(constants)), beside
        )

    return field


def arc_sag(constants: Constants, carriage: Carriage, x: Point) -> Point:
    """How far the mean of the arcs through x lies from x."""
    sag = jnp.zeros_like(x)
    for j in range(len(constants)):
        field = arc(constants, carriage.along[:, j], carriage.beside[:, j])
        sag += jax.jvp(field, (x,), (field(x),))[1] / 2
    return sag
