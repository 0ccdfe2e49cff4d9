"""Finds the part of a user's jumps that acts on one spin 1/2 at a time, which the local bath takes.

A jump that reads one spin is told by its program. Others may hide such jumps: the master equation
is the same for the jumps L and for M L, if M^+ M = 1. So those are mixed to bring out as much as
they hold. The rest keep the general Langevin equation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int
from scipy.sparse.csgraph import connected_components

from .._capture import TracedFunction, capture, capture_composed, compiled, degree, entries_read
from .._core import PhaseSpace
from .local_bath import Generator
from .spin_probes import Probe, Rows, as_rows, halves_of, point_of, probes_of, typical_spins

_NONE, _MANY = -1, -2
# Jumps are mixed only if they have no more coefficients than this.
_MOST_COEFFICIENTS = 2**20
_NEGLIGIBLE = 1e-10


class Parted(NamedTuple):
    """A function of jumps in two parts. One that is empty is None."""

    rest: TracedFunction | None
    generator: TracedFunction | None


def parted(given: TracedFunction, space: PhaseSpace) -> Parted:
    """Take the jumps on single spins out of one of the user's functions."""
    if 0.5 not in space.spins or not 0 < degree(given) < np.inf:
        return Parted(given, None)
    jumps = capture_composed("jumps", as_rows, given)
    if (owners := _owners(jumps, space)) is None:
        return Parted(given, None)
    probes = probes_of(jumps, space)
    is_linear, is_hermitian = _kinds(probes)
    # A Hermitian jump only turns its spins at random, which the Langevin equation does exactly.
    owners = np.where((is_linear | (degree(given) == 1)) & ~is_hermitian, owners, _NONE)
    single, many = np.flatnonzero(owners >= 0), np.flatnonzero(owners == _MANY)
    mixing = _mixing(probes, many, space)
    if not len(single) and mixing is None:
        return Parted(given, None)
    others = np.flatnonzero(owners == _NONE if mixing else owners < 0)

    def local(rows: Rows) -> Rows:
        return jnp.append(rows[single], mixing.to_local @ rows[many]) if mixing else rows[single]

    def rest(rows: Rows) -> Rows:
        return jnp.append(rows[others], mixing.to_rest @ rows[many]) if mixing else rows[others]

    spins = np.append(owners[single], mixing.owners) if mixing else owners[single]
    has_rest = len(others) or (mixing and len(mixing.to_rest))
    return Parted(
        capture_composed("jumps", rest, jumps) if has_rest else None,
        _captured_generator(capture_composed("jumps", local, jumps), spins, space),
    )


def generator_of_all(jumps: TracedFunction, space: PhaseSpace) -> TracedFunction | None:
    """Bloch's equations under these jumps, if each is linear in one spin 1/2 or is fixed."""
    if degree(jumps) != 1 or set(space.spins) != {0.5} or (owners := _owners(jumps, space)) is None:
        return None
    return None if _MANY in owners else _captured_generator(jumps, np.maximum(owners, 0), space)


def _captured_generator(
    jumps: TracedFunction, owners: np.ndarray, space: PhaseSpace
) -> TracedFunction:
    generator = partial(_generator, jumps, owners, space)
    whole = (lambda p, q, t: generator(t)) if jumps.is_timed else (lambda p, q: generator(None))
    return capture("jumps", whole, space.dof, may_be_timed=True)


def _owners(jumps: TracedFunction, space: PhaseSpace) -> Int[np.ndarray, " jumps"] | None:
    """The spin that each jump reads. It is `_NONE` for one that reads anything but spins 1/2."""
    halves = halves_of(space)
    if (read := entries_read(jumps, np.vstack([*halves, ~halves[0].any(0)]))) is None:
        return None
    zeros, ones = read[:-1].reshape(len(halves), 2, -1).swapaxes(0, 1)
    owners = np.where((ones & zeros).any(0), _MANY, 2 ** np.arange(len(halves)) @ ones)
    return np.where(read[-1] | ~read.any(0), _NONE, owners)


def _kinds(probes: list[Probe]) -> tuple[np.ndarray, np.ndarray]:
    """Which jumps were seen to be linear, and which to be Hermitian but for a phase."""
    with jax.ensure_compile_time_eval():
        values = np.nan_to_num([np.asarray(_at_few_points(each)) for each in probes])
    first, second, both = (values[:, 1:] - values[:, :1]).swapaxes(0, 1)
    size = np.abs(first) + np.abs(second)
    is_linear = np.abs(both - first - second) <= _NEGLIGIBLE * size
    is_hermitian = np.abs((first.conj() * second).imag) <= _NEGLIGIBLE * size**2
    return size.any(0) & is_linear.all(0), size.any(0) & is_hermitian.all(0)


@compiled()
def _at_few_points(probe: Probe) -> Complex[Array, "4 jumps"]:
    one = typical_spins(len(probe.spins))
    other = one * np.cos(np.arange(one.size) ** 2).reshape(one.shape)
    return jax.vmap(probe.rows)(np.stack([0 * one, one, other, one + other]))


class _Mixing(NamedTuple):
    """Two matrices that act on the jumps. The first gives jumps that each read one spin."""

    to_local: Complex[np.ndarray, "local jumps"]
    to_rest: Complex[np.ndarray, "rest jumps"]
    owners: Int[np.ndarray, " local"]


def _mixing(probes: list[Probe], rows: np.ndarray, space: PhaseSpace) -> _Mixing | None:
    """Linked spins all take the largest share of their rates that leaves the rest positive."""
    count = len(space.spins)
    if not 0 < 3 * count * len(rows) <= _MOST_COEFFICIENTS:
        return None
    with jax.ensure_compile_time_eval():
        each = [np.asarray(_slopes(f))[rows] for f in probes]
    each = [x / np.abs(x).max() for x in each if 0 < np.abs(x).max() < np.inf]
    if not each:
        return None
    slopes = np.concatenate(each, 2)  # A jump is local only if it is so in every probe.
    scales = np.linalg.norm(slopes, axis=(0, 2))
    balanced = (slopes / np.where(scales > 0, scales, 1)[:, None]).reshape(len(rows), -1)
    left, values, right = np.linalg.svd(balanced, full_matrices=False)
    rank = np.sum(values > _NEGLIGIBLE**0.5 * values[0])
    whitening, whitened = (left / np.where(values > 0, values, 1))[:, :rank].conj().T, right[:rank]
    found, owners = [], list[int]()
    for spin, own in enumerate(whitened.reshape(rank, count, -1).swapaxes(0, 1)):
        mixtures, weights, directions = np.linalg.svd(own, full_matrices=False)
        if (is_alone := weights > 1 - _NEGLIGIBLE).any():
            block = balanced.reshape(slopes.shape)[:, spin]
            # This is the most of the spin's own rates that lies along those directions.
            inverse = directions[is_alone] @ np.linalg.pinv(block, _NEGLIGIBLE**0.5)
            amounts, turn = np.linalg.eigh(inverse @ inverse.conj().T)
            found.append((mixtures[:, is_alone] @ turn / amounts**0.5).conj().T @ whitening)
            owners += [spin] * is_alone.sum()
    if not found:
        return None
    to_local = np.concatenate(found)
    overlaps = to_local @ to_local.conj().T
    groups = connected_components(np.abs(overlaps) > _NEGLIGIBLE, directed=False)[1]
    for group in (groups == number for number in np.unique(groups)):
        to_local[group] /= np.linalg.eigvalsh(overlaps[group][:, group])[-1] ** 0.5
    # Only what the jumps span needs a noise.
    span = left[:, :rank]
    shares, turn = np.linalg.eigh(np.eye(rank) - (to_local @ span).conj().T @ (to_local @ span))
    is_left = shares > _NEGLIGIBLE
    to_rest = (span @ turn[:, is_left] * shares[is_left] ** 0.5).conj().T
    return _Mixing(to_local, to_rest, np.array(owners))


@compiled()
def _slopes(probe: Probe) -> Complex[Array, "jumps N 3"]:
    return jax.jacfwd(probe.rows)(jnp.zeros((len(probe.spins), 3)))


def _generator(
    jumps: TracedFunction, owners: np.ndarray, space: PhaseSpace, t: Array | None
) -> Generator:
    """Bloch's equations under jumps c_0 + c . s, which each read the spin that owns them."""
    count = len(space.spins)

    def along(direction: Array) -> Rows:
        return jumps.at(t)(*point_of(space, jnp.tile(direction, (count, 1))))

    constant, c = along(jnp.zeros(3)), jax.jacfwd(along)(jnp.zeros(3))
    squares = (c.conj()[:, :, None] * c[:, None]).real
    damping = (squares - jnp.trace(squares, axis1=1, axis2=2)[:, None, None] * np.eye(3)) / 2
    # A constant in a jump acts as a field.
    turning = jnp.cross((constant.conj()[:, None] * c).imag[:, None], np.eye(3))
    each = jnp.concatenate([damping + turning, jnp.cross(c.real, c.imag)[:, :, None]], 2)
    return jnp.moveaxis(jax.ops.segment_sum(each, owners, count), 0, -1)
