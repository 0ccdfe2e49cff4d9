"""Keeps a stored run from being pooled with new ones, if its physics has since been corrected.

A run's settings say which corrections bear on its job. A file that says nothing was made before
them all.
"""

from typing import NamedTuple

from .._core import Description
from .record import Record

CORRECTIONS = "corrections"
_WRONG = {
    "spin_decay": "the decay of single spins, which inflated their fluctuations",
    "own_products": "the product of a spin 1/2 with itself, which was not that of the operators",
    "histogram": "the histogram of a count of spins, which took impossible values",
    "short_event": "a very short stage or pulse, which was left out",
}


class Corrections(NamedTuple):
    """The corrections that bear on a job.

    Attributes:
        safe_step: the longest at which a bath cannot resonate with the motion.
        given_starts: their number. A shorter run used to take only the first of each group.
    """

    spin_decay: bool
    own_products: bool
    histogram: bool
    short_event: bool
    safe_step: float | None
    given_starts: int | None

    def describe(self) -> Description:
        return {CORRECTIONS: {name: value for name, value in self._asdict().items() if value}}


def why_outdated(stored: Record, samples: int, today: Description) -> str | None:
    """Say why a stored run must not be pooled with one that has today's settings, if so."""
    jobs = zip(*(each.get("points", [each]) for each in (stored.settings, today)), strict=False)
    reasons = []
    for own in (new.get(CORRECTIONS, {}) for old, new in jobs if CORRECTIONS not in old):
        reasons += [reason for name, reason in _WRONG.items() if own.get(name)]
        # Only half a step that makes a whole turn can have gone unnoticed.
        if any(run.step > 1.5 * own.get("safe_step", run.step) for run in stored.runs):
            reasons.append("its step, which could resonate with a fast rotation")
        if samples < own.get("given_starts", 0):
            reasons.append("the order of the given starts, of which it ran only the first")
    if not reasons:
        return None
    return (
        "was made by an earlier version, and what it rests on has since been corrected: "
        f"{'; and '.join(dict.fromkeys(reasons))}. It still loads, but cannot be extended or "
        "merged with new results."
    )
