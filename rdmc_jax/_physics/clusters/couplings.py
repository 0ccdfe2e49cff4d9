"""Reads off H how strongly its spins are coupled, and forms the groups from that."""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from ..._capture import compiled, has_fixed_curvature
from ..._core import AnyArray, Times
from ..schedule import extremes, probe_times
from ..spin_probes import typical_spins
from ..spins import SpinState
from ..system import System
from .kets import states_of
from .rows import Rows, combed, rows_of
from .symbols import at_spins

Grouping = tuple[tuple[int, ...], ...]
_BySpin = Float[np.ndarray, " N"]
_MOST_NEIGHBOURS, _MOST_TIMES, _NUMBERS_AT_ONCE = 32, 8, 2**17
# To read fewer spins one by one takes less time than to compile the combs.
_MOST_UNCOMBED = 2**10
# Of two equal couplings, that of the closer indices counts as the stronger by about this share.
_TIE = 1e-6


class Couplings(NamedTuple):
    """The couplings of a system, averaged over its stages and over some of its `times`.

    Attributes:
        strongest: the squares of each spin's strongest few.
        total: the sum of all its squares. The others are those of `Rows`.
    """

    system: System
    alpha: SpinState
    times: Float[np.ndarray, " few"]
    strongest: scipy.sparse.csr_array = None
    total: _BySpin = None  # type: ignore[assignment]
    own: _BySpin = None  # type: ignore[assignment]
    together: _BySpin = None  # type: ignore[assignment]
    entangling: _BySpin = None  # type: ignore[assignment]

    @property
    def _at_once(self) -> int:
        return min(max(_NUMBERS_AT_ONCE // len(self.alpha.sizes), 16), len(self.alpha.sizes))

    @property
    def _unlike_times(self) -> Float[np.ndarray, " few"]:
        return self.times[:1] if has_fixed_curvature(self.system.H) else self.times

    def rows(self, spins: Int[np.ndarray, " spins"], counts: Bool[np.ndarray, " N"]) -> Rows:
        """Read the couplings of a few spins to those that count."""
        padded = np.resize(spins, self._at_once)
        found = rows_of(self.system.H, self.alpha, self._unlike_times, padded, counts)
        return Rows(*(np.asarray(each)[: len(spins)] for each in found))

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, Rows]]:
        """Yield some spins with their columns and their rows, until each has had its turn."""
        left = everyone = np.arange(count := len(self.alpha.sizes))
        if count > _MOST_UNCOMBED:
            found = combed(self.system.H, self.alpha, self._unlike_times)
            rows, columns, is_read = jax.device_get(found)
            yield everyone[is_read], columns[is_read], Rows(*(each[is_read] for each in rows))
            left = everyone[~is_read]
        for first in range(0, len(left), self._at_once):
            spins = left[first : first + self._at_once]
            columns = np.broadcast_to(everyone, (len(spins), count))
            yield spins, columns, self.rows(spins, np.ones(count, bool))

    def grouped(self, size: int) -> Grouping:
        """Form groups with no more states than `size` spins 1/2 have.

        A large spin that has a term of its own stays alone.
        """
        spins = np.array(self.alpha.sizes)
        states = [
            max(2**size, states_of(spin)) if spin > 0.5 and own > 0 else states_of(spin)
            for spin, own in zip(spins, self.own, strict=True)
        ]
        each = (_merged(self.strongest, states, 2**size, order) for order in (1, -1))
        groups = min(each, key=lambda groups: self.outside(groups).sum())
        return _packed(groups, states, 2**size)

    def outside(self, groups: Sequence[Sequence[int]]) -> _BySpin:
        """The sum of each spin's squared couplings to those of other groups."""
        owners, entries = np.zeros(len(self.total), int), self.strongest.tocoo()
        for number, group in enumerate(groups):
            owners[[*group]] = number
        inside = entries.data * (owners[entries.row] == owners[entries.col])
        return np.maximum(self.total - np.bincount(entries.row, inside, len(owners)), 0)


def couplings_of(system: System, alpha: SpinState, ts: Times) -> Couplings:
    """Read them, where all the numbers are known."""
    times = _telling_times(system, alpha, ts) if system.is_timed else np.zeros(1)
    couplings, count = Couplings(system, alpha, times), len(alpha.sizes)
    blocks = []
    for spins, others, (each, *sums) in couplings._blocks():
        rows, places = np.nonzero(each)
        columns = others[rows, places]
        ranked = each[rows, places] * (1 + _TIE / np.abs(spins[rows] - columns))
        order = np.lexsort((columns, -ranked, rows))
        kept = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_NEIGHBOURS]
        blocks.append((ranked[kept], spins[rows[kept]], columns[kept], spins, each.sum(1), *sums))
    weights, rows, columns, spins, *totals = map(np.concatenate, zip(*blocks, strict=True))
    strongest = scipy.sparse.csr_array((weights, (rows, columns)), (count, count))
    in_order = (each[np.argsort(spins)] for each in totals)
    return Couplings(system, alpha, times, strongest.maximum(strongest.T), *in_order)


def mean_couplings(each: Sequence[Couplings]) -> Couplings:
    """The means over some realisations of disorder, from which all of them take their groups."""
    parts = zip(*((x.strongest, x.total, x.own) for x in each), strict=True)
    strongest, total, own = (sum(part[1:], part[0]) / len(each) for part in parts)
    return each[0]._replace(strongest=strongest, total=total, own=own)


def _telling_times(system: System, alpha: SpinState, ts: Times) -> Float[np.ndarray, " few"]:
    """Pick a few times that show all the forms which the couplings, fields and rates take."""
    times = np.asarray(probe_times(system.schedule, extremes(ts), alpha.dof))
    each = (np.nan_to_num(np.asarray(x), posinf=0, neginf=0) for x in _forms(system, times))
    forms = np.hstack([x / (np.abs(x).max() or 1) for x in each])
    return np.resize(times[scipy.linalg.qr(forms.T, mode="r", pivoting=True)[1]], _MOST_TIMES)


@compiled()
def _forms(system: System, times: AnyArray) -> list[Float[Array, "times mixtures"]]:
    s, bath = typical_spins(system.H.spins), system.jumps and system.jumps.bath

    def at(t: Array) -> list[Array]:
        found = [*jax.jvp(jax.grad(lambda s: at_spins(system.H.at(t), s)), (0 * s,), (s,))]
        found += [at_spins(bath.rates.at(t), s)] if bath else []
        return [
            np.cos(np.outer(1 + np.arange(_MOST_TIMES), np.arange(x.size) ** 2)) @ x.ravel()
            for x in found
        ]

    return jax.lax.map(at, times)


def _merged(
    weights: scipy.sparse.csr_array, states: list[int], most: int, order: int
) -> list[list[int]]:
    """Join the two groups that are most strongly coupled, for as long as any two fit in one.

    Where couplings are equal, an `order` of 1 joins the smallest groups first, and -1 the largest.
    """
    groups, sizes = {spin: [spin] for spin in range(len(states))}, list(states)
    links: list[dict[int, float]] = [{} for _ in states]
    queue = list[tuple[float, int, int, int, int]]()

    def link(a: int, b: int, weight: float) -> None:
        if (size := sizes[a] * sizes[b]) <= most:
            links[a][b] = links[b][a] = weight
            first = min(groups[a][0], groups[b][0])
            heapq.heappush(queue, (-round(math.log(weight) / 1e-8), order * size, first, a, b))

    entries = scipy.sparse.triu(weights)
    for a, b, weight in zip(*(x.tolist() for x in (*entries.coords, entries.data)), strict=True):
        link(a, b, weight)
    while queue:
        *_, a, b = heapq.heappop(queue)
        if a in groups and b in groups:
            groups[len(sizes)] = sorted(groups.pop(a) + groups.pop(b))
            sizes.append(sizes[a] * sizes[b])
            links.append({})
            for other in sorted(each for each in {*links[a], *links[b]} if each in groups):
                link(len(sizes) - 1, other, links[a].get(other, 0) + links[b].get(other, 0))
    return sorted(groups.values())


def _packed(groups: list[list[int]], states: list[int], most: int) -> Grouping:
    """Put groups that are left small together, since a short one costs as much as a full one."""
    full, unfilled = list[list[int]](), list[list[int]]()

    def size(group: list[int]) -> int:
        return math.prod(states[spin] for spin in group)

    for group in sorted(groups, key=size, reverse=True):
        other = next((each for each in unfilled[::-1][:8] if size(each + group) <= most), None)
        if other is None:
            (unfilled if 2 * size(group) <= most else full).append(group)
        else:
            other += group
    return tuple(sorted(tuple(sorted(group)) for group in full + unfilled))
