"""Fock states, as rings in each mode's plane."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._core import Half, Normals, Numbers, Points
from .._tracing import known
from .state import State


class NumberState(State):
    """Make one with `number_state`. Each mode takes one normal, which sets its phase."""

    occupations: Half

    @property
    def sampled_dims(self) -> int:
        return self.dof

    def displacements(self, normals: Normals) -> Points:
        phases = 2 * jnp.pi * ndtr(normals[: self.dof])
        radii = jnp.sqrt(self.hbar * (2 * self.occupations + 1))[:, None]
        return jnp.concatenate([radii * jnp.sin(phases), radii * jnp.cos(phases)])

    def in_widths(self, displacements: Points) -> Points:
        return displacements / jnp.sqrt(self.hbar / 2)

    def shape_parameters(self) -> dict[str, Array]:
        return {"occupations": self.occupations}


def number_state(occupations: Numbers, hbar: ArrayLike = 1.0) -> State:
    """The Fock state with these occupations, as |z|^2 = n + 1/2 with independent, uniform phases.

    That stands in for a Wigner function which is negative in places. The mean of n is exact, and
    its variance is -1/4 where it should be 0, so it suits modes that are well filled. It has no
    overlaps, and runs with `Auto` or `Full`.
    """
    n = checks.vector("occupations", occupations)
    given = known(n)
    whole = given is None or ((given >= 0) & (given == np.round(given))).all()
    checks.require(whole, "occupations", "be whole numbers, and not negative", n)
    origin = checks.vector("p", np.zeros(len(n)))
    return NumberState(origin, origin, checks.positive("hbar", hbar), n)
