"""Kicks that turn each spin, read off a user's function and applied to the kets."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._capture import (
    TracedFunction,
    compiled,
)
from ..._core import (
    Coordinates,
    Half,
    Scalar,
    Spins,
    without_spins,
)
from ..spin_probes import typical_spins
from ..stages import Kind
from .kets import Groups, Kets
from .starts import Rotations, unitaries_of
from .symbols import at_spins

_KICK_TIMES = np.array([0.0, 0.37, 1.0])


def rotations_of(kick: TracedFunction) -> tuple[Rotations, Array]:
    """The matrix by which a held kick turns each spin, and whether that is all that it does."""

    def kicked(s: Spins) -> Spins:
        return jnp.stack(without_spins(Coordinates(*at_spins(kick, s)), kick.spins)[1], 1)

    probe = typical_spins(kick.spins)
    images = jax.vmap(kicked)(
        jnp.vstack([np.repeat(np.eye(3)[:, None], kick.spins, 1), probe[None]])
    )
    (x, y, z, image), R = images, images[:3].transpose(2, 0, 1)
    misfits = (
        image - jnp.einsum("abn,nb->na", R, probe),
        jnp.einsum("abn,acn->nbc", R, R) - np.eye(3),
        jnp.cross(x, y) - z,
    )
    slack = jnp.finfo(R.dtype).eps ** 0.4
    return R, functools.reduce(jnp.logical_and, (jnp.all(abs(each) < slack) for each in misfits))


class GroupKick(eqx.Module):
    """It gives NaN if a trace has hidden that the kick is no rotation."""

    kick: TracedFunction
    groups: Groups

    def __call__(self, p: Half, q: Half, t: Scalar | None) -> Coordinates:
        rotations, only_turns = rotations_of(self.kick.at(t))
        rotations, turned = jnp.where(only_turns, rotations, jnp.nan), []
        kets = self.groups.packed(Coordinates(p, q))
        for family, own in zip(self.groups.families, kets, strict=True):
            unitaries = unitaries_of(family, rotations)
            turned.append(Kets.of(*(family.turned(unitaries, ket) for ket in (own.psi, own.phi))))
        return self.groups.unpacked(turned)


@compiled()
def only_turn(kicks: Kind) -> Array:
    """Whether all the kicks of a kind only turn the spins."""

    def only_turns(row: Array) -> Array:
        kick = kicks.member(row)
        return jax.vmap(lambda t: rotations_of(kick.at(t))[1])(_KICK_TIMES).all()

    return lax.map(only_turns, jnp.arange(kicks.rows)).all()
