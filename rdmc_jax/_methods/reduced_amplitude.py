"""The reduced plan for a Herman-Kluk amplitude."""

import jax.numpy as jnp

from .. import _checks as checks
from .._core import Scalar
from .._integrands import Cells, FrozenGaussians, centre_widths
from .._states import Subspace
from .._tracing import compiled
from .plan import Plan, Route
from .reduction import Reduction, ReductionOptions


def amplitude_routes(
    reduction: Reduction, options: ReductionOptions, gaussians: FrozenGaussians, stretch: Scalar
) -> list[Route]:
    checks.require(
        reduction.homogeneity is None, "frame", "not be 'paper' for an amplitude", "paper"
    )
    rule = "not be False for an amplitude, whose prefactor needs each trajectory's tangents"
    checks.require(options.carry is not False, "carry", rule, False)
    share = 1.0 if options.share is None else options.share

    def build() -> Plan:
        count = reduction.partition.sampled_dims
        plan = reduction.plan(
            *_prepare(reduction, gaussians, stretch, count, share), options.sampler
        )
        return plan if share == 1 else plan._replace(sampled_dims=2 * reduction.alpha.dof)

    return [Route(True, build)]


@compiled("count", "share")
def _prepare(
    reduction: Reduction,
    gaussians: FrozenGaussians,
    stretch: Scalar,
    count: int | None,
    share: float,
) -> tuple[Subspace, Cells]:
    alpha, split = reduction.alpha, reduction.split(count)
    U, W = (
        width * directions
        for width, directions in zip(centre_widths(share), (split.start, split.spread), strict=True)
    )
    if share < 1:  # With no count, each is 0 in the other's columns.
        U = U + W if count is None else jnp.concatenate([U, W], 1)
    sampled, integrated = (
        (alpha.whitening @ directions).T for directions in (split.start, split.spread)
    )
    return Subspace(alpha.centroid, U), Cells(gaussians, stretch, sampled, integrated, share)
