"""Tells when a mean of positive numbers rests on too few of them for its error to be known."""

from typing import TYPE_CHECKING

import numpy as np

from .leaves import named_leaves

if TYPE_CHECKING:
    from .estimate import Estimate

# A standard error of this share of the value means that about 100 trajectories hold it.
_HELD_BY_FEW = 0.1


def doubtful_since(estimate: "Estimate") -> float | None:
    """The least |t| at which that is so. Later errors may look small only by chance."""
    if estimate.quantity != "otoc" or estimate.is_mapped:
        return None
    times, doubtful = np.abs(np.asarray(estimate.ts)), np.zeros(len(estimate.ts), bool)
    for value, error in zip(*map(named_leaves, (estimate.value, estimate.stderr)), strict=True):
        doubtful |= (error.array > _HELD_BY_FEW * value.array).reshape(len(times), -1).any(1)
    doubtful &= times > 0
    return float(times[doubtful].min()) if doubtful.any() else None
