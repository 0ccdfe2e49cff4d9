"""Fock states, as a ring in the plane of each mode that is filled."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._capture import known
from .._core import AccuracyWarning, Half, Normals, Numbers, Points, warn
from .state import State

_FEW = 4


class NumberState(State):
    """A Fock state, as `number_state` makes it.

    A ring takes one normal, which sets its phase. An empty mode takes a second one.
    """

    only_stands_in: ClassVar[bool] = True

    occupations: Half
    may_be_empty: bool = eqx.field(static=True)

    @property
    def sampled_dims(self) -> int:
        return self.dof * (1 + self.may_be_empty)

    def displacements(self, normals: Normals) -> Points:
        phases = 2 * jnp.pi * ndtr(normals[: self.dof])
        radii = jnp.sqrt(self.hbar * (2 * self.occupations + 1))[:, None]
        rings = jnp.concatenate([radii * jnp.sin(phases), radii * jnp.cos(phases)])
        if not self.may_be_empty:
            return rings
        is_empty = jnp.tile(self.occupations == 0, 2)[:, None]
        return jnp.where(is_empty, jnp.sqrt(self.hbar / 2) * normals, rings)

    def in_widths(self, displacements: Points) -> Points:
        return displacements / jnp.sqrt(self.hbar / 2)

    def shape_parameters(self) -> dict[str, Array]:
        # The mark keeps a run from being pooled with one in which empty modes were rings.
        vacuum = {"is_vacuum": self.occupations == 0} if self.may_be_empty else {}
        return {"occupations": self.occupations, **vacuum}


def number_state(occupations: Numbers, hbar: ArrayLike = 1.0) -> State:
    """Make a Fock state, as rings |z|^2 = n + 1/2 with independent, uniform phases.

    That stands in for a Wigner function which is negative in places. The mean of n is exact, and
    its variance is -1/4 where it should be 0, so it suits modes that are well filled, and one of 1
    to 4 bosons warns. An empty mode is the Gaussian vacuum, which is exact. The state has no
    overlaps, and runs with `Auto` or `Full`.

    Args:
        occupations: the whole number of bosons in each mode.
        hbar: the reduced Planck constant, in your units.

    Returns:
        A state, for any estimator of means or correlations.

    Example:
        >>> twins = rd.number_state([100, 100])
    """
    n = checks.vector("occupations", occupations)
    given = known(n)
    whole = given is None or ((given >= 0) & (given == np.round(given))).all()
    checks.require(whole, "occupations", "be whole numbers, and not negative", n)
    origin = checks.vector("p", np.zeros(len(n)))
    if given is not None and len(few := np.flatnonzero((given > 0) & (given <= _FEW))):
        warn(
            f"Mode {few[0]} has the occupation {given[few[0]]:g}, and a ring stands poorly for so "
            "few bosons: its second moments are right, but its higher ones are not.",
            AccuracyWarning,
        )
    may_be_empty = given is None or not given.all()
    return NumberState(origin, origin, checks.positive("hbar", hbar), n, may_be_empty)
