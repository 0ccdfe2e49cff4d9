"""Running sums over trajectories, and the means and standard errors that they give."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core import AnyArray, Table, library_of

FEW_FAILED, NO_POINT = 8, 2**31 - 1


class Tally(NamedTuple):
    """Weighted sums at one output time, or at all with time first."""

    total: Float[AnyArray, "*times replicates columns"]
    weight: Float[AnyArray, "*times replicates"]
    # The sum of squares about the mean. It is empty unless all the points are independent.
    scatter: Float[AnyArray, "*times columns_or_0"]


def ratio(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """`top` itself where `bottom` is 0."""
    return top / library_of(top).where(bottom == 0, 1, bottom)


class Sums(NamedTuple):
    """All that is kept of the trajectories run so far."""

    tally: Tally
    energy_drift: Float[AnyArray, ""]
    failed: Int[AnyArray, ""]
    samples: Int[AnyArray, ""]
    # The numbers of the first few that failed, padded with NO_POINT. Files do not keep them.
    first_failed: Int[AnyArray, " few"] = np.full(FEW_FAILED, NO_POINT)

    def joined(self, other: "Sums") -> "Sums":
        a, b = self.tally, other.tally
        xp, scatter = library_of(a.total), a.scatter
        if scatter.size:  # Chan's update, which does not cancel as a sum of squares would.
            n, m = a.weight.sum(1, keepdims=True), b.weight.sum(1, keepdims=True)
            gap = ratio(a.total.sum(1), n) - ratio(b.total.sum(1), m)
            scatter = scatter + b.scatter + ratio(gap**2 * n * m, n + m)
        return Sums(
            Tally(a.total + b.total, a.weight + b.weight, scatter),
            xp.maximum(self.energy_drift, other.energy_drift),
            self.failed + other.failed,
            self.samples + other.samples,
            xp.sort(xp.concatenate([self.first_failed, other.first_failed]))[:FEW_FAILED],
        )

    def mean(self) -> Table:
        """NaN where every trajectory has failed."""
        weight = self.tally.weight.sum(1, keepdims=True)
        return self.tally.total.sum(1) / library_of(weight).where(weight == 0, np.nan, weight)

    def deviations(self) -> Float[AnyArray, "times replicates columns"]:
        """Each replicate's share of the error of the mean. Their squares sum to its variance."""
        total, weight = self.tally.total, self.tally.weight
        xp = library_of(total)
        groups = (weight != 0).sum(1)[:, None, None]
        unbiased = xp.sqrt(groups / xp.where(groups > 1, groups - 1, np.nan))
        residual = total - self.mean()[:, None] * weight[:, :, None]
        return ratio(unbiased * residual, weight.sum(1)[:, None, None])
