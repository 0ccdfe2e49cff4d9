"""What a pilot at some step and at half of it tells of the step's error in a mean."""

from typing import NamedTuple, TypeVar

import jax
from jax import lax
from jaxtyping import ArrayLike
from scipy.special import stdtrit

from .._core import Table, library_of
from .._sampling import Ensemble, Sums
from .._tracing import is_traced, on_host
from .method import Request

# It is under a fifth, since the pilot only estimates the standard error.
SHARE_OF_STDERR = 1 / 7
# A shorter run takes the step of one this long, and so begins as that one does.
_FEWEST_PLANNED = 2**14
# Past this many, a run may have no more trajectories than the usual pilot.
_DIMS_OF_A_FIELD = 2**12

_Tree = TypeVar("_Tree")


class Aim(NamedTuple):
    """What the run's standard error will follow from."""

    samples: float
    target_stderr: float
    # The variance for one point of the run's sampler, where the pilot's is another; else NaN.
    variance: Table | float

    @classmethod
    def of(cls, request: Request, variance: Table | float) -> "Aim":
        return cls(
            float(max(request.samples, _FEWEST_PLANNED)), request.target_stderr or 0.0, variance
        )


def measured_error(
    probe: Ensemble, whole: Sums, halved: Sums, variance: Table, order: ArrayLike
) -> tuple[Table, Table]:
    """The least and the most that the longer step's error in the mean can well be."""
    xp = library_of(variance)
    gap = xp.nan_to_num(xp.abs(whole.mean() - halved.mean()))
    noise = xp.nan_to_num(xp.sqrt(((whole.deviations() - halved.deviations()) ** 2).sum(1)))
    # A step function shows nothing until a point crosses its edge.
    unseen = (gap == 0) & (noise == 0) & (on_host(probe.ts) != 0)[:, None]
    most = xp.where(unseen, xp.sqrt(variance), gap + 2 * noise)
    least = xp.maximum(gap - stdtrit(max(_groups(probe) - 1, 1), 1 - 1e-6) * noise, 0)
    whole_error = 1 / (1 - 0.5**order)
    return whole_error * least, whole_error * most


def expected_error(probe: Ensemble, variance: Table, aim: Aim) -> Table:
    xp, size = library_of(variance), pilot_size(probe)
    given = ~xp.isnan(aim.variance)
    rate = xp.where(given, 0.5, probe.sampler.best_rate)
    variance = xp.where(given, aim.variance / size, variance)
    # From a few blocks, a variance is now and then far too small.
    variance += xp.where(given | (_groups(probe) < 8), variance.mean(0) / 20, 0)
    for_target = 4 * size * variance.max() / aim.target_stderr**2
    samples = xp.fmin(aim.samples, xp.maximum(for_target, _FEWEST_PLANNED))
    return xp.sqrt(variance) * (size / samples) ** rate


def pilot_size(probe: Ensemble) -> int:
    """It follows neither the run's size nor its chunks."""
    sampler, dims = probe.sampler, probe.starts.sampled_dims
    if not dims:
        return 1
    fewest = 64 if probe.dims <= _DIMS_OF_A_FIELD else 16
    usual = min(max(2**12 >> (probe.dims - 1).bit_length(), fewest), 2**10)
    return max(max(usual // sampler.replicates, 1) * sampler.replicates, 2 * sampler.block(dims))


def _groups(probe: Ensemble) -> int:
    return min(
        probe.sampler.replicates,
        pilot_size(probe) // probe.sampler.block(probe.starts.sampled_dims),
    )


def held_still(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
