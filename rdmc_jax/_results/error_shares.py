"""How large the step's error is beside the sampling error."""

from typing import TYPE_CHECKING

import numpy as np

from .leaves import named_leaves

if TYPE_CHECKING:
    from .estimate import Estimate

# The default tolerance leaves this much of a value in doubt, even where nothing is sampled.
_NEGLIGIBLE = 1e-7


def step_share(estimate: "Estimate") -> float:
    """The largest ratio of their 2-norms over time, among the numbers observed."""
    largest = 0.0
    trees = map(named_leaves, (estimate.step_error, estimate.stderr, estimate.value))
    for leaves in zip(*trees, strict=False):
        step, noise, size = (np.hypot.reduce(np.abs(leaf.array), 0) for leaf in leaves)
        counts = (step > _NEGLIGIBLE * size) & (noise > 0)
        largest = max(
            largest, np.max(np.extract(counts, step) / np.extract(counts, noise), initial=0)
        )
    return float(largest)
