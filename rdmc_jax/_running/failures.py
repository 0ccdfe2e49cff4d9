"""Finds out why trajectories failed, by following the first few again with care."""

import collections

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core import activity
from .._dynamics import Fault
from .._sampling import NO_POINT, Ensemble, Sums, starting_points


def causes_of_failure(
    ensemble: Ensemble, key: PRNGKeyArray, samples: int, sums: Sums
) -> list[Fault]:
    numbers = np.asarray(sums.first_failed)
    if not (count := int(np.sum(numbers != NO_POINT))):
        return []
    with activity("finding out why trajectories failed"):
        # Padded with repeats, so that any count runs the same code.
        starts = starting_points(
            ensemble.timeless(), key, np.resize(numbers[:count], len(numbers)), samples
        )
        faults = ensemble.dynamics.diagnose(starts, ensemble.ts)[:count]
    return [fault or Fault("drift", "") for fault in faults]


def in_words(causes: list[Fault]) -> str:
    if not causes:
        return "That was before this call, which cannot tell why."
    counts = collections.Counter(fault.kind for fault in causes)
    examples = {fault.kind: fault for fault in reversed(causes)}
    parts = (f"{count} {examples[kind]}" for kind, count in counts.most_common())
    return f"Of the first {len(causes)}, {'. And '.join(parts)}."
