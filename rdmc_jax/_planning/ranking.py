"""Ranks the packet's directions by how much the flow stretches them, at the least cost.

An unbiased method needs no more of a frame than this, and loses only speed if it is rough.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._capture import compiled, has_forward_mode, kept, on_device
from .._core import (
    Count,
    Flag,
    Matrix,
    Point,
    Times,
    activity,
    gradients,
    hamiltonian_field,
    orthonormalise,
)
from .._kernel import Flow
from .._physics import (
    Constants,
    Directions,
    Factor,
    FactoredGaussian,
    Gaussian,
    ModeWise,
    Turned,
    extremes,
)
from .method import Request
from .orbit import central_orbit
from .problem import Problem

_FEWEST_LEADING, _MOST_LEADING = 16, 32
_SEGMENTS, _ROUND_TRIPS = 16, 2

_Columns = Float[Array, "n k"]
_Nodes = Float[Array, "nodes n"]
# Up to this D a frame costs under 64 trajectories. Beyond it, it costs up to 256.
FEW_DOF, _SAMPLES_FOR_A_FRAME = 8, 2**11
# A sequence's frame costs 2D trajectories.
_MOST_DOF_IN_STAGES = 128


class Ranking(NamedTuple):
    """Directions in the order in which to give them Sobol's coordinates.

    Attributes:
        directions: a factor of the covariance, with the columns that matter most first.
        growth: the logarithm of each column's stretch by the last output time.
        nodes: points along the central orbit.
        found: how many columns were ranked. It is 0 if the central orbit is of no use.
    """

    directions: Directions
    growth: Float[Array, " n"]
    nodes: _Nodes
    found: Count

    @classmethod
    def none(cls, alpha: Gaussian) -> "Ranking":
        size, directions = 2 * alpha.dof, cast(Directions, alpha.factor_map)
        if own := alpha.mode_wise:  # The result must have the shapes of a true ranking.
            directions = Turned(own, jnp.zeros((size, 2 * _leading(alpha))))
        return cls(directions, jnp.zeros(size), alpha.centroid[None], jnp.zeros((), int))


@compiled()
def unranked(alpha: FactoredGaussian) -> Ranking:
    """The state's own directions, in their own order."""
    none = Ranking.none(alpha)
    return none._replace(directions=alpha.factor_map) if alpha.is_matrix_free else none


class _Iterate(NamedTuple):
    nodes: _Nodes
    columns: _Columns
    growth: Float[Array, " k"]


def rank_directions(flow: Flow, constants: Constants, alpha: Gaussian, ts: Times) -> Ranking:
    """Put the k most stretched directions first, and then their conjugates, which contract."""
    last, whitening = kept(
        "frame", lambda: (_most_stretched(flow, constants, alpha, ts), alpha.whitening_map)
    )
    was_kept = whitening is not alpha.whitening_map
    return _completed(alpha, _refitted(last, whitening, alpha) if was_kept else last)


def _refitted(last: _Iterate, whitening: Factor, alpha: Gaussian) -> _Iterate:
    """Carry kept directions over to a packet of another shape, as gradients in phase space."""
    columns = orthonormalise(alpha.factor_map.T @ (whitening.T @ last.columns)).Q
    return last._replace(columns=columns)


@compiled()
def _most_stretched(flow: Flow, constants: Constants, alpha: Gaussian, ts: Times) -> _Iterate:
    """Find the k directions that the flow stretches most, by subspace iteration.

    It carries k tangents out along the orbit with the whitened A = L^-1 M L, and back with its
    transpose. Since M^T = Omega M^-1 Omega^-1, the way back is the flow in reverse. So no matrix M
    is ever formed, and the cost is that of about 8 k trajectories at any D. A sequence has no way
    back, so its segments' matrices are formed after all.
    """
    factor, whitening = alpha.factor_map, alpha.whitening_map
    duration = lax.stop_gradient(ts[jnp.argmax(jnp.abs(ts))]) / _SEGMENTS

    def by_reversal(nodes: _Nodes, node: Count, out: Flag, B: _Columns) -> tuple[Point, _Columns]:
        tangents = lax.cond(out, lambda: factor @ B, lambda: _turned(whitening.T @ B))
        start = flow.system.linearised(nodes[node], tangents, node * duration)
        moved = flow.advance(start, jnp.where(out, duration, -duration))
        image = moved.columns[0]
        whitened = lax.cond(out, lambda: whitening @ image, lambda: factor.T @ _turned(image))
        return moved.points[0], whitened

    def by_matrices(_: _Nodes, node: Count, out: Flag, B: _Columns) -> tuple[Point, _Columns]:
        M = matrices[jnp.where(out, node, node - 1)]
        ahead, back = whitening @ (M @ (factor @ B)), factor.T @ (M.T @ (whitening.T @ B))
        return orbit[node + out], jnp.where(out, ahead, back)

    if flow.system.stages:
        orbit, matrices = central_orbit(flow, alpha.centroid, duration, _SEGMENTS)

    def segment(state: _Iterate, row: tuple[Count, Flag]) -> tuple[_Iterate, None]:
        (node, out), B = row, state.columns
        end, image = (by_matrices if flow.system.stages else by_reversal)(state.nodes, node, out, B)
        Q, R = orthonormalise(image)
        # Each segment back starts from the way out's node, or chaos would lead it astray.
        nodes = jnp.where(out, state.nodes.at[node + 1].set(end), state.nodes)
        growth = jnp.where(out, 0, state.growth + jnp.log(jnp.diagonal(R)))
        return _Iterate(nodes, Q, growth), None

    count = _leading(alpha)
    seeds = _seeds(constants[:-1][:count], alpha, count)
    first = _Iterate(jnp.tile(alpha.centroid, (_SEGMENTS + 1, 1)), seeds, jnp.zeros(count))
    place = jnp.arange(2 * _SEGMENTS * _ROUND_TRIPS) % (2 * _SEGMENTS)
    rows = jnp.minimum(place, 2 * _SEGMENTS - place), place < _SEGMENTS
    return lax.scan(segment, first, rows)[0]


@compiled()
def _completed(alpha: Gaussian, last: _Iterate) -> Ranking:
    """Add the conjugates and the rest of a basis. H does not enter, so this compiles only once."""
    factor, (size, count) = alpha.factor_map, last.columns.shape
    conjugates = factor.T @ _turned(factor @ last.columns) / alpha.hbar
    growth = jnp.concatenate([last.growth, -last.growth, jnp.zeros(size - 2 * count)])
    directions = _rotated(factor, jnp.concatenate([last.columns, conjugates], 1))
    usable = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(directions)]).all()
    none = Ranking.none(alpha)
    found = Ranking(directions, growth, last.nodes, jnp.asarray(2 * count))
    return jax.tree.map(lambda ours, plain: jnp.where(usable, ours, plain), found, none)


def _leading(alpha: Gaussian) -> int:
    return min(max(alpha.dof // 4, _FEWEST_LEADING), _MOST_LEADING, alpha.dof)


def _seeds(constants: Constants, alpha: Gaussian, count: int) -> _Columns:
    """Return the first columns. The constants' gradients lead among those of equal stretch."""
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * alpha.dof, count)))[0]
    if not constants:
        return jnp.asarray(generic)
    slopes = alpha.factor_map.T @ gradients(constants, alpha.centroid)
    largest = jnp.max(jnp.abs(slopes), 0)
    slopes /= jnp.where(largest > 0, largest, 1)
    # The seeds get a little of every direction, in case a symmetry hides the most stretched one.
    return orthonormalise(jnp.asarray(0.01 * generic).at[:, : len(constants)].add(slopes)).Q


def _turned(columns: _Columns) -> _Columns:
    """Multiply the columns by Omega."""
    return jnp.concatenate(hamiltonian_field(*jnp.split(columns, 2)))


def _rotated(factor: Factor, columns: _Columns) -> Directions:
    """factor @ Q, for the Q of the columns' full QR. JAX's own has no derivative there."""
    rows = jnp.arange(len(columns))

    def reflect(columns: _Columns, j: Count) -> tuple[_Columns, Point]:
        rest = jnp.where(rows >= j, columns[:, j], 0)
        rest /= jnp.linalg.norm(rest)
        # The sign does not change at 0, where a symmetry would leave it to rounding.
        normal = rest + jnp.where(rest[j] < -0.3, -1, 1) * (rows == j)
        normal *= jnp.sqrt(2) / jnp.linalg.norm(normal)
        return columns - jnp.outer(normal, normal @ columns), normal

    def turn(matrix: Matrix, normal: Point) -> tuple[Matrix, None]:
        return matrix - jnp.outer(matrix @ normal, normal), None

    normals = lax.scan(reflect, columns, jnp.arange(columns.shape[1]))[1]
    if isinstance(factor, ModeWise):
        return Turned(factor, normals.T)
    return lax.scan(turn, factor, normals)[0]


def affordable_ranking(problem: Problem, request: Request) -> Ranking:
    """Rank the directions, unless that is impossible or would cost more than it saves."""
    if not isinstance(problem.alpha, Gaussian):  # Only a linear map of the normals can be turned.
        nothing = np.zeros((2 * problem.alpha.dof, 0))
        return Ranking(*on_device((nothing, nothing[0], nothing.T, np.zeros((), int))))
    alpha, flow = problem.packet, problem.dynamics.central_flow
    pays = alpha.dof <= FEW_DOF or request.samples >= _SAMPLES_FOR_A_FRAME
    # Finding the frame integrates backward in time, which dissipation forbids.
    pays &= not alpha.is_matrix_free and not problem.system.is_open
    pays &= problem.system.stages is None or alpha.dof <= _MOST_DOF_IN_STAGES
    if request.earlier is not None:
        pays = bool(request.earlier.ranked)
    functions = *problem.constants, *problem.system.functions.values()
    if not (pays and all(map(has_forward_mode, functions))):
        return unranked(alpha)
    inputs = flow, problem.constants, alpha, extremes(problem.ts)
    with activity(f"finding the frame for D = {alpha.dof:,}"):
        if not request.is_eager and not flow.system.is_smooth:
            # A central orbit of no use must not bring its NaN into the gradient.
            still = lax.stop_gradient(inputs)
            usable = rank_directions(*still).found > 0
            inputs = jax.tree.map(lambda a, b: jnp.where(usable, a, b), inputs, still)
            ranking = rank_directions(*inputs)
            both = ranking.directions, Ranking.none(alpha).directions
            return ranking._replace(directions=jax.tree.map(partial(jnp.where, usable), *both))
        return jax.block_until_ready(rank_directions(*inputs))
