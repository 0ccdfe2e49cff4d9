"""What two runs of the same pilot points, at two settings, say of the error in the mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from .._capture import functions_in, is_polynomial, on_host, xp
from .._core import AnyArray, Number, Table
from .._kernel import Columns, Ensemble, Sums

# With fewer groups of points, the noise is too poorly known to be taken off a gap.
_FEWEST_TO_POOL = 8


class Gap(NamedTuple):
    """The least and the most that the difference between two means can well be."""

    least: Table
    most: Table

    def times(self, factor: Number | float) -> "Gap":
        return Gap(factor * self.least, factor * self.most)


def pilot_size(probe: Ensemble) -> int:
    """Count a pilot's points. The count depends neither on the run's size nor on its chunks."""
    sampler, dims = probe.sampler, probe.starts.sampled_dims
    if not dims:
        return 1
    bits = (probe.dims - 1).bit_length()
    # A CPU's chunk of a field has about this many lanes, so fewer would save nothing.
    fewest = min(max(2**18 >> bits, 16), 128)
    usual = min(max(2**12 >> bits, fewest), 2**10)
    return max(
        max(usual // sampler.replicates, 1) * sampler.replicates, sampler.fewest_to_judge(dims)
    )


def pilot_groups(probe: Ensemble) -> int:
    """Count the independent groups of a pilot's points."""
    block = probe.sampler.block(probe.starts.sampled_dims)
    return min(probe.sampler.replicates, pilot_size(probe) // block)


def gap_between(one: Sums, other: Sums, probe: Ensemble, columns: Columns, variance: Table) -> Gap:
    """Bound the true gap between two runs of the probe's pilot, whose mean has this variance."""
    gap = xp.nan_to_num(xp.abs(one.mean() - other.mean()))
    deviations = xp.nan_to_num(one.deviations() - other.deviations())
    noise, groups = xp.sqrt((deviations**2).sum(1)), pilot_groups(probe)
    least = xp.maximum(gap - stdtrit(max(groups - 1, 1), 1 - 1e-6) * noise, 0)
    real: Table | float = 1.0
    if groups >= _FEWEST_TO_POOL:
        unit = xp.where(noise > 0, noise, np.inf)
        scores, spread = gap / unit, deviations / unit[:, None]
        shares = (
            xp.full(own.stop - own.start, _real_share(scores[:, own], spread[..., own], groups))
            for own in columns.spans
        )
        real = xp.concatenate(list(shares)).astype(gap.dtype)
    most = xp.maximum(real * gap + 2 * real**0.5 * noise, least)
    if all(map(is_polynomial, functions_in((probe.dynamics, probe.integrand)))):
        return Gap(least, most)
    # A step function shows nothing until a point crosses its edge.
    unseen = (gap == 0) & (noise == 0) & (on_host(probe.ts) != 0)[:, None]
    return Gap(least, xp.where(unseen, xp.sqrt(variance), most))


def _real_share(
    scores: Table, spread: Float[AnyArray, "times replicates columns"], groups: int
) -> Number:
    """The most of the squared gaps of one array that can well be more than noise.

    On a field the two runs differ on every trajectory by far more than their means do. No single
    gap shows that, but thousands together have just the scatter that their noise accounts for. A
    true gap is then taken to be normal with the variance that is left, as in empirical Bayes. The
    inputs are in units of each gap's noise.
    """
    count, freedom = xp.maximum((spread**2).sum(), 1), groups - 1
    excess = xp.minimum(scores**2, 1e12).sum() / count * (freedom - 2) / freedom - 1
    rows = spread.swapaxes(0, 1).reshape(spread.shape[1], -1)
    # This is 1 over the number of gaps that are independent.
    overlap = xp.maximum(((rows @ rows.T / count) ** 2).sum() - 1 / freedom, 1 / count)
    signal = xp.maximum(excess, 0) + 2 * xp.sqrt(2 * overlap * (freedom - 1) / (freedom - 4))
    return signal / (1 + signal)
