"""Where the dynamics carry the integrated directions, without a tangent on every trajectory.

The image G is found once, on the central orbit. Its part along the constants' flows is handed to
each trajectory's own flows V(x). The remainder either dies away or is the same for all.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._capture import fields, in_layout_of
from .._core import Coordinates, Matrix, Point, Times, as_coordinates, vector_fields
from .._kernel import Flow
from .._physics import Constants, Gaussian
from .survey import FLOW, SEGMENTS, OrbitSurvey, images_at_nodes

# A vector field on phase space.
Field: TypeAlias = Callable[[Coordinates], Coordinates]


class IntegratedImage(NamedTuple):
    """G = M W as a trajectory at x sees it, at one time or at all with time first.

        G(x) = [V(x) @ along + beside, rest]

    Each column of G multiplies a unit normal variable, and V(x) holds the constants' flows
    Omega grad I as columns. So the first few variables move a point along its own curved orbit,
    and the others move all points alike.

    Attributes:
        along: the time spent on each flow, for one unit of each of the first variables.
        beside: what those variables add off the flows.
        rest: the images of the other variables.
        mean_along, mean_beside: the same two parts for the variables' conditional mean, as maps
            from a trajectory's normals. They are None if that mean is 0.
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
    flow: Flow, survey: OrbitSurvey, alpha: Gaussian, spread: Matrix, straight: Array, ts: Times
) -> CentralImages:
    """The central orbit and M @ spread at `ts`, each continued from the node before it."""
    kept = (survey.roles >= FLOW)[:, None] | straight
    at_nodes = images_at_nodes(survey.segments, survey.bases, alpha, spread, kept)
    spacing = survey.horizon / SEGMENTS
    passed = jnp.floor(lax.stop_gradient(ts) / jnp.where(spacing == 0, 1, spacing))
    node = jnp.clip(passed, 0, SEGMENTS).astype(int)

    def continued(node: Array, duration: Array) -> CentralImages:
        lanes = jnp.atleast_1d(node)
        start = flow.system.initial_batch(as_coordinates(survey.nodes[lanes].T), node * spacing)
        start = start._replace(tangents=as_coordinates(at_nodes[lanes].transpose(2, 1, 0)))
        moved = flow.advance(start, duration)
        return CentralImages(moved.points, moved.columns)

    durations = jnp.where(survey.usable, ts - node * spacing, 0)
    if flow.system.stages is None:
        return continued(node, durations)
    # The lanes of a sequence share one clock, so each time is a batch of its own.
    each = lax.map(lambda row: continued(*row), (node, durations))
    return CentralImages(*(leaf[:, 0] for leaf in each))


def split_image(
    constants: Constants,
    flowing: Array,
    whitening: Matrix,
    straight: Array,
    offset: Array | None,
    x: Point,
    image: Float[Array, "n integrated"],
) -> IntegratedImage:
    """Split `image`, which is M W at the central point x, into parts along and beside the flows.

    Least squares in the packet's widths gives M W = V S + R, where S is (constants, integrated).
    A column that is `straight` keeps S = 0, and so does a constant that is not `flowing`. With
    C C^T = S S^T, the rows of T = C^-1 S are orthonormal, so T w are unit normals too, and they
    alone move along the flows:

        along = C,    beside = R T^T,    rest = R (1 - T^T T).

    `offset` maps a trajectory's normals to the conditional mean of w.
    """
    flows = vector_fields(constants, x) * flowing
    unused = jnp.diag(~flowing)
    # Unit columns keep the normal equations well scaled whatever the constants' units.
    scaled = whitening @ flows
    lengths = jnp.sqrt(jnp.sum(scaled**2, 0) + ~flowing)
    units = scaled / lengths
    shares = jnp.linalg.solve(units.T @ units + unused, units.T @ (whitening @ image)) * ~straight
    remainder = image - flows / lengths @ shares
    root = jnp.linalg.cholesky(shares @ shares.T + unused)
    turn = solve_triangular(root, shares, lower=True)
    beside = remainder @ turn.T
    along = root * (flowing / lengths)[:, None]
    if offset is None:
        return IntegratedImage(along, beside, remainder - beside @ turn, None, None)
    mean_along = shares / lengths[:, None] @ offset
    return IntegratedImage(along, beside, remainder - beside @ turn, mean_along, remainder @ offset)


def _arc(constants: Constants, along: Array, beside: Array) -> Field:
    """The vector field x -> V(x) @ along + beside, whose curves an integrated variable follows.

    Both have a last axis of lanes, or of length 1. They are applied outside vmap, which would move
    the lanes to the front and leave XLA unable to vectorise.
    """

    def field(y: Coordinates) -> Coordinates:
        total = in_layout_of(y, as_coordinates(beside))
        for rate, constant in zip(along, constants, strict=True):
            total = jax.tree.map(lambda a, b, rate=rate: a + rate * b, total, fields(constant, y))
        return total

    return field


def arcs(constants: Constants, image: IntegratedImage) -> list[Field]:
    """The vector field that each variable along the flows moves a point by."""
    pairs = zip(image.along.T, image.beside.T, strict=True)
    return [_arc(constants, along[:, None], beside[:, None]) for along, beside in pairs]


def mean_arc(constants: Constants, image: IntegratedImage, normals: Array) -> Field | None:
    """The field whose unit time reaches the conditional mean, or None if that is 0."""
    if image.mean_along is None or image.mean_beside is None:
        return None
    return _arc(constants, image.mean_along @ normals, image.mean_beside @ normals)


def arc_sag(constants: Constants, image: IntegratedImage, y: Coordinates) -> Coordinates:
    """How far the mean of the arcs through y lies from y."""
    bends = [jax.jvp(field, (y,), (field(y),))[1] for field in arcs(constants, image)]
    return jax.tree.map(lambda *parts: sum(parts) / 2, *bends)
