"""Ready losses for `rd.tune_shape`. Each returns a function of the packet.

Their minima differ: the least curvature need not give the least error.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from . import _checks as checks
from ._core import PhaseFunction, Scalar, joined
from ._dynamics import as_constants, capture_constants
from ._estimators import estimate
from ._methods import Aligned, Reduced
from ._sampling import Sobol
from ._states import Gaussian

__all__ = ["curvature", "reduction_gap"]


def curvature(H: PhaseFunction, constants: Any = ()) -> Callable[[Gaussian], Scalar]:
    """How much the invariants bend across the packet. It needs no trajectories.

    For each of H and `constants`, the mean square of its quadratic part over that of its linear
    part: (tr(B)^2 + 2 tr(B^2)) / (4 I' Sigma I'), with B = I'' Sigma. They are summed.
    """
    given = as_constants(constants)

    def loss(packet: Gaussian) -> Scalar:
        x, factor, total = packet.centroid, packet.factor, jnp.zeros(())
        for constant in capture_constants(H, given, packet.dof):
            slope = factor.T @ jax.grad(joined(constant))(x)
            bend = factor.T @ jax.hessian(joined(constant))(x) @ factor
            total += (jnp.trace(bend) ** 2 + 2 * jnp.sum(bend**2)) / (4 * slope @ slope)
        return total

    return loss


def reduction_gap(
    H: PhaseFunction,
    ts: Any,
    f: PhaseFunction | None = None,
    *,
    method: Reduced | None = None,
    samples: int = 4096,
    **settings: Any,
) -> Callable[[Gaussian], Scalar]:
    """The relative gap between the reduced estimate and the unbiased one, in the 2-norm over `ts`.

    It compares expectation values of `f`, or return probabilities if there is none. The points are
    the same at every step, so judge the tuned packet on a fresh key. `settings` go to both runs.
    """
    method = Reduced() if method is None else method
    checks.require_type("method", method, Reduced, "an rd.Reduced")
    quantity = "return_probability" if f is None else "expectation"

    def loss(packet: Gaussian) -> Scalar:
        problem = (quantity, H, packet, packet if f is None else f, ts)
        # No standard error is wanted, and two long Sobol sequences beat many short ones.
        options = {"sampler": Sobol(2), **settings, "samples": samples, "check": False}
        reduced, full = (
            estimate(*problem, method=m, **options).value
            for m in (method, Aligned(method.constants))
        )
        return _norm(jax.tree.map(jnp.subtract, reduced, full)) / _norm(full)

    return loss


def _norm(tree: Any) -> Scalar:
    return jnp.sqrt(sum(jnp.vdot(leaf, leaf).real for leaf in jax.tree.leaves(tree)))
