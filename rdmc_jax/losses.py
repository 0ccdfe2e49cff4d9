"""Ready losses for `rd.tune_shape`. Each returns a function of the packet.

Their minima differ: the least curvature need not give the least error.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import _checks as checks
from ._capture import with_hbar
from ._core import Numbers, PhaseFunction, Scalar
from ._estimators import Expectation, ReturnProbability, estimate
from ._kernel import Periods, Sobol
from ._physics import ConstantsArgument, Gaussian, as_constants, capture_with_energy
from ._reduction import Aligned, Expansion, Reduced
from ._running import Keywords

__all__ = ["curvature", "reduction_gap"]


def curvature(H: PhaseFunction, constants: ConstantsArgument = ()) -> Callable[[Gaussian], Scalar]:
    """Make a loss that measures how much the invariants bend across a packet.

    It needs no trajectories.

    For each of H and `constants` it adds the squared curvature, as `find_frame` reports it, and the
    squared shift of the mean on the same scale. With B = I'' Sigma, they come to (2 tr(B^2) +
    tr(B)^2) / (4 I' Sigma I'). No constant is fitted out of the others.

    Args:
        H: the Hamiltonian.
        constants: conserved, commuting functions I(p, q) beside H.

    Returns:
        A function from a packet to one number, for `rd.tune_shape`.

    Example:
        >>> loss = rd.losses.curvature(rd.models.quartic())
        >>> bool(loss(rd.WavePacket(p=30, q=4, b=7)) < loss(rd.WavePacket(p=30, q=4)))
        True
    """
    given = as_constants(constants)

    def loss(packet: Gaussian) -> Scalar:
        with with_hbar(packet.hbar):
            parts = [
                Expansion.of(each, packet) for each in capture_with_energy(H, given, packet.dof)
            ]
        return sum((part.curvature_squared + part.shift_squared for part in parts), jnp.zeros(()))

    return loss


def reduction_gap(
    H: PhaseFunction,
    ts: Numbers,
    f: PhaseFunction | None = None,
    *,
    method: Reduced | None = None,
    samples: int = 4096,
    periods: Periods = None,
    **settings: Any,
) -> Callable[[Gaussian], Scalar]:
    """Make a loss that measures the relative gap between the reduced estimate and an unbiased one.

    The gap is taken in the 2-norm over `ts`. The points are the same at every step, so judge the
    tuned packet on a fresh key.

    Args:
        H: the Hamiltonian.
        ts: the output times.
        f: the observable whose means are compared. Without one, return probabilities are.
        method: the `Reduced` to judge. It is `Reduced()` by default.
        samples: how many trajectories each of the two runs has.
        periods: marks the coordinates that are angles. It has an entry for each q, which is its
            period or None.
        **settings: keywords of `rd.expectation`, which go to both runs.

    Returns:
        A function from a packet to one number, for `rd.tune_shape`.

    Example:
        >>> loss = rd.losses.reduction_gap(rd.models.quartic(), np.linspace(0, 1, 50))
    """
    method = Reduced() if method is None else method
    checks.require_type("method", method, Reduced, "an rd.Reduced")
    checks.require(f is None or periods is None, "periods", "be None when f is given", periods)

    def loss(packet: Gaussian) -> Scalar:
        quantity = ReturnProbability(packet, periods) if f is None else Expectation(f, packet)
        # No standard error is wanted, and two long Sobol sequences beat many short ones.
        keywords = cast(
            Keywords, {"sampler": Sobol(2), **settings, "samples": samples, "check": False}
        )
        reduced, full = (
            estimate(H, packet, quantity, ts, {**keywords, "method": each})
            for each in (method, Aligned(method.constants))
        )
        return _relative_gap(reduced.value, full.value)

    return loss


@jax.jit
def _relative_gap(reduced: PyTree[Array], full: PyTree[Array]) -> Scalar:
    return _norm(jax.tree.map(jnp.subtract, reduced, full)) / _norm(full)


def _norm(tree: PyTree[Array]) -> Scalar:
    return jnp.sqrt(sum(jnp.vdot(leaf, leaf).real for leaf in jax.tree.leaves(tree)))
