"""A function of degree 2 in the spins, as a function of their groups' kets.

It is taken at the mean spins. Each product within a group then gains that group's own connected
correlation, times the function's second derivative.

An observable that is a function of sums over several spins keeps the plain products of the sampled
groups' means, as it does in the plain method. Their mean is right too while the groups are apart,
and they keep the conservation laws when they are not.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._capture import (
    OfSums,
    TracedFunction,
    capture_composed,
    compiled,
    degree,
    entries_read,
    functions_of_sums,
    lifted,
    linear_in_sums,
)
from ..._core import AnyArray, Coordinates, Half, PhaseSpace, Scalar, Spins, with_spins
from ..own_products import added_to_entries, as_entries
from ..spin_probes import halves_of, probes_of, typical_spins
from .kets import Family, Groups, Kets, contracted

_PAIRS = [*itertools.combinations_with_replacement(range(3), 2)]
_Pair = tuple[int, int]
_Curvatures = Float[Array, "groups own pairs slots slots"]
_NUMBERS_AT_ONCE = 2**18


def at_spins(held: TracedFunction, s: Float[AnyArray, "N 3"]) -> PyTree[Array]:
    return held(*with_spins(None, jnp.transpose(s)))


def axes_read(function: TracedFunction) -> tuple[int, ...]:
    """The components of the spins that a function may read."""
    each = np.repeat(np.eye(3, 4, dtype=bool)[:, [1, 3, 0, 2]], function.spins, 1)
    read = entries_read(function, each)
    return (0, 1, 2) if read is None else tuple(np.flatnonzero(read.any(1)).tolist())


class _Within(NamedTuple):
    """The entries that have products within each group of a family, and their curvatures."""

    places: Int[AnyArray, "groups own"]
    curvatures: _Curvatures | None  # None if they change in time.


class _Symbol(eqx.Module):
    function: TracedFunction
    groups: Groups
    within: tuple[_Within, ...]
    axes: tuple[int, ...] = eqx.field(static=True)
    pairs: tuple[_Pair, ...] = eqx.field(static=True)
    of_sums: OfSums = eqx.field(static=True)

    def __call__(self, p: Half, q: Half, t: Scalar | None) -> PyTree[Array]:
        held, families = self.function.at(t), self.groups.families
        kets = self.groups.packed(Coordinates(p, q))
        moments = [_Moments(*both) for both in zip(families, kets, strict=True)]
        s = [
            self.groups.by_spin([own.mean(axis) for own in moments])
            if axis in self.axes
            else jnp.zeros(held.spins)
            for axis in range(3)
        ]
        values = held(*with_spins(None, s))
        for own, (places, curvatures) in zip(moments, self.within, strict=False):
            if curvatures is None:
                curvatures = _curvatures(held, self.of_sums, own.family, places, self.pairs)
            connected = jnp.stack([own.connected(*pair) for pair in self.pairs])
            changes = jnp.einsum("gepij,pijg->ge", curvatures, connected, precision="highest")
            values = added_to_entries(changes, places, values)
        return values


class _Moments:
    """The means of one family's spins and of their products."""

    def __init__(self, family: Family, kets: Kets) -> None:
        self.family, self.kets = family, kets
        self.populations = functools.cache(lambda axis: family.into(axis, kets).populations)

    def mean(self, axis: int) -> Float[Array, "slots groups"]:
        return contracted(self.family.levels(axis), self.populations(axis))

    def connected(self, a: int, b: int) -> Float[Array, "slots slots groups"]:
        family, levels = self.family, self.family.levels(a)
        if a == b:
            products = contracted(levels, levels.T[..., None] * self.populations(a)[:, None])
        else:
            products = (self._ordered(a, b) + self._ordered(b, a).swapaxes(0, 1)) / 2
        is_filled = family.is_filled[:, None] & family.is_filled
        return is_filled * (products - self.mean(a)[:, None] * self.mean(b))

    def _ordered(self, a: int, b: int) -> Float[Array, "slots slots groups"]:
        family, slots = self.family, range(len(self.family.spins))
        bras, kets = (
            jnp.stack([family.applied(j, family.matrices(j)[axis], ket) for j in slots])
            for axis, ket in ((a, self.kets.phi), (b, self.kets.psi))
        )
        return jnp.einsum("isrg,jsrg->ijg", bras.conj(), kets, precision="highest").real


def sums_in(function: TracedFunction, spins: tuple[float, ...]) -> OfSums:
    """Which of its operations are functions of sums over several spins."""
    space = PhaseSpace(0, (0.5,) * len(spins))
    probes = probes_of(function, space) if degree(function) > 1 else []
    return functions_of_sums(probes[0].function, halves_of(space)) if probes else ()


def symbol_in_groups(
    function: TracedFunction,
    groups: Groups,
    spins: tuple[float, ...],
    of_sums: OfSums | None = (),
    is_steady: bool = False,
) -> TracedFunction:
    """Convert a function of degree 2 or less.

    Args:
        of_sums: the operations that keep their plain products, or None if all do.
        is_steady: whether its products are known not to change in time.
    """
    within, pairs = list[_Within](), tuple[_Pair, ...]()
    if degree(function) > 1 and of_sums is not None:
        is_fixed = is_steady or not function.is_timed
        probes = probes_of(function, PhaseSpace(0, spins)) if is_fixed else []
        held = [probe.function for probe in probes]
        found = [_products_in(family, held, of_sums, function) for family in groups.families]
        pairs = tuple(itertools.compress(_PAIRS, np.any([each[1] for each in found], 0)))
        for family, (places, _) in zip(groups.families, found, strict=True) if pairs else ():
            inputs = function.at(0.0), of_sums, family, places, pairs
            within.append(_Within(places, _curvatures(*inputs) if is_fixed else None))
    symbol = _Symbol(function, groups, tuple(within), axes_read(function), pairs, of_sums or ())
    return lifted(symbol, groups.dof, function.is_timed)


def _products_in(
    family: Family, held: list[TracedFunction], of_sums: OfSums, function: TracedFunction
) -> tuple[Int[np.ndarray, "groups own"], Bool[np.ndarray, " 6"]]:
    """The entries with a product within each group, padded with -1, and the pairs of axes.

    Products that change in time could hide from any few probes. With none, all that is read counts.
    """
    size, axes = jax.eval_shape(as_entries, function.outputs).size, axes_read(function)
    entries = np.zeros((family.count, size), bool) if held else _read_by(family, function, size)
    pairs = np.isin(_PAIRS, axes).all(1) & (not held)
    with jax.ensure_compile_time_eval():
        for own, used in (jax.device_get(_bent(each, of_sums, family)) for each in held):
            entries, pairs = entries | own, pairs | used.any(0)
    counts, places = entries.sum(1), np.full((family.count, entries.sum(1).max(initial=1)), -1)
    places[np.arange(places.shape[1]) < counts[:, None]] = np.nonzero(entries)[1]
    return places, pairs


def _read_by(
    family: Family, function: TracedFunction, size: int
) -> Bool[np.ndarray, "groups size"]:
    is_own = (np.arange(function.spins) == np.asarray(family.members)[..., None]).any(0)
    read = entries_read(capture_composed("f", as_entries, function), np.tile(is_own, 4))
    return np.ones((family.count, size), bool) if read is None else read


def _bends(
    held: TracedFunction, of_sums: OfSums, first: Spins, second: Spins
) -> Float[Array, " entries"]:
    def entries(s: Spins) -> Array:
        return as_entries(
            linear_in_sums(held, of_sums, *(with_spins(None, x.T) for x in (zeros, s)))
        )

    zeros = jnp.zeros(first.shape)
    return jax.jvp(lambda s: jax.jvp(entries, (s,), (first,))[1], (zeros,), (second,))[1]


def _over_groups(function: Callable[[PyTree], PyTree], rows: PyTree, cost: int) -> PyTree:
    count = len(jax.tree.leaves(rows)[0])
    at_once = max(n for n in range(1, max(_NUMBERS_AT_ONCE // cost, 1) + 1) if count % n == 0)
    return lax.map(function, rows, batch_size=at_once)


@compiled("of_sums")
def _bent(held: TracedFunction, of_sums: OfSums, family: Family) -> tuple[Array, Array]:
    one = typical_spins(held.spins)
    other, units = one * np.cos(np.arange(one.size) ** 2).reshape(one.shape), np.eye(3)[_PAIRS, :]

    def of_group(members: Array) -> tuple[Array, Array]:
        is_own = jnp.isin(np.arange(held.spins), members)[:, None]
        bent = jax.vmap(
            lambda a: _bends(held, of_sums, is_own * one * a[0], is_own * other * a[1])
        )(units)
        return (bent != 0).any(0), (bent != 0).any(1)

    size = jax.eval_shape(as_entries, held.outputs).size
    return _over_groups(of_group, family.members.T, len(_PAIRS) * (one.size + size))


@compiled("of_sums", "pairs")
def _curvatures(
    held: TracedFunction,
    of_sums: OfSums,
    family: Family,
    places: AnyArray,
    pairs: tuple[_Pair, ...],
) -> _Curvatures:
    """Each is the weight of its connected product, so those of one axis are halved."""
    slots = range(len(family.spins))
    rows = np.array([(i, a, j, b) for a, b in pairs for i in slots for j in slots])

    def of_group(both: tuple[Array, Array]) -> Array:
        members, own = both

        def units(row: Array) -> Iterator[Spins]:
            for slot, axis in row.reshape(2, 2):
                yield jax.nn.one_hot(members[slot], held.spins)[:, None] * jax.nn.one_hot(axis, 3)

        found = jax.vmap(lambda row: _bends(held, of_sums, *units(row))[own], out_axes=1)(rows)
        weights = np.where(rows[:, 1] == rows[:, 3], 0.5, 1)
        return (found * weights).reshape(len(own), len(pairs), len(slots), len(slots))

    size = 3 * held.spins + jax.eval_shape(as_entries, held.outputs).size
    return _over_groups(of_group, (family.members.T, places), len(rows) * size)
