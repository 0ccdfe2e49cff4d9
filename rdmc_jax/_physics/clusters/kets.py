"""Where the kets of the groups lie in a point (p, q), and how operators on spins act on them.

A group's mean of an operator O is Re <phi| O |psi>. Both kets obey the group's Schroedinger
equation, which is Hamilton's for q = psi and p = -i phi. Under a bath each ket is a matrix, and the
mean is summed over its columns.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy.linalg import expm

from ..._core import AnyArray, Coordinates
from ..terms import Layout

# The axes along which the basis of the kets has its x and its z.
Frame = tuple[int, int]
Ket = Complex[Array, "states columns groups *lanes"]
Populations = Float[Array, "states groups *lanes"]
BySlot = Float[Array, "slots groups *lanes"]
# A change of basis is one matrix product for each block of spins that has up to so many states.
_MOST_IN_A_BLOCK = 16


def states_of(spin: float) -> int:
    return round(2 * spin) + 1


@functools.cache
def standard_matrices(spin: float) -> Complex[np.ndarray, "3 d d"]:
    """S^x, S^y and S^z, in the basis that runs from m = S down."""
    m = spin - np.arange(states_of(spin))
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def frame_matrix(frame: Frame) -> Float[np.ndarray, "3 3"]:
    """The rotation whose columns are the basis's own x, y and z."""
    x, z = np.eye(3)[[*frame]]
    return np.stack([x, np.cross(z, x), z], 1)


@functools.cache
def _quarter_turns(spins: tuple[float, ...]) -> list[Float[np.ndarray, "block block"]]:
    """The real matrices that take the basis along z to that along x, for each block of spins."""
    blocks = [np.eye(1)]
    for spin in spins:
        turn = expm(0.5j * np.pi * standard_matrices(spin)[1]).real
        if len(blocks[-1]) > 1 and len(blocks[-1]) * len(turn) > _MOST_IN_A_BLOCK:
            blocks.append(np.eye(1))
        blocks[-1] = np.kron(blocks[-1], turn)
    return blocks


def along_states(array: np.ndarray, like: Array) -> np.ndarray:
    return array.reshape(-1, *[1] * (like.ndim - 1))


class Kets(NamedTuple):
    """The parts of q = psi and of p = -i phi, kept apart since XLA does not vectorise complexes."""

    q_real: Array
    q_imag: Array
    p_real: Array
    p_imag: Array

    @classmethod
    def of(cls, psi: Ket, phi: Ket) -> "Kets":
        return cls(psi.real, psi.imag, phi.imag, -phi.real)

    @property
    def psi(self) -> Ket:
        return lax.complex(self.q_real, self.q_imag)

    @property
    def phi(self) -> Ket:
        return lax.complex(-self.p_imag, self.p_real)

    @property
    def populations(self) -> Populations:
        each = self.p_real * self.q_imag - self.p_imag * self.q_real
        return each[:, 0] if each.shape[1] == 1 else each.sum(1)

    def phased(self, cos: AnyArray, sin: AnyArray) -> "Kets":
        """Multiply by cos + i sin."""
        a, b, c, d = self
        return Kets(cos * a - sin * b, sin * a + cos * b, cos * c - sin * d, sin * c + cos * d)


class Family(eqx.Module):
    """Groups that have one shape. A short one is filled up with spins that nothing reads.

    Attributes:
        members: the number of the spin in each slot. An empty slot repeats the first.
        spins: the size of the spin in each slot.
    """

    members: Int[AnyArray, "slots groups"]
    is_filled: Bool[AnyArray, "slots groups"]
    spins: tuple[float, ...] = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)

    @property
    def states(self) -> int:
        return math.prod(map(states_of, self.spins))

    @property
    def count(self) -> int:
        return self.members.shape[1]

    def gathered(self, each: Float[Array, "N ..."]) -> Float[Array, "slots groups ..."]:
        return jnp.asarray(each).at[self.members].get(mode="promise_in_bounds")

    def matrices(self, slot: int) -> Complex[np.ndarray, "3 d d"]:
        """The three components of the spin in this slot."""
        return np.tensordot(frame_matrix(self.frame), standard_matrices(self.spins[slot]), 1)

    def levels(self, axis: int) -> Float[np.ndarray, "slots states"]:
        """Each spin's component in each state of the basis along this axis."""
        each = (standard_matrices(spin)[2].diagonal().real for spin in self.spins)
        return frame_matrix(self.frame)[axis].sum() * np.array([*itertools.product(*each)]).T

    def into(self, axis: int, kets: Kets) -> Kets:
        """Change to the basis along this axis."""
        if axis == self.frame[1]:
            return kets
        kets = kets if axis == self.frame[0] else self._about_z(kets, 1)
        return Kets(*(_by_blocks(_quarter_turns(self.spins), part) for part in kets))

    def out_of(self, axis: int, kets: Kets) -> Kets:
        if axis == self.frame[1]:
            return kets
        turns = [turn.T for turn in _quarter_turns(self.spins)]
        kets = Kets(*(_by_blocks(turns, part) for part in kets))
        return kets if axis == self.frame[0] else self._about_z(kets, -1)

    def _about_z(self, kets: Kets, quarters: int) -> Kets:
        angles = along_states(quarters * np.pi / 2 * self.levels(self.frame[1]).sum(0), kets[0])
        return kets.phased(np.cos(angles), np.sin(angles))

    def applied(self, slot: int, matrix: Complex[AnyArray, "d d ..."], ket: Ket) -> Ket:
        """Apply a matrix to one slot. Any further axes of the matrix are the last of the ket's."""
        before, own = math.prod(map(states_of, self.spins[:slot])), len(matrix)
        parted = ket.reshape(before, own, -1, *ket.shape[1:])
        if own > _MOST_IN_A_BLOCK:
            return jnp.einsum("ij...,aj...->ai...", matrix, parted).reshape(ket.shape)
        spare = [1] * (parted.ndim - matrix.ndim)
        columns = (matrix[:, j].reshape(own, *spare, *matrix.shape[2:]) for j in range(own))
        first, *rest = (column * parted[:, j, None] for j, column in enumerate(columns))
        return jnp.reshape(sum(rest, first), ket.shape)

    def turned(self, unitaries: Sequence[Complex[Array, "d d ..."]], ket: Ket) -> Ket:
        for slot, unitary in enumerate(unitaries):
            ket = stored(self.applied(slot, unitary, ket))
        return ket


def stored(ket: Ket) -> Ket:
    """Work out an array once. XLA would do so anew for each of its uses."""
    return lax.complex(*lax.optimization_barrier((ket.real, ket.imag)))


def _by_blocks(matrices: list[np.ndarray], part: Array) -> Array:
    shape, before = part.shape, 1
    for matrix in matrices:
        if before == 1:
            part = jnp.matmul(matrix, part.reshape(len(matrix), -1), precision="highest")
        else:
            part = part.reshape(before, len(matrix), -1)
            part = jnp.einsum("ij,ajb->aib", matrix, part, precision="highest")
        before *= len(matrix)
    return part.reshape(shape)


class Groups(Layout):
    """All the groups of a system. Its layout has the `Kets` of each family.

    Attributes:
        places: where each spin stands, when the families' slots are laid end to end.
        has_matrices: whether each ket is a matrix, as a bath needs.
        is_solved: whether there is one group, and its start has no noise.
    """

    families: tuple[Family, ...]
    places: Int[AnyArray, " N"]
    has_matrices: bool = eqx.field(static=True)
    is_solved: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        groups: Sequence[Sequence[int]],
        spins: Sequence[float],
        frame: Frame,
        has_matrices: bool,
        is_solved: bool,
    ) -> "Groups":
        ordered = [sorted(group, key=lambda i: (spins[i], i)) for group in groups]
        shapes = [tuple(spins[i] for i in group) for group in ordered]
        longest_first = sorted({*shapes}, key=lambda shape: (-len(shape), shape))
        sorted_out: dict[tuple[float, ...], list[list[int]]] = {}
        for group, own in zip(ordered, shapes, strict=True):
            shape = next(each for each in longest_first if each[: len(own)] == own)
            sorted_out.setdefault(shape, []).append(group + [-1] * (len(shape) - len(own)))
        tables = [np.array(rows, np.int32).T for rows in sorted_out.values()]
        families = tuple(
            Family(np.where(table < 0, table[0], table), table >= 0, shape, frame)
            for shape, table in zip(sorted_out, tables, strict=True)
        )
        places = np.argsort(np.concatenate([table.ravel() for table in tables]))[-len(spins) :]
        return cls(families, places.astype(np.int32), has_matrices, is_solved)

    @property
    def is_one(self) -> bool:
        return sum(family.count for family in self.families) == 1

    def shape_of(self, family: Family) -> tuple[int, int, int]:
        """A bath's noise takes one more column."""
        columns = family.states + (not self.is_solved) if self.has_matrices else 1
        return family.states, columns, family.count

    @property
    def dof(self) -> int:
        return sum(2 * math.prod(self.shape_of(family)) for family in self.families)

    def packed(self, y: Coordinates) -> tuple[Kets, ...]:
        def parts(half: Array) -> Iterator[Array]:
            first = 0
            for shape in (self.shape_of(family) for family in self.families for _ in "ri"):
                yield half[first : (first := first + math.prod(shape))].reshape(
                    shape + half.shape[1:]
                )

        p, q = parts(y.p), parts(y.q)
        return tuple(Kets(next(q), next(q), next(p), next(p)) for _ in self.families)

    def unpacked(self, packed: Sequence[Kets]) -> Coordinates:
        flat = jax.tree.map(lambda x: x.reshape(math.prod(x.shape[:3]), *x.shape[3:]), packed)
        halves = slice(2, 4), slice(0, 2)
        return Coordinates(*(jnp.concatenate([x for k in flat for x in k[own]]) for own in halves))

    def by_spin(self, each: Sequence[BySlot]) -> Float[Array, "N ..."]:
        rows = jnp.concatenate([own.reshape(-1, *own.shape[2:]) for own in each])
        return rows.at[self.places].get(mode="promise_in_bounds")


def contracted(matrix: AnyArray, array: Array) -> Array:
    return jnp.tensordot(matrix, array, 1, precision="highest")
