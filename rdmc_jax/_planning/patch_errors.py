"""What a patch measures, and the error in the user's own observable that follows from it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._capture import TracedFunction, compiled, degree, lifted
from .._core import AnyArray, Coordinates, Half, Spins, without_spins
from .._kernel import products
from .._physics import clusters
from .quantity import Quantity

# Each block of samples sums over the pairs of spins by so many random probes along each axis.
_PROBES = 4
# Spins so far apart are moved together, to find how much an observable can change.
_STRIDE = 240
_Functions = dict[str, TracedFunction]
_Probes = Inexact[Array, "N 3 probes"]


class _Spins(eqx.Module):
    """1, and then some components of each spin. If `are_paired`, all the products of two."""

    axes: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    are_paired: bool = eqx.field(static=True, default=False)

    def __call__(self, p: Half, q: Half, t: None) -> Array:
        s = without_spins(Coordinates(p, q), len(p) // 2)[1]
        own = jnp.concatenate([jnp.ones(1), *(s[axis] for axis in self.axes)])
        return own[:, None] * own if self.are_paired else own.reshape(self.shape)


class Moments(NamedTuple):
    """The means and the connected products of spins. A correlation's second spin is the earlier."""

    first: Float[AnyArray, "... P 3"]
    second: Float[AnyArray, "... P 3"]
    connected: Inexact[AnyArray, "... P 3 P 3"] | None


@dataclasses.dataclass(frozen=True)
class Reading:
    """The moments of the spins that a quantity depends on.

    Attributes:
        first, second: the components that each factor reads. A linear mean has no second.
    """

    first: tuple[int, ...]
    second: tuple[int, ...] | None
    has_two_times: bool

    @classmethod
    def of(cls, quantity: Quantity) -> "Reading":
        f, *g = quantity.functions.values()
        if g or degree(f) > 1:
            return cls(clusters.axes_read(f), clusters.axes_read([f, *g][-1]), bool(g))
        return cls((0, 1, 2), None, False)

    def functions(self, count: int) -> _Functions:
        """Those that a patch of so many spins is run with."""
        each = {"f": _Spins(self.first, (-1, 1), not (self.has_two_times or self.second is None))}
        if self.has_two_times:
            each["g"] = _Spins(self.second or (), (1, -1))
        return {name: lifted(own, 2 * count, False, count) for name, own in each.items()}

    def moments(self, values: Inexact[np.ndarray, "... rows columns"], count: int) -> Moments:
        def places(axes: tuple[int, ...]) -> np.ndarray:
            return np.eye(3 * count)[:, [3 * i + a for a in axes for i in range(count)]]

        rows, columns = places(self.first), places(self.second or ())
        first, second = values[..., 1:, 0].real @ rows.T, values[..., 0, 1:].real @ columns.T
        connected = rows @ values[..., 1:, 1:] @ columns.T - first[..., None] * second[..., None, :]
        shape = (*values.shape[:-2], count, 3)
        paired = None if self.second is None else connected.reshape(*shape, count, 3)
        return Moments(first.reshape(shape), second.reshape(shape), paired)


class Tried(NamedTuple):
    """A patch's exact moments, and the errors of each block of a method's samples.

    Attributes:
        members: None for one large spin, whose errors are shared by all spins and all pairs.
        weights: how much each of its spins stands for each of the system's.
    """

    members: Int[AnyArray, " P"] | None
    weights: Float[AnyArray, "N P"]
    exact: Moments
    errors: Moments  # The blocks are their second axis.

    def applied(self, probes: _Probes) -> _Probes:
        """Apply the errors of all the system's pairs, as one matrix, at one time and block."""
        connected, members, count = self.errors.connected, self.members, len(probes)
        assert connected is not None
        none = jnp.zeros(probes.shape, connected.dtype)
        if members is None:
            return none + connected[0, :, 0] @ probes.mean(0)

        def with_row(total: _Probes, row: tuple[AnyArray, ...]) -> tuple[_Probes, None]:
            spin, weights, own = row
            others = probes[(jnp.arange(count)[:, None] + members - spin) % count]
            return total + weights[:, None, None] * jnp.einsum("apb,npbr->nar", own, others), None

        return lax.scan(with_row, none, (members, self.weights.T, connected))[0]


@compiled()
def errors_in(
    functions: _Functions, ts: AnyArray, patches: list[Tried], doubts: Float[AnyArray, "times N 3"]
) -> PyTree[Array]:
    """The error that each block gives for the user's quantity, with the blocks as second axis.

    The `doubts` of the spins' errors count as noise, so pairs of blocks are shifted by them.
    """
    blocks, count, rng = patches[0].errors.first.shape[1], doubts.shape[1], np.random.default_rng(0)
    signs = rng.choice(np.array([-1, 1], np.int8), (blocks, count, 1, _PROBES, 1))
    sides = rng.choice(np.array([-1, 1], np.int8), (blocks // 2, count, 3))

    def at_time(row: tuple[Array, list[Moments], list[Moments], Spins]) -> PyTree[Array]:
        t, exact, errors, doubt = row

        def of_block(block: tuple[list[Moments], Array, Array]) -> PyTree[Array]:
            each = [Tried(*x[:2], *own) for x, *own in zip(patches, exact, block[0], strict=True)]
            probes = (block[1] * np.eye(3)[:, None]).reshape(count, 3, -1)
            shift = (blocks - 1) ** 0.5 * block[2] * doubt
            return _error([f.at(t) for f in functions.values()], each, probes, shift)

        return lax.map(of_block, (errors, signs, np.r_[sides, -sides]))

    return lax.map(at_time, (ts, [x.exact for x in patches], [x.errors for x in patches], doubts))


def _error(
    held: list[TracedFunction], patches: list[Tried], probes: _Probes, shift: Spins
) -> PyTree[Array]:
    def spread(pick: Callable[[Tried], Moments], among: list[Tried]) -> tuple[Spins, ...]:
        weights = jnp.hstack([each.weights for each in among])
        firsts, seconds, _ = zip(*map(pick, among), strict=True)
        return weights @ jnp.vstack(firsts), weights @ jnp.vstack(seconds)

    def whole(first: Spins, second: Spins) -> PyTree[Array]:
        f, *g = map(clusters.at_spins, held, (first, second))
        return products(f, *g) if g else f

    means = spread(lambda each: each.exact, [each for each in patches if each.members is not None])
    by_first, by_second = spread(lambda each: each.errors, patches)
    found = jax.jvp(whole, means, (by_first + shift, by_second))[1]
    if patches[0].errors.connected is None:
        return found

    def of_probe(image: Spins, probe: Spins) -> PyTree[Array]:
        first, second = (image, 0 * image), (0 * probe, probe) if held[1:] else (probe / 2, probe)
        return jax.jvp(lambda *both: jax.jvp(whole, both, first)[1], means, second)[1]

    def summed(images: _Probes) -> PyTree[Array]:
        return jax.tree.map(
            lambda leaf: leaf.sum(0) / _PROBES, jax.vmap(of_probe, -1)(images, probes)
        )

    images = sum((each.applied(probes) for each in patches), jnp.zeros(()))
    found = jax.tree.map(jnp.add, found, summed(images.real))
    if not jnp.iscomplexobj(images):
        return found
    return jax.tree.map(lambda own, imag: own + 1j * imag, found, summed(images.imag))


@compiled()
def spans_of(functions: _Functions, centre: AnyArray, ts: AnyArray) -> PyTree[Array]:
    """How far each number changes if each spin is turned over. For one spin 1/2 that is 1.

    A product counts by half, since each of its factors is typically half of its own span. That is
    tried at the start, and on spins of no pattern.
    """
    sizes = jnp.linalg.norm(centre, axis=1)
    mixed = sizes[:, None] * np.random.default_rng(0).choice([-1, -0.8, 0.9, 1], (len(sizes), 3))

    def span(function: TracedFunction, at: Spins, t: Array) -> PyTree[Array]:
        slope = jax.linearize(functools.partial(clusters.at_spins, function.at(t)), at)[1]

        def add(total: PyTree[Array], first: Array) -> tuple[PyTree[Array], None]:
            is_moved = (np.arange(len(sizes)) % _STRIDE == first)[:, None]
            each = jax.vmap(slope)(2 * sizes[:, None] * is_moved * np.eye(3)[:, None])
            return jax.tree.map(lambda a, b: a + jnp.linalg.norm(b, axis=0), total, each), None

        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), function.outputs)
        return lax.scan(add, zeros, jnp.arange(min(len(sizes), _STRIDE)))[0]

    def largest(function: TracedFunction) -> PyTree[Array]:
        at_both = functools.partial(
            jax.vmap(functools.partial(span, function), (0, None)), jnp.stack([centre, mixed])
        )
        each = lax.map(at_both, ts if function.is_timed else ts[:1])
        return jax.tree.map(lambda leaf: leaf.max((0, 1)) / (1 + (degree(function) == 2)), each)

    f, *g = map(largest, functions.values())
    return jax.tree.map(lambda leaf: leaf / 2, products(f, *g)) if g else f
