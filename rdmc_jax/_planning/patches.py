"""Picks the patches on which a method for spins is tried, and lets them stand for all the spins.

Each spin takes the errors of the patches' spins that are most like it, in its start, its field, its
couplings and its bath. The error of its correlation with another is copied at the same difference
of their numbers, which on a lattice is the same distance.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import dijkstra

from .._capture import TracedFunction, on_host_if_short
from .._core import AnyArray, Coordinates
from .._physics import SpinState, System, clusters
from .problem import Problem

_MOST_PATCHES = 3
# Spins are alike if the squares of their relative differences add up to less than this.
_ALIKE = 0.05
# A spin that no patch has a like of, to this many times that, gets a patch of its own.
_UNLIKE = 5.0
# A spin in a patch stands for itself, unless it feels the cut by this much more than its likes.
_OWN = 0.3
# A spin is quiet if its likes err by less than another patch does over this.
_QUIET = 10.0
# Spins move as one past this crowding. No more of them than the second make up one large spin.
_CROWDED, _MOST_TOGETHER = 2.0, 255


class Cover(NamedTuple):
    """Some patches, with what tells one spin from another.

    Attributes:
        whole: the one large spin, if the spins are all alike and crowded.
        uneven: the share of the errors that it cannot show, since the couplings differ.
    """

    patches: list[clusters.Patch]
    features: Float[np.ndarray, "N features"]
    whole: clusters.Patch | None = None
    uneven: float = 1.0

    def distances(self) -> Float[np.ndarray, "N patched"]:
        members = np.concatenate([patch.members for patch in self.patches])
        squares = np.sum(self.features**2, 1)
        apart = squares[:, None] + squares[members] - 2 * self.features @ self.features[members].T
        return apart + np.concatenate([patch.exposure for patch in self.patches])

    def weights(self) -> list[Float[np.ndarray, "N P"]]:
        """How much each spin of each patch stands for each of the system's."""
        members, distances = [patch.members for patch in self.patches], self.distances()
        distances[np.concatenate(members), np.arange(distances.shape[1])] -= _OWN
        weights = np.exp((distances.min(1, keepdims=True) - distances) / _ALIKE)
        weights = np.where(weights > 0.01, weights, 0)
        ends = np.cumsum([len(each) for each in members])[:-1]
        return np.split(weights / weights.sum(1, keepdims=True), ends, 1)

    def delays(self, couplings: clusters.Couplings) -> list[Float[np.ndarray, " N"]]:
        """The least time in which the motion of each patch can reach each spin."""
        times = couplings.strongest.power(-0.5)
        return [dijkstra(times, indices=patch.members, min_only=True) for patch in self.patches]


def doubts_of(
    errors: list[Float[np.ndarray, "times P 3"]],
    weights: list[Float[np.ndarray, "N P"]],
    delays: list[Float[np.ndarray, " N"]],
    ts: Float[np.ndarray, " times"],
) -> Float[np.ndarray, "times N 3"]:
    """How unsure each spin's error is, given those of the patches of a `Cover`.

    The spins that stand for it may disagree. And if they are quiet, the motion of another patch
    may still reach it, though no sooner than the couplings allow.
    """
    shares, each = np.hstack(weights), np.hstack(errors)
    squares = shares @ each**2
    order, elapsed = np.argsort(np.abs(ts)), np.sort(np.abs(ts))
    own = np.maximum.accumulate(np.sqrt(squares)[order])[np.argsort(order)]
    arrived = np.zeros_like(own)
    for delay, error in zip(delays, errors, strict=True):
        so_far = np.maximum.accumulate(np.r_[[np.zeros(3)], np.abs(error).max(1)[order]])
        since = np.searchsorted(elapsed, np.abs(ts)[:, None] - delay, "right")
        arrived = np.maximum(arrived, so_far[since])
    spread = np.maximum(squares - (shares @ each) ** 2, 0)
    return np.sqrt(spread + np.maximum(arrived - _QUIET * own, 0) ** 2)


def cover_of(couplings: clusters.Couplings, groups: clusters.Grouping, most_states: int) -> Cover:
    """Begin where the spins become entangled fastest, at the edge of a group."""
    sizes, outside = np.array(couplings.alpha.sizes), couplings.outside(groups)
    centre = clusters.centre_of(couplings.alpha)
    strengths = couplings.total, couplings.entangling, couplings.own, couplings.together
    surroundings = jax.device_get(_surroundings(couplings.system, centre, couplings.times))
    starts = [10 * np.log(sizes), centre / sizes[:, None], *map(_relative, surroundings)]
    bonds = [_relative(np.sqrt(each)) / 2 for each in strengths]
    bonds.append(np.sqrt(outside / np.where(couplings.total > 0, couplings.total, 1)))
    alike, others = (np.hstack([x.reshape(len(sizes), -1) for x in own]) for own in (starts, bonds))
    cover = Cover([], np.hstack([alike, others]))
    central = 1 - np.abs(np.linspace(-1, 1, len(sizes)))
    needs = sum(map(_relative, (*strengths[:3], outside))) + 1e-4 * central
    while len(cover.patches) < _MOST_PATCHES:
        patch = clusters.Patch.around(int(np.argmax(needs)), couplings, most_states)
        if any(np.array_equal(patch.members, each.members) for each in cover.patches):
            break
        cover.patches.append(patch)
        needs = cover.distances().min(1) + 1e-4 * central
        if needs.max() < _UNLIKE * _ALIKE:
            break
    is_uniform = np.allclose(centre, centre[0]) and np.sum(np.var(alike, 0)) < _ALIKE
    is_uniform &= sizes[0] == 0.5 and not couplings.system.is_open
    if not (is_uniform and cover.patches[0].crowding > _CROWDED):
        return cover
    neighbours = round(couplings.together.sum() / couplings.total.sum())
    count = min(neighbours + 1, _MOST_TOGETHER)
    if count <= len(cover.patches[0].members):
        return cover
    return cover._replace(
        whole=clusters.Patch.of_all(count), uneven=1 - neighbours / (len(sizes) - 1)
    )


def _relative(each: np.ndarray) -> np.ndarray:
    """Divide each spin's numbers by the size of the largest spin's."""
    each = np.nan_to_num(each, posinf=0, neginf=0)
    return each / (np.linalg.norm(each.reshape(len(each), -1), axis=1).max() or 1)


@on_host_if_short
def _surroundings(system: System, centre: AnyArray, times: AnyArray) -> list[Array]:
    """Each spin's field at the start, its rates and its image under any kicks, at each time."""

    def at(t: Array) -> list[Array]:
        found = [jax.grad(functools.partial(clusters.at_spins, system.H.at(t)))(centre)]
        if system.jumps and system.jumps.bath:
            rates = clusters.at_spins(system.jumps.bath.rates.at(t), centre)
            found.append(rates.reshape(-1, len(centre)).T)
        if system.kicks:
            images = Coordinates(*clusters.at_spins(system.kicks.at(t), centre))
            found.append(jnp.concatenate(images).reshape(-1, len(centre)).T)
        return found

    return jax.vmap(at, out_axes=1)(jnp.asarray(times))


def on_patch(
    problem: Problem, patch: clusters.Patch, functions: dict[str, TracedFunction]
) -> Problem:
    """Pose the problem for one patch, with these functions of its spins."""
    alpha = cast(SpinState, problem.alpha)
    system = patch.system(clusters.with_jumps_in_baths(problem.system, alpha.sizes), alpha)
    return problem.with_physics(
        problem.quantity.with_functions(functions), system, patch.state(alpha)
    )
