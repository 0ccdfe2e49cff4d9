"""Ranks the packet's directions by how much the flow stretches them, at the least cost.

An unbiased method needs no more of a frame than this, and loses only speed if it is rough.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.linalg import lapack

from .._capture import Realisations, compiled, has_forward_mode, on_host, on_host_if_short, xp
from .._core import AnyArray, Point, Points, Times, activity, gradients
from .._kernel import Dynamics, Flow
from .._physics import (
    Constants,
    Directions,
    DisorderedState,
    Gaussian,
    ModeWise,
    Turned,
    typical_normals,
)
from .._results import Ranking
from .method import Request
from .pilots import MOST_DOF_TO_RESTART, TRIAL_SEGMENTS, Pilots, pilots_for, segment_ends
from .problem import Problem

_FEWEST_LEADING, _MOST_LEADING = 16, 32
_ROUND_TRIPS = 2
# Up to this D a frame costs under 64 trajectories. Beyond it, it costs up to 256.
FEW_DOF, _SAMPLES_FOR_A_FRAME = 8, 2**11
# With disorder a ranking costs a pilot's trajectory for each normal.
_FEWEST_TO_RANK, _SAMPLES_FOR_A_NORMAL = 3, 128

_Columns = Float[AnyArray, "n k"]
_Nodes = Float[np.ndarray, "nodes n"]
# It multiplies columns by a segment's whitened matrix on the way out, or else by its transpose.
_Carry = Callable[[int, bool, _Columns], _Columns]


def rank_directions(
    dynamics: Dynamics,
    constants: Constants,
    alpha: Gaussian,
    ts: Times,
    pilots: Pilots | None = None,
) -> tuple[Ranking | None, _Nodes]:
    """Put the k most stretched directions first, and then their conjugates, which contract.

    Subspace iteration carries k columns out with the whitened A = L^-1 M L, and back with its
    transpose. It returns points along the central orbit too. There is no ranking if that orbit is
    of no use.
    """
    times, factor = np.asarray(ts), jax.device_get(alpha.factor_map)
    duration = times[np.argmax(np.abs(times))] / TRIAL_SEGMENTS
    with np.errstate(all="ignore"):
        if _takes_differences(dynamics, alpha):
            pilots = pilots or pilots_for(dynamics.flow, alpha, ts)
            nodes, carried = _by_differences(dynamics.flow, alpha, pilots, duration)
        else:
            nodes, carried = _by_reversal(dynamics.central_flow, alpha, duration)
        columns = _seeds(constants, alpha)
        for _ in range(_ROUND_TRIPS):
            growth = np.zeros(columns.shape[1])
            for segment in range(TRIAL_SEGMENTS):
                columns, _ = _orthonormal(carried(segment, True, columns))
            for segment in reversed(range(TRIAL_SEGMENTS)):
                columns, stretch = _orthonormal(carried(segment, False, columns))
                growth += np.log(stretch)
        conjugates = factor.T @ _turned(factor @ columns) / float(alpha.hbar)
        return _leading(np.c_[columns, conjugates], np.r_[growth, -growth], times.dtype), nodes


def _leading(columns: np.ndarray, growth: np.ndarray, kind: np.dtype) -> Ranking | None:
    """The rotation that puts these orthonormal columns first."""
    if not np.isfinite(normals := _reflections(columns).astype(kind)).all():
        return None
    # Schreiber and Van Loan's compact form takes all the reflections at once.
    shares = np.linalg.solve(np.triu(normals.T @ normals, 1) + np.eye(len(normals.T)), normals.T)
    growth = np.pad(growth, (0, len(columns) - len(growth)))
    return Ranking(normals, shares.T.astype(kind), growth.astype(kind))


def _rank_with_disorder(
    flow: Flow, alpha: DisorderedState, ts: Times, pilots: Pilots
) -> Ranking | None:
    """Rank the disorder's normals among the state's directions, by how far each moves the end.

    They are only reordered. What is built from them is seldom linear, so a turn would mix it up.
    """
    times, dims, lanes = np.asarray(ts), alpha.rule.dims, len(pilots.spans)
    count, duration = (
        alpha.sampled_dims - alpha.signs,
        times[np.argmax(abs(times))] / TRIAL_SEGMENTS,
    )
    centre = np.r_[typical_normals(dims)[0], np.zeros(alpha.sampled_dims - dims)]
    nudge = np.finfo(times.dtype).eps ** 0.4
    normals = centre[:, None] + nudge * np.eye(len(centre), -(-(count + 1) // lanes) * lanes, 1)

    def end(own: np.ndarray) -> np.ndarray:
        starts = np.full((TRIAL_SEGMENTS, 2 * alpha.dof, lanes), np.nan)
        starts[0], realisations = _realised(alpha, own.astype(times.dtype))
        return segment_ends(flow, pilots._replace(realisations=realisations), duration, starts)[-1]

    ends = np.hstack([*map(end, np.split(normals, normals.shape[1] // lanes, 1))])
    if not np.isfinite(slopes := (ends[:, 1 : count + 1] - ends[:, :1]) / nudge).all():
        return None
    columns, sizes = np.eye(count), np.linalg.norm(slopes, axis=0)
    if isinstance(alpha.typical, Gaussian):
        _, sizes[dims:], turn = np.linalg.svd(slopes[:, dims:])
        columns[dims:, dims:] = turn.T
    # A normal that only makes a choice has no slope, though it may matter.
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
    order = np.argsort(-sizes, kind="stable")[: 2 * _MOST_LEADING]
    return _leading(columns[:, order], np.log(sizes[order]), times.dtype)


@on_host_if_short
def _realised(alpha: DisorderedState, normals: AnyArray) -> tuple[Points, Realisations]:
    return alpha.realised(jnp.asarray(normals))


def directions_of(alpha: Gaussian, ranking: Ranking | None) -> Directions:
    """A factor of the covariance, with the columns that matter most first."""
    factor = alpha.factor_map
    if ranking is None:
        return factor
    if isinstance(factor, ModeWise):
        return Turned(factor, ranking.left, ranking.right)
    return on_host(factor) - xp.matmul(xp.matmul(factor, ranking.left), ranking.right.T)


def _takes_differences(dynamics: Dynamics, alpha: Gaussian) -> bool:
    """Differences need a fixed step. A sequence has no other way, since it cannot be reversed."""
    is_stepped = bool(dynamics.system.stages) or not dynamics.all_hard
    return is_stepped and alpha.dof <= MOST_DOF_TO_RESTART


def _by_differences(
    flow: Flow, alpha: Gaussian, pilots: Pilots, duration: float
) -> tuple[_Nodes, _Carry]:
    """Take each segment's matrix from 4D neighbours of the orbit, in the pilots' own program."""
    size = 2 * alpha.dof
    factor, lanes = jax.device_get(alpha.factor_map) @ np.eye(size), len(pilots.spans)
    starts = np.full((TRIAL_SEGMENTS, size, lanes), np.nan)
    starts[0] = np.asarray(alpha.centroid)[:, None]
    ends = segment_ends(flow, pilots, duration, starts)[..., 0]
    nodes = np.r_[starts[:1, :, 0], ends @ factor.T]
    nudge = np.finfo(ends.dtype).eps ** 0.4 * max(np.abs(ends).max(), 1)
    offsets = nudge * np.c_[factor, -factor, np.zeros((size, -2 * size % lanes))]
    batches = (nodes[:-1, :, None] + each for each in np.split(offsets, len(offsets.T) // lanes, 1))
    images = np.concatenate([segment_ends(flow, pilots, duration, x) for x in batches], 2)
    matrices = (images[..., :size] - images[..., size : 2 * size]) / (2 * nudge)
    return nodes, lambda segment, out, B: (matrices[segment] if out else matrices[segment].T) @ B


def _by_reversal(flow: Flow, alpha: Gaussian, duration: float) -> tuple[_Nodes, _Carry]:
    """Carry tangents, at the cost of about 8 k trajectories at any D. The way out fills the nodes.

    Since M^T = Omega M^-1 Omega^-1, the way back is the flow in reverse, and M is never formed.
    """
    nodes = np.tile(np.asarray(alpha.centroid), (TRIAL_SEGMENTS + 1, 1))

    def carried(segment: int, out: bool, B: _Columns) -> _Columns:
        # Each segment back starts from the way out's node, or chaos would lead it astray.
        node = segment + (not out)
        end, image = _carried(flow, alpha, nodes[node], node * duration, duration, out, B)
        if out:
            nodes[node + 1] = end
        return np.asarray(image)

    return nodes, carried


@compiled()
def _carried(
    flow: Flow, alpha: Gaussian, x: Point, t: float, duration: float, out: bool, B: _Columns
) -> tuple[Point, Array]:
    factor, whitening = alpha.factor_map, alpha.whitening_map
    tangents = lax.cond(out, lambda: factor @ B, lambda: _turned(whitening.T @ B))
    moved = flow.advance(
        flow.system.linearised(x, tangents, t), jnp.where(out, duration, -duration)
    )
    image = moved.columns[0]
    whitened = lax.cond(out, lambda: whitening @ image, lambda: factor.T @ _turned(image))
    return moved.points[0], whitened


def _orthonormal(columns: _Columns) -> tuple[np.ndarray, np.ndarray]:
    """The Q of a QR with a positive diagonal, which varies smoothly, and that diagonal."""
    packed, scales, *_ = lapack.dgeqrf(columns)  # NumPy's wrapper takes five times as long.
    diagonal = packed.diagonal()
    return lapack.dorgqr(packed, scales)[0] * np.copysign(1, diagonal), np.abs(diagonal)


def _seeds(constants: Constants, alpha: Gaussian) -> _Columns:
    """Return the first columns. The constants' gradients lead among those of equal stretch."""
    count = min(max(alpha.dof // 4, _FEWEST_LEADING), _MOST_LEADING, alpha.dof)
    seeds = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * alpha.dof, count)))[0]
    if not (others := constants[:-1][:count]):
        return seeds
    slopes = np.asarray(_whitened_slopes(others, alpha))
    largest = np.abs(slopes).max(0)
    # The seeds get a little of every direction, in case a symmetry hides the most stretched one.
    seeds[:, : len(others)] += 100 * slopes / np.where(largest > 0, largest, 1)
    return _orthonormal(seeds)[0]


@on_host_if_short
def _whitened_slopes(constants: Constants, alpha: Gaussian) -> _Columns:
    return alpha.factor_map.T @ gradients(constants, alpha.centroid)


def _turned(columns: _Columns) -> _Columns:
    """Multiply the columns by Omega."""
    by_p, by_q = xp.split(columns, 2)
    return xp.concatenate([-by_q, by_p])


def _reflections(columns: np.ndarray) -> np.ndarray:
    """The normals v of the reflections 1 - v v^T, whose product is the Q of the columns' QR."""
    normals = np.zeros_like(columns)
    for j, normal in enumerate(normals.T):
        normal[j:] = columns[j:, j] / np.linalg.norm(columns[j:, j])
        # The sign does not change at 0, where a symmetry would leave it to rounding.
        normal[j] += -1 if normal[j] < -0.3 else 1
        normal *= np.sqrt(2) / np.linalg.norm(normal)
        columns = columns - np.outer(normal, normal @ columns)
    return normals


def affordable_ranking(problem: Problem, request: Request) -> Ranking | None:
    """Rank the directions, unless that is impossible or would cost more than it saves."""
    alpha, system, pilots = problem.alpha, problem.system, request.pilots
    if isinstance(alpha, DisorderedState):
        count = alpha.sampled_dims - alpha.signs
        pays = _FEWEST_TO_RANK <= count <= request.samples // _SAMPLES_FOR_A_NORMAL
        if not (pays and pilots and pilots.restarts is not None) or alpha.given_starts:
            return None
        return _rank_with_disorder(problem.dynamics.flow, alpha, problem.ts, pilots)
    pays = alpha.dof <= FEW_DOF or request.samples >= _SAMPLES_FOR_A_FRAME
    # Finding the frame integrates backward in time, which dissipation forbids.
    pays &= not alpha.is_matrix_free and not system.is_open
    pays &= system.stages is None or alpha.dof <= MOST_DOF_TO_RESTART
    # Only a linear map of the normals can be turned.
    if not (pays and isinstance(alpha, Gaussian)):
        return None
    if not (_takes_differences(problem.dynamics, alpha) or has_forward_mode(system.H)):
        return None
    with activity(f"finding the frame for D = {alpha.dof:,}"):
        ranking, nodes = rank_directions(
            problem.dynamics, problem.constants, alpha, problem.ts, request.pilots
        )
    if ranking is not None:
        problem.constants_hold(nodes)
    return ranking
