"""Chooses the directions to sample, and splits the packet to match.

The packet becomes a marginal density that is sampled, and a conditional one that is integrated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .. import _checks as checks
from .._capture import compiled, known
from .._core import AnyArray, Matrix, Numbers, Times, orthonormalise
from .._physics import Gaussian, require_gaussian
from .survey import CONTRACTING, FLOW, GRADIENT, OrbitSurvey


class Partition(NamedTuple):
    """Which of the survey's columns are sampled, and how the others are integrated.

    The flags are traced under jit, unless a plan or a `Frame` fixes them.
    """

    sampled: Bool[AnyArray, " n"]
    # These directions are integrated and move linearly, so all trajectories share their image.
    straight: Bool[AnyArray, " n"]
    # The constants whose flows are integrated along.
    flowing: Bool[AnyArray, " constants"]
    # Something integrated neither contracts nor follows a flow, so a transport needs its tangent.
    needs_tangents: Bool[AnyArray, ""]
    # The last constant's gradient is integrated too, and transport is a sum over recurrences.
    recurrent: Bool[AnyArray, ""]
    stationary: Bool[AnyArray, ""]

    def fixed(self) -> "Partition":
        """Use NumPy arrays if the values are known, so that shapes and code can follow them."""
        flags = [known(flag) for flag in self]
        return self if any(flag is None for flag in flags) else Partition(*flags)

    @property
    def sampled_dims(self) -> int | None:
        """The number of sampled directions, if it is known."""
        return int(self.sampled.sum()) if isinstance(self.sampled, np.ndarray) else None


class PartitionRules(NamedTuple):
    """The demands of the method and the quantity on the partition, known before tracing."""

    # Linear directions may be integrated only if the integral over them is then exact enough.
    linear_tol: float | None
    integrate_constants: bool
    sampled_dims: int | None
    paper_frame: bool


@compiled("rules")
def choose_partition(survey: OrbitSurvey, ts: Times, rules: PartitionRules) -> Partition:
    """Sample the expanding directions and the constants' gradients, as far as the rules allow.

    A direction that moves linearly is integrated all the same. So is the energy's gradient, if
    transport is to be a sum over recurrences.
    """
    roles, size = survey.roles, len(survey.roles)
    # What contracts forward in time expands backward, and the survey went only one way.
    two_sided = (jnp.min(ts) < 0) & (jnp.max(ts) > 0)
    contracted = survey.contracted & ~two_sided
    linear: Array = jnp.zeros(size, bool)
    if rules.linear_tol is not None:
        linear = (survey.nonlinearity <= rules.linear_tol) & ~two_sided
    all_linear = linear.all()

    sampled = roles <= GRADIENT
    recurrent = jnp.array(rules.integrate_constants) & survey.constants.active.any() & ~all_linear
    recurrent &= ~survey.constants.stationary & survey.usable
    last_gradient = (roles == GRADIENT) & (jnp.roll(roles, -1) != GRADIENT)
    sampled &= ~(recurrent & last_gradient)
    if not rules.paper_frame:
        # Around a stationary state no direction is singled out as the angle of another.
        sampled |= (survey.constants.stationary | two_sided) & (roles == CONTRACTING) & ~contracted
    sampled &= ~linear
    if rules.sampled_dims is not None:
        priority = jnp.where(roles == GRADIENT, -1, jnp.where(roles == FLOW, size, roles))
        sampled = jnp.argsort(jnp.argsort(priority, stable=True)) < rules.sampled_dims
    sampled |= ~survey.usable

    along_flows = ~(sampled & (roles == FLOW)).any() & ~all_linear
    others = ~sampled & ~(along_flows & (roles == FLOW))
    return Partition(
        sampled=sampled,
        straight=others & (linear | (roles < FLOW)),
        flowing=survey.constants.active & along_flows,
        needs_tangents=(others & ~contracted).any() | survey.constants.stationary,
        recurrent=recurrent,
        stationary=survey.constants.stationary,
    )


class GaussianSplit(NamedTuple):
    """A packet that is written as x = centroid + start @ xi + spread @ w, as `gaussian_split`
    returns it.

    Here xi ~ N(0, 1) and w ~ N(offset @ xi, 1).

    Attributes:
        start: spans the sampled directions, and carries the paper's `reduced_wigner`.
        spread: spans the integrated directions.
        offset: gives their conditional mean. It is 0 when the two sets are orthogonal in the
            packet's own metric.

    Example:
        >>> rd.paper.gaussian_split(rd.WavePacket(0, 0), [[1], [0]], [[0], [1]]).start.shape
        (2, 1)
    """

    start: Float[Array, "n sampled"]
    spread: Float[Array, "n integrated"]
    offset: Float[Array, "integrated sampled"]


def gaussian_split(alpha: Gaussian, sampled: Numbers, integrated: Numbers) -> GaussianSplit:
    """Split a packet into a marginal along some directions, and a conditional along the others.

    Args:
        alpha: a Gaussian state.
        sampled, integrated: columns in (p, q) order, which together span phase space.

    Returns:
        A `GaussianSplit`.

    Example:
        >>> split = rd.paper.gaussian_split(rd.WavePacket(0, 0), [[1], [0]], [[0], [1]])
    """
    require_gaussian("alpha", alpha)
    U, W = checks.finite_array("sampled", sampled), checks.finite_array("integrated", integrated)
    size = 2 * alpha.dof
    fits = U.ndim == W.ndim == 2 and len(U) == len(W) == size == U.shape[1] + W.shape[1]
    rule = f"be matrices with {size} rows, and {size} columns between them"
    checks.require(fits, "sampled and integrated", rule, (U.shape, W.shape))
    basis = alpha.whitening @ jnp.concatenate([U, W], 1)
    condition = jnp.linalg.cond(basis / jnp.linalg.norm(basis, axis=0))
    rule = "have independent columns (a condition number below 1e12)"
    checks.require(condition < 1e12, "sampled and integrated", rule, condition)
    count = U.shape[1]
    return split_along(alpha, basis, jnp.arange(size) < count, count)


def split_along(
    alpha: Gaussian, basis: Matrix, sampled: Bool[Array, " n"], count: int | None
) -> GaussianSplit:
    """The split for a whitened basis with its `count` sampled columns first.

    With no `count` it is padded with zeros. Every frame then has the same shapes, so the number
    sampled may be traced.
    """
    backward = orthonormalise(basis[:, ::-1])
    Q, lower = backward.Q[:, ::-1], backward.R[::-1, ::-1]
    leading_inverse = solve_triangular(lower, jnp.eye(len(basis)), lower=True)
    start = (basis * sampled) @ leading_inverse * sampled
    spread = Q * ~sampled
    offset = -spread.T @ start
    start, spread = alpha.factor @ start, alpha.factor @ spread
    return GaussianSplit(start[:, :count], spread[:, count:], offset[count:, :count])
