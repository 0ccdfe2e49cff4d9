"""Gives the product of a spin 1/2 with itself the meaning that it has for the operators.

Any function of one spin 1/2 is linear in it: the square of a component is 1/4, and the symmetrised
product of two is 0. The linear function that stands for f is its mean over the eight points
(+-1, +-1, +-1) / 2, with the weights 1 + 4 s . point.

Within a function of sums over several spins, the plain products are kept. Their errors offset those
of the other terms, and they keep the conservation laws.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._capture import (
    OfSums,
    TracedFunction,
    capture,
    compiled,
    degree,
    functions_of_sums,
    has_mark,
    linear_in_sums,
    marked,
)
from .._core import (
    AccuracyWarning,
    AnyArray,
    Coordinates,
    Half,
    PhaseSpace,
    warn,
    with_spins,
    without_spins,
)
from .spin_probes import Probe, halves_of, probes_of, typical_spins

_CORNERS = np.array([*itertools.product([-0.5, 0.5], repeat=3)])
_PAIRS = np.triu_indices(3)
# Spins so far apart are tried together. If they are coupled, each is then tried by itself.
_GROUPS = 251
# Up to this many spins, every product among them is replaced, and not one spin's at a time.
_FEW_SPINS = 3
_REPLACED = "rdmc_jax: own products"
_Entries = Float[Array, " entries"]
# It takes a spin's number and a new place for it.
_WithOneMoved = Callable[[ArrayLike, Float[Array, " 3"]], _Entries]


def as_operator(
    name: str, given: object, function: TracedFunction, space: PhaseSpace
) -> TracedFunction:
    """Replace the own products in the function that was captured from the `given` one."""
    if 0.5 not in space.spins or degree(function) < 2 or getattr(given, "is_its_own_symbol", False):
        return function
    probes, count = probes_of(function, space), len(space.spins)
    groups = np.arange(min(count, _GROUPS))
    if not any(_bends(each, (), groups, _GROUPS).any() for each in probes):
        return function
    of_sums = functions_of_sums(probes[0].function, halves_of(space))
    if any(of_sums) and not any(_bends(each, of_sums, groups, _GROUPS).any() for each in probes):
        return function
    # What cancels the own products in a square, as in S^2 - sum(s^2), has to stay.
    entries = {spin: _own_entries(probes, of_sums, spin) for spin in range(count)}
    if not (entries := {spin: own for spin, own in entries.items() if len(own)}):
        return function
    spins, most = np.array([*entries]), max(map(len, entries.values()))
    places = np.array(
        [np.pad(own, (0, most - len(own)), constant_values=-1) for own in entries.values()]
    )
    mend = _of_quadratic if degree(function) == 2 else _of_any
    replaced = mend(function, space, of_sums, spins, places)

    def symbol(p: Half, q: Half, t: ArrayLike | None) -> PyTree[Array]:
        return replaced(p, marked(q, _REPLACED), t)

    whole = (
        (lambda p, q, t: symbol(p, q, t))
        if function.is_timed
        else (lambda p, q: symbol(p, q, None))
    )
    mended = capture(name, whole, space.dof, may_be_timed=True)
    mended = dataclasses.replace(mended, spins=count)
    may_remain = mend is _of_any and not any(of_sums)
    if may_remain and any(
        _bends(each, (), spins, count).any() for each in probes_of(mended, space)
    ):
        warn(
            f"{name} is not linear in several spins 1/2 at once, as (s[0, 2] * s[1, 2]) ** 2 is. "
            "Its value is then not that of the operator. Write each term so that it holds a spin "
            "only once.",
            AccuracyWarning,
        )
    return mended


def had_own_products(function: TracedFunction) -> bool:
    return has_mark(function, _REPLACED)


def as_entries(values: PyTree[Array]) -> _Entries:
    parts = ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in jax.tree.leaves(values))
    return jnp.concatenate([jnp.ravel(part) for own in parts for part in own])


def with_entries_added(values: PyTree[Array], change: _Entries) -> PyTree[Array]:
    leaves, tree = jax.tree.flatten(values)
    ends = np.cumsum([leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves])

    def added(leaf: Array, own: _Entries) -> Array:
        parts = own.reshape(-1, *leaf.shape)
        return leaf + (lax.complex(*parts) if jnp.iscomplexobj(leaf) else parts[0])

    return jax.tree.unflatten(tree, map(added, leaves, jnp.split(change, ends[:-1])))


def _bends(probe: Probe, of_sums: OfSums, groups: np.ndarray, stride: int) -> np.ndarray:
    """Which entries are not linear in each group of spins."""
    with jax.ensure_compile_time_eval():
        return np.asarray(_bent(probe, of_sums, groups, stride))


@compiled("of_sums")
def _bent(
    probe: Probe, of_sums: OfSums, groups: Int[AnyArray, " groups"], stride: int
) -> Bool[Array, " entries"]:
    count, is_half = len(probe.spins), np.array(probe.spins) == 0.5
    s = typical_spins(count)
    base, move = probe.point(s), 1 + np.cos(np.arange(s.size) ** 2).reshape(s.shape) / 4

    def tried(found: Array, group: Array) -> tuple[Array, None]:
        nudge = ((np.arange(count) % stride == group) & is_half)[:, None] * move
        low, middle, high = jax.vmap(
            lambda sign: as_entries(
                linear_in_sums(probe.function, of_sums, base, probe.point(s + sign * nudge))
            )
        )(jnp.array([-1.0, 0, 1]))
        rounding = jnp.finfo(low.dtype).eps ** 0.7 * (abs(low) + abs(middle) + abs(high))
        return found | (jnp.abs(low + high - 2 * middle) > rounding), None

    none = jnp.zeros(jax.eval_shape(as_entries, probe.function.outputs).shape, bool)
    return lax.scan(tried, none, jnp.asarray(groups))[0]


def _own_entries(probes: list[Probe], of_sums: OfSums, spin: int) -> np.ndarray:
    one, count = np.array([spin]), len(probes[0].spins)
    found = np.any([_bends(each, (), one, count) for each in probes], 0)
    if any(of_sums) and found.any():
        found &= np.any([_bends(each, of_sums, one, count) for each in probes], 0)
    return np.flatnonzero(found)


def _with_one_moved(
    held: TracedFunction, of_sums: OfSums, y: Coordinates, hbar: ArrayLike
) -> _WithOneMoved:
    modes, components = without_spins(y, held.spins)

    def value(spin: ArrayLike, s: Array) -> _Entries:
        is_moved = np.arange(held.spins) == spin
        moved = (
            jnp.where(is_moved, hbar * new, old) for new, old in zip(s, components, strict=True)
        )
        return as_entries(linear_in_sums(held, of_sums, y, with_spins(modes, moved)))

    return value


def added_to_entries(
    changes: Float[Array, "spins own"], places: AnyArray, values: PyTree[Array]
) -> PyTree[Array]:
    """Add each row of changes to the entries that it belongs to. A place of -1 is padding."""
    size, changes = jax.eval_shape(as_entries, values).size, changes * (places >= 0)
    total = (
        changes.sum()[None]
        if size == 1
        else jax.ops.segment_sum(changes.ravel(), places.ravel() % size, size)
    )
    return with_entries_added(values, total)


def _of_quadratic(
    function: TracedFunction,
    space: PhaseSpace,
    of_sums: OfSums,
    spins: np.ndarray,
    places: np.ndarray,
) -> Callable[..., PyTree[Array]]:
    """The own products have coefficients that the trajectories share, and so cost them little."""

    def curvatures(t: ArrayLike | None) -> Array:
        return _curvatures(function.at(t), of_sums, space.hbar, spins, places)

    # A pair of components that is never multiplied is left out, so that H may still be split.
    with jax.ensure_compile_time_eval():
        seen = [
            _curvatures(x.function, of_sums, x.hbar, spins, places)
            for x in probes_of(function, space)
        ]
        pairs = np.flatnonzero(np.any(seen, (0, 1, 2)))
    fixed = None if function.is_timed else curvatures(None)

    def symbol(p: Half, q: Half, t: ArrayLike | None) -> PyTree[Array]:
        s = [
            each[spins] / space.hbar for each in without_spins(Coordinates(p, q), function.spins)[1]
        ]
        own, changes = curvatures(t) if fixed is None else fixed, jnp.zeros(places.shape)
        for pair in pairs:
            a, b = _PAIRS[0][pair], _PAIRS[1][pair]
            product = (s[a] * s[a] - 0.25) / 2 if a == b else s[a] * s[b]
            changes -= own[:, :, pair] * product[:, None]
        return added_to_entries(changes, places, function.as_written.at(t)(p, q))

    return symbol


@compiled("of_sums")
def _curvatures(
    held: TracedFunction, of_sums: OfSums, hbar: ArrayLike, spins: AnyArray, places: AnyArray
) -> Float[Array, "spins own 6"]:
    value = _with_one_moved(held, of_sums, Coordinates(*jnp.zeros((2, held.dof))), hbar)

    def of_one(row: tuple[Array, Array]) -> Array:
        return jax.jacfwd(jax.jacfwd(lambda s: value(row[0], s)[row[1]]))(jnp.zeros(3))[:, *_PAIRS]

    return lax.map(of_one, (spins, places))


def _of_any(
    function: TracedFunction,
    space: PhaseSpace,
    of_sums: OfSums,
    spins: np.ndarray,
    places: np.ndarray,
) -> Callable[..., PyTree[Array]]:
    """Each trajectory evaluates the function at the eight points of each spin."""

    def symbol(p: Half, q: Half, t: ArrayLike | None) -> PyTree[Array]:
        held, y = function.at(t), Coordinates(p, q)
        modes, components = without_spins(y, function.spins)
        s, values = jnp.stack(components, 1) / space.hbar, held(p, q)
        weights = (1 + 4 * s[spins] @ _CORNERS.T) / 8
        if len(spins) <= _FEW_SPINS and not any(of_sums):
            chosen = np.array([*itertools.product(range(8), repeat=len(spins))])
            each = jax.vmap(lambda own: s.at[spins].set(own) * space.hbar)(
                jnp.asarray(_CORNERS[chosen])
            )
            at_corners = jax.vmap(lambda S: held(*with_spins(modes, S.T)))(each)
            shares = math.prod(weights[n, own] for n, own in enumerate(chosen.T))
            return jax.tree.map(lambda leaf: jnp.tensordot(shares, leaf, 1), at_corners)
        value = _with_one_moved(held, of_sums, y, space.hbar)

        def change(spin: AnyArray, own: AnyArray, weights: Array) -> Array:
            return (
                weights @ jax.vmap(partial(value, spin))(jnp.asarray(_CORNERS))[:, own]
                - as_entries(values)[own]
            )

        return added_to_entries(jax.vmap(change)(spins, places, weights), places, values)

    return symbol
