"""Where the dynamics carry the integrated directions, without a tangent on every trajectory.

The image G is found once, on the central orbit. Its part along the constants' flows is handed to
each trajectory's own flows V(x). The remainder either dies away or is the same for all.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._core import Form, Matrix, Point, Times, as_halves, vector_fields
from .._dynamics import Constants, Flow, Linearised
from .._states import Gaussian
from .._tracing import fields, in_form_of
from .survey import FLOW, SEGMENTS, Survey, images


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


class CentralImages(NamedTuple):
    points: Float[Array, "times n"]
    images: Float[Array, "times n integrated"]


def central_images(
    flow: Flow, survey: Survey, alpha: Gaussian, spread: Matrix, straight: Array, ts: Times
) -> CentralImages:
    """The central orbit and M @ spread at `ts`, each continued from the node before it."""
    kept = (survey.roles >= FLOW)[:, None] | straight
    at_nodes = images(survey.segments, survey.bases, alpha, spread, kept)
    spacing = survey.horizon / SEGMENTS
    passed = jnp.floor(lax.stop_gradient(ts) / jnp.where(spacing == 0, 1, spacing))
    node = jnp.clip(passed, 0, SEGMENTS).astype(int)
    start = Linearised(
        as_halves(survey.nodes[node].T), as_halves(at_nodes[node].transpose(2, 1, 0))
    )
    moved = flow.advance_tangents(start, jnp.where(survey.usable, ts - node * spacing, 0))
    return CentralImages(moved.points, moved.columns)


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
    flows = vector_fields(constants, x) * flowing
    unused = jnp.diag(~flowing)
    # Unit columns keep the normal equations well scaled whatever the constants' units.
    scaled = whitening @ flows
    lengths = jnp.sqrt(jnp.sum(scaled**2, 0) + ~flowing)
    units = scaled / lengths
    shares = jnp.linalg.solve(units.T @ units + unused, units.T @ (whitening @ image)) * ~straight
    remainder = image - flows / lengths @ shares
    # Turn the integrated variables so that only as many as there are flows move along them.
    root = jnp.linalg.cholesky(shares @ shares.T + unused)
    turn = solve_triangular(root, shares, lower=True)
    beside = remainder @ turn.T
    along = root * (flowing / lengths)[:, None]
    if offset is None:
        return Carriage(along, beside, remainder - beside @ turn, None, None)
    mean_along = shares / lengths[:, None] @ offset
    return Carriage(along, beside, remainder - beside @ turn, mean_along, remainder @ offset)


class Field(Protocol):
    """A vector field on phase space."""

    def __call__(self, y: Form, /) -> Form: ...


def _arc(constants: Constants, along: Array, beside: Array) -> Field:
    """The vector field x -> V(x) @ along + beside, whose curves an integrated variable follows.

    Both have a last axis of lanes, or of length 1. They are applied outside vmap, which would move
    the lanes to the front and leave XLA unable to vectorise.
    """

    def field(y: Form) -> Form:
        total = in_form_of(y, as_halves(beside))
        for rate, constant in zip(along, constants, strict=True):
            total = jax.tree.map(lambda a, b, rate=rate: a + rate * b, total, fields(constant, y))
        return total

    return field


def arcs(constants: Constants, carriage: Carriage) -> list[Field]:
    pairs = zip(carriage.along.T, carriage.beside.T, strict=True)
    return [_arc(constants, along[:, None], beside[:, None]) for along, beside in pairs]


def mean_arc(constants: Constants, carriage: Carriage, normals: Array) -> Field | None:
    """The field whose unit time reaches the conditional mean, or None if that is 0."""
    if carriage.mean_along is None or carriage.mean_beside is None:
        return None
    return _arc(constants, carriage.mean_along @ normals, carriage.mean_beside @ normals)


def arc_sag(constants: Constants, carriage: Carriage, y: Form) -> Form:
    """How far the mean of the arcs through y lies from y."""
    bends = [jax.jvp(field, (y,), (field(y),))[1] for field in arcs(constants, carriage)]
    return jax.tree.map(lambda *parts: sum(parts) / 2, *bends)
