"""The start of each group, and the turn of a ket that goes with the turn of a spin.

A group in the state psi starts with phi = psi + 2 chi. Each amplitude of chi across psi is
(+-1 +- i) / 2, which gives all the group's operators their means and their symmetrised products.
For one spin 1/2 these are the four points of the discrete method.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._capture import on_device, on_host_if_short
from ..._core import Normals, Points, as_points, safe_root
from ..spins import SpinState
from ..state import State
from .kets import Family, Groups, Ket, Kets, frame_matrix

Rotations = Float[Array, "3 3 N"]
Unitaries = list[Complex[Array, "d d groups"]]
_ORDER = 10


def unitaries_of(family: Family, rotations: Rotations) -> Unitaries:
    """For each slot, the unitary that turns its spin by its rotation."""
    each = family.gathered(_quaternions(rotations).T)
    return [_unitary(family.matrices(slot), own.T) for slot, own in enumerate(each)]


def _quaternions(R: Rotations) -> Float[Array, "4 N"]:
    """Take the largest row of the quaternion's outer product, which has a derivative."""
    trace, one = jnp.trace(R), np.eye(3)[..., None]
    turn = jnp.stack([R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]])
    lower = jnp.concatenate([turn[:, None], R + R.swapaxes(0, 1) + (1 - trace) * one], 1)
    rows = jnp.concatenate([jnp.vstack([1 + trace, turn])[None], lower])
    row = jnp.sum(rows * jax.nn.one_hot(jnp.argmax(jnp.diagonal(rows), 1), 4).T[:, None], 0)
    return row * jnp.where(row[0] < 0, -1, 1) / jnp.sqrt(jnp.sum(row * row, 0))


def _unitary(
    matrices: Complex[np.ndarray, "3 d d"], quaternions: Float[Array, "4 groups"]
) -> Complex[Array, "d d groups"]:
    cos, axes, one = quaternions[0], quaternions[1:], np.eye(matrices.shape[1])
    generators = -2j * jnp.tensordot(axes.T, matrices, 1)
    if len(one) == 2:
        return (cos[:, None, None] * one + generators).transpose(1, 2, 0)
    sin, squarings = safe_root(jnp.sum(axes**2, 0)), len(one).bit_length() + 3
    angles = jnp.where(sin > 0, jnp.arctan2(sin, cos) / jnp.where(sin > 0, sin, 1), 1)
    small = generators * angles[:, None, None] / 2**squarings
    change = lax.fori_loop(0, _ORDER, lambda n, x: small @ (one + x) / (_ORDER - n), 0 * small)
    change = lax.fori_loop(0, squarings, lambda _, x: 2 * x + x @ x, change)
    return (one + change).transpose(1, 2, 0)


class GroupState(State):
    """A product state of spins, as the kets of their groups.

    Attributes:
        turns: take each family's first basis state to the spins' directions.
    """

    groups: Groups
    turns: tuple[Unitaries, ...]

    @classmethod
    def of(cls, alpha: SpinState, groups: Groups) -> "GroupState":
        return on_device(_state(groups, alpha.across))

    def _signs_of(self, family: Family) -> int:
        """Those of chi for one group, and of the column that shapes a bath's noise."""
        own = family.states - 1 + self.groups.has_matrices * family.states
        return 0 if self.groups.is_solved else 2 * own

    @property
    def sampled_dims(self) -> int:
        return sum(self._signs_of(family) * family.count for family in self.groups.families)

    @property
    def signs(self) -> int:
        return self.sampled_dims

    def points(self, normals: Normals) -> Points:
        return as_points(self.groups.unpacked([*self._kets(jnp.where(normals < 0, -1.0, 1.0))]))

    def _kets(self, signs: Normals) -> Iterator[Kets]:
        first, lanes = 0, signs.shape[1]
        for family, turns in zip(self.groups.families, self.turns, strict=True):
            size, count = family.states, self._signs_of(family)
            own = signs[first : (first := first + count * family.count)]
            own = own.reshape(family.count, count // 2, 2, lanes).transpose(2, 1, 0, 3)[:, :, None]
            noise, turns = lax.complex(*own), [turn[..., None] for turn in turns]
            top = jnp.zeros((size, 1, family.count, 1), complex).at[0].set(1)
            psi = phi = jnp.repeat(family.turned(turns, top), lanes, -1)
            if count:
                phi = family.turned(turns, jnp.concatenate([noise[:1] * 0 + 1, noise[: size - 1]]))
            if self.groups.has_matrices:
                psi, phi = _as_matrices(psi, phi, noise[size - 1 :] if count else None)
            yield Kets.of(psi, phi)

    def displacements(self, normals: Normals) -> Points:
        return self.points(normals) - self.centroid[:, None]

    def outliers(self, normals: Normals) -> Points:
        """One exact start may be at rest, so the step is then tried on kets of no pattern."""
        if self.sampled_dims:
            return self.points(normals)
        each = np.random.default_rng(0).normal(size=(2 * self.dof, normals.shape[1]))
        return jnp.asarray(each / math.sqrt(self.dof))

    def in_widths(self, displacements: Points) -> Points:
        return displacements

    def shape_parameters(self) -> dict[str, Array]:
        return {}  # The spins' own state describes the job.


def _as_matrices(psi: Ket, phi: Ket, signs: Ket | None) -> tuple[Ket, Ket]:
    """Hold the group's operator as phi psi^+, in the form that `bath` describes."""
    operator = phi * psi.swapaxes(0, 1).conj()
    if signs is None:
        return as_columns(operator, None)
    hermitian = (operator + operator.swapaxes(0, 1).conj()) / 2
    return as_columns(hermitian + 1j * psi * psi.swapaxes(0, 1).conj(), signs * 0.5**0.5)


def as_columns(operator: Ket, spare: Ket | None) -> tuple[Ket, Ket]:
    """Return a psi and a phi that stand for an operator. A spare column of psi changes no mean."""
    one = jnp.broadcast_to(np.eye(len(operator), dtype=complex)[..., None, None], operator.shape)
    if spare is None:
        return one, operator
    return jnp.concatenate([one, spare], 1), jnp.concatenate([operator, jnp.zeros_like(spare)], 1)


@on_host_if_short
def _state(groups: Groups, across: Float[Array, "2 3 N"]) -> GroupState:
    axes = jnp.stack([*across, jnp.cross(across[0], across[1], axis=0)], 1)
    rotations = jnp.einsum("abn,cb->acn", axes, frame_matrix(groups.families[0].frame))
    turns = tuple(unitaries_of(family, rotations) for family in groups.families)
    zeros = jnp.zeros(groups.dof)
    state = GroupState(zeros, zeros, jnp.ones(()), groups, turns)
    centre = groups.unpacked([*state._kets(jnp.zeros((state.sampled_dims, 1)))])
    return GroupState(centre.p[:, 0], centre.q[:, 0], jnp.ones(()), groups, turns)
