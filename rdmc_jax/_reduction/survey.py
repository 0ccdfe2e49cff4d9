"""Finds the directions of the frame from the central orbit's stability matrix."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._capture import TracedFunction, compiled
from .._core import (
    Batch,
    Flag,
    Lanes,
    Matrix,
    Point,
    Points,
    Scalar,
    Times,
    as_coordinates,
    as_points,
    generic_rotation,
    gradients,
    joined,
    orthonormalise,
    vector_fields,
)
from .._kernel import Flow
from .._physics import Constants, Gaussian, probe_normals
from .._planning import central_orbit

SEGMENTS = 32
EXPANDING, GRADIENT, FLOW, CONTRACTING = range(4)
# Linearity is tested this many standard deviations out.
_PROBE_DISTANCE = 3.0
# A direction has contracted if it stays below this share of its length. The conjugate of a
# shearing direction seems to contract too, but only as 1 - t/T.
_CONTRACTED = 0.1
_PerColumn = Float[Array, " n"]
_Nodes = Float[Array, "nodes n"]
_Segments = Float[Array, "segments n n"]
_Bases = Float[Array, "nodes n n"]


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
    """The verdict on each constant, and on whether the packet sits on a stationary state."""

    active: Bool[Array, " constants"]  # Whether each gives the packet a direction.
    curvature: Float[Array, " constants"]
    stationary: Flag


def independent_constants(constants: Constants, alpha: Gaussian) -> Independence:
    """Judge each constant by its curvature, once the earlier ones are fitted out.

    Above 1 its gradient turns right round within the packet. Then either it is a function of the
    earlier ones, or the packet sits on a stationary state. A second point tells the two apart.
    """
    factor, size = alpha.factor, 2 * alpha.dof
    aside = alpha.centroid + 2 * factor @ probe_normals(1, size)[0]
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


class OrbitSurvey(NamedTuple):
    """The central orbit, cut into segments, with an orthonormal basis at each node.

    Attributes:
        horizon: the output time that is furthest from 0.
        nodes: the orbit at the ends of the segments, from t = 0 to the horizon.
        segments: the stability matrix of each, not whitened.
        bases: in the packet's widths. Columns run expanding, gradients, flows, contracting, which
            is the order in which to sample them.
        roles: which of those four each column is.
        constants: which constants have columns, and their curvatures.
        nonlinearity: how far points three widths out along each column stray from linear motion,
            in widths.
        contracted: whether each column's image dies away.
        usable: False if the central orbit escapes, or meets a kink or a force that is not finite.
            The rest is then a placeholder.
    """

    horizon: Scalar
    nodes: _Nodes
    segments: _Segments
    bases: _Bases
    roles: Int[Array, " n"]
    constants: Independence
    nonlinearity: _PerColumn
    contracted: Bool[Array, " n"]
    usable: Flag


def survey_orbit(flow: Flow, constants: Constants, alpha: Gaussian, ts: Times) -> OrbitSurvey:
    """Follow the centroid to the last output time T, and sort the directions by what they do.

    With L the factor of alpha's covariance, each segment's matrix is whitened to L^-1 M_k L, so
    that the packet is a unit sphere. At node k a constant I fixes two columns: its gradient
    L^T grad I and its flow L^-1 Omega grad I. The other columns are the right singular vectors of
    M(T), with those removed. They are found by subspace iteration,

        B_(k+1) = the Q of [fixed columns at k + 1, M_k (free columns of B_k)],

    out along the orbit with M_k and back with its transpose, twice. That cannot overflow and,
    unlike an SVD, has finite derivatives where singular values coincide. With c constants, the
    D - c most stretched columns count as expanding and the D - c least as contracting.

    The paper builds these directions from homogeneous constants. This needs no homogeneity.
    """
    orbit = _along_the_orbit(flow, constants, alpha, ts)
    bases, roles, usable = _sorted_bases(orbit, alpha)
    nonlinearity = _nonlinearity(flow, alpha, orbit, bases)
    contracted = _contracted(alpha, orbit.segments, bases, roles)
    return OrbitSurvey(
        orbit.horizon,
        orbit.nodes,
        orbit.segments,
        bases,
        roles,
        orbit.constants,
        nonlinearity,
        contracted,
        usable,
    )


class _Orbit(NamedTuple):
    """All that the sorting needs of H and the constants. The sorting is compiled without them."""

    horizon: Scalar
    nodes: _Nodes
    segments: _Segments
    # The constants' gradients and then their flows, in the packet's widths.
    fixed_columns: Float[Array, "nodes n twice_constants"]
    constants: Independence
    usable: Flag


@compiled()
def _along_the_orbit(flow: Flow, constants: Constants, alpha: Gaussian, ts: Times) -> _Orbit:
    horizon = lax.stop_gradient(ts[jnp.argmax(jnp.abs(ts))])
    nodes, segments = central_orbit(flow, alpha.centroid, horizon / SEGMENTS, SEGMENTS)
    usable = jnp.isfinite(segments).all() & jnp.isfinite(gradients(constants, alpha.centroid)).all()
    nodes = jnp.where(usable, nodes, alpha.centroid)
    segments = jnp.where(usable, segments, jnp.eye(2 * alpha.dof))
    independence = independent_constants(*lax.stop_gradient((constants, alpha)))

    def fixed_columns(x: Point) -> Float[Array, "n twice_constants"]:
        normals = alpha.factor.T @ gradients(constants, x)
        return jnp.concatenate([normals, alpha.whitening @ vector_fields(constants, x)], 1)

    return _Orbit(horizon, nodes, segments, jax.vmap(fixed_columns)(nodes), independence, usable)


@compiled()
def _sorted_bases(orbit: _Orbit, alpha: Gaussian) -> tuple[_Bases, Int[Array, " n"], Flag]:
    """Return the basis at each node, the role of each column, and whether they are usable."""
    active, whitened = orbit.constants.active, alpha.whitening @ orbit.segments @ alpha.factor
    bases = _iterate(whitened, orbit.fixed_columns, jnp.tile(active, 2))
    roles, order = _roles(jnp.sum(active), alpha.dof)
    usable = orbit.usable & jnp.isfinite(bases).all()
    return jnp.where(usable, bases[:, :, order], jnp.eye(2 * alpha.dof)), roles, usable


def _iterate(matrices: Array, fixed: Array, used: Array) -> _Bases:
    """Bases that begin with the used `fixed` columns, then go from most to least stretched."""
    size, count = matrices.shape[-1], jnp.sum(used)
    chosen = jnp.argsort(~jnp.concatenate([used, jnp.ones(size, bool)]), stable=True)[:size]

    def pull(basis: Matrix, row: tuple[Matrix, Array]) -> tuple[Matrix, Matrix]:
        matrix, leading = row
        free = matrix @ jnp.roll(basis, -count, 1)
        basis = orthonormalise(jnp.concatenate([leading, free], 1)[:, chosen]).Q
        return basis, basis

    # The route leads out with M and back with its transpose, twice. Identities put a basis on the
    # end nodes.
    identity = jnp.eye(size)[None]
    route = jnp.concatenate([identity, matrices, identity, matrices[::-1].mT])
    rows = (route, jnp.concatenate([fixed, fixed[::-1]]))
    history = lax.scan(
        lambda basis, _: lax.scan(pull, basis, rows), generic_rotation(size), None, length=2
    )[1]
    return history[-1, :SEGMENTS:-1]


def _roles(constants: Array, dof: int) -> tuple[Array, Array]:
    """The role of each column in its final place, and the order that puts it there."""
    column = jnp.arange(2 * dof)
    roles = jnp.select(
        [column < constants, column < 2 * constants, column < dof + constants],
        [GRADIENT, FLOW, EXPANDING],
        CONTRACTING,
    )
    order = jnp.argsort(roles, stable=True)
    return roles[order], order


def images_at_nodes(
    segments: _Segments,
    bases: _Bases,
    alpha: Gaussian,
    columns: Matrix,
    kept: Bool[Array, "n _columns"],
) -> Array:
    """M @ columns at each node. `kept[i, j]` says whether column j may have a part along basis i.

    Rounding gives a contracting column an expanding part, which would soon swamp it.
    """
    factor, whitening = alpha.factor, alpha.whitening

    def push(image: Matrix, row: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        matrix, basis = row
        image = matrix @ image
        image = image - factor @ (basis @ jnp.where(kept, 0, basis.T @ (whitening @ image)))
        return image, image

    return jnp.concatenate([columns[None], lax.scan(push, columns, (segments, bases[1:]))[1]])


@compiled()
def _nonlinearity(flow: Flow, alpha: Gaussian, orbit: _Orbit, bases: _Bases) -> _PerColumn:
    """Find by how many widths the motion along each direction strays from a linear one."""
    flow, alpha, orbit, bases = lax.stop_gradient((flow, alpha, orbit, bases))
    columns, nodes = alpha.factor @ bases[0], orbit.nodes
    reach = _PROBE_DISTANCE * jnp.concatenate([columns, -columns], 1)

    def segment(
        carry: tuple[Batch, Points], row: tuple[Matrix, Point]
    ) -> tuple[tuple[Batch, Points], Lanes]:
        (y, linear), (matrix, centre) = carry, row
        y, linear = flow.advance(y, orbit.horizon / SEGMENTS), matrix @ linear
        stray = alpha.whitening @ (as_points(y.y) - centre[:, None] - linear)
        return (y, linear), jnp.linalg.norm(stray, axis=0)

    start = (flow.system.initial_batch(as_coordinates(nodes[0][:, None] + reach)), reach)
    strays = lax.scan(segment, start, (orbit.segments, nodes[1:]))[1].reshape(-1, len(columns))
    return jnp.max(jnp.where(jnp.isnan(strays), jnp.inf, strays), 0)


@compiled()
def _contracted(
    alpha: Gaussian, segments: _Segments, bases: _Bases, roles: Int[Array, " n"]
) -> Bool[Array, " n"]:
    """Tell which of the contracting directions have died away by the middle of the orbit."""
    alpha, segments, bases = lax.stop_gradient((alpha, segments, bases))
    columns, last = alpha.factor @ bases[0], roles == CONTRACTING
    shrunk = images_at_nodes(segments, bases, alpha, columns * last, (roles >= FLOW)[:, None])
    across = last[:, None] * (bases.mT @ alpha.whitening @ shrunk)
    middle = across[3 * SEGMENTS // 8 : 3 * SEGMENTS // 4 + 1]
    return last & (jnp.max(jnp.linalg.norm(middle, axis=1), 0) < _CONTRACTED)
