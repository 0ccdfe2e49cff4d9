"""The local baths of spins that are in groups.

Dephasing alone is a random turn of each spin, which is exact. Any other bath acts on the operator
phi psi^+ = rho + i sigma. Its Hermitian part rho gives the trajectory's means, and is not positive.
Sigma is a true density matrix, which feels the same fields as rho and none of its noise.

Both follow the master equation. That alone would damp the fluctuations of rho, through which the
groups feel each other. So each jump L adds the noise [L, v xi^+] and its adjoint to rho, where the
mean of v v^+ is sigma, and xi is a noise of variance 1/2 in each state. The products of the group's
operators then keep their means, as they have them at the start.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._capture import in_precision_of, lifted, on_parts
from ..._core import Batch, Coordinates, cos_sin, safe_root
from ..jumps import Jumps
from ..local_bath import Amounts, Anywhere, Bath
from .kets import Family, Groups, Ket, Kets, stored
from .starts import as_columns

# This much of the identity is added to a matrix before its root is taken, which bounds the slope.
_SOFT = 1e-4
# For each jump c . s, its c.
_Factors = Complex[Array, "jumps 3 N lanes"]
_ABOUT_Z = {"decay": [1, -1j, 0], "pump": [1, 1j, 0], "dephasing": [0, 0, 2**0.5]}


class GroupBath(Bath):
    groups: Groups = eqx.field(kw_only=True)

    @property
    def is_solved(self) -> bool:
        return self.groups.is_solved

    @property
    def _jumps(self) -> int:
        return len(self.channels) if self.is_about_z else 3

    def _noises_of(self, family: Family) -> int:
        own = 2 * self._jumps * family.states if self.groups.has_matrices else 1
        return own * family.members.size * (not self.is_solved)

    @property
    def noises(self) -> int:
        """A stage with no bath takes one too, or it would be stepped as if it had other jumps."""
        return max(sum(map(self._noises_of, self.groups.families)), 1)

    def moved(
        self,
        batch: Batch,
        hbar: ArrayLike,
        duration: Array,
        normals: Float[Array, "noises lanes"],
        is_late: bool = False,
    ) -> Batch:
        if not self.channels:
            return batch
        amounts = self.amounts(batch.reading, duration)

        def moved(both: tuple[Coordinates, Array]) -> tuple[Coordinates, Array]:
            return self.groups.unpacked([*self._each(amounts, is_late, *both)]), both[1]

        return batch._replace(y=in_precision_of(on_parts(moved), (batch.y, normals))[0])

    def _each(
        self, amounts: Amounts, is_late: bool, y: Coordinates, normals: Array
    ) -> Iterator[Kets]:
        first = 0
        for family, kets in zip(self.groups.families, self.groups.packed(y), strict=True):
            own = normals[first : (first := first + self._noises_of(family))]
            own = own.reshape(len(own) // family.members.size, *family.members.shape, own.shape[-1])
            if not self.groups.has_matrices:
                yield _dephased(family, kets, family.gathered(amounts.dephasing), own[0])
                continue
            size = family.states
            operator = _outer(kets.phi[:, :size], kets.psi[:, :size])
            moves = [partial(_relaxed, family, amounts)]
            spare = None if self.is_solved else kets.psi[:, size:]
            if spare is not None:  # The noise comes at the two ends of a step.
                moves.insert(is_late, partial(_shaken, family, self._factors(amounts), own, spare))
            for move in moves:
                operator = move(operator)
            yield Kets.of(*as_columns(operator, spare))

    def _factors(self, amounts: Amounts) -> _Factors:
        if self.is_about_z:
            roots = (safe_root(getattr(amounts, name)) for name in self.channels)
            both = zip(self.channels, roots, strict=True)
            return (
                jnp.stack([np.array(_ABOUT_Z[name])[:, None, None] * root for name, root in both])
                + 0j
            )
        # Bloch's equations give back the sum of conj(c) c^T over the jumps.
        damping, pull = amounts.generator[:, :3], amounts.generator[:, 3]
        total, one = -jnp.trace(damping), np.eye(3)[..., None, None]
        turning = jnp.einsum("abc,c...->ab...", np.cross(np.eye(3)[:, None], np.eye(3)), pull)
        squares = damping + damping.swapaxes(0, 1) + total * one + 1j * turning
        root = _root(squares / jnp.where(total > 0, total, 1), _SOFT**2)
        return root.swapaxes(0, 1).conj() * safe_root(total)


def _outer(left: Ket, right: Ket) -> Ket:
    """left right^+."""
    if math.prod(left.shape[2:]) < left.shape[1]:  # Too few lanes to vectorise over.
        return jnp.einsum("ir...,jr...->ij...", left, right.conj(), precision="highest")
    first, *rest = (left[:, None, r] * right[:, r].conj() for r in range(left.shape[1]))
    return stored(sum(rest, first))


def _dephased(family: Family, kets: Kets, amounts: Array, normals: Array) -> Kets:
    angles = jnp.tensordot(family.levels(2).T, safe_root(2 * amounts) * normals, 1)
    return family.out_of(2, family.into(2, kets).phased(*cos_sin(angles[:, None])))


def _relaxed(family: Family, amounts: Amounts, operator: Ket) -> Ket:
    """Apply each spin's exact channel."""
    step, size = amounts.bloch_map().as_matrix(), family.states
    for slot, members in enumerate(family.members):
        paulis = np.r_[2 * family.matrices(slot), np.eye(2)[None]]
        to_channel = np.einsum("mab,ndc->abcdmn", paulis[:3], paulis) / 2
        change = stored(jnp.tensordot(to_channel, step[:, :, members], 2))
        parted = operator.reshape(2**slot, 2, -1, 2**slot, 2, size >> slot + 1, *operator.shape[2:])
        terms = (
            change[:, None, None, :, None, c, d] * parted[:, c, None, :, :, d, None]
            for c, d in np.ndindex(2, 2)
        )
        operator = stored(sum(terms, parted)).reshape(operator.shape)
    return operator


def _root(matrix: Ket, soft: float) -> Ket:
    """Cholesky's factor of a Hermitian matrix that is positive but for rounding."""
    rest, columns = matrix + soft * np.eye(len(matrix))[..., None, None], []
    for done in range(len(matrix)):
        own = stored(rest[:, 0] / jnp.sqrt(jnp.maximum(rest[0, 0].real, soft / 2)))
        rest = stored(rest[1:, 1:] - own[1:, None] * own[1:].conj())
        columns.append(jnp.concatenate([jnp.zeros((done, *own.shape[1:]), own.dtype), own]))
    return stored(jnp.stack(columns, 1))


def _shaken(family: Family, factors: _Factors, normals: Array, spare: Ket, operator: Ket) -> Ket:
    sigma = (operator - operator.swapaxes(0, 1).conj()) * -0.5j
    v = _outer(_root(sigma, _SOFT / len(sigma)), spare.swapaxes(0, 1).conj())
    noises = (
        lax.complex(*normals.reshape(2, len(factors), family.states, 1, *normals.shape[1:])) / 2
    )
    left, right, pulled = [], [], jnp.zeros_like(v)
    for slot, members in enumerate(family.members):
        for factor, xi in zip(factors, stored(noises)[:, :, :, slot], strict=True):
            L = stored(jnp.tensordot(family.matrices(slot), factor[:, members], (0, 0)))
            left.append(family.applied(slot, L, v))
            right.append(xi)
            pulled += family.applied(slot, L.swapaxes(0, 1).conj(), xi)
    noise = _outer(*(stored(jnp.concatenate(x, 1)) for x in ([*left, -v], [*right, pulled])))
    return stored(operator + noise + noise.swapaxes(0, 1).conj())


def jumps_in_groups(jumps: Jumps, groups: Groups) -> Jumps:
    """Convert jumps that are all in their bath."""
    bath = cast(Bath, jumps.bath)
    symbols, rates = (
        lifted(Anywhere(each), groups.dof, each.is_timed) for each in (jumps.symbols, bath.rates)
    )
    return Jumps(symbols, jumps.hbar, None, GroupBath(rates, bath.channels, groups=groups))
