"""What a result remembers of its run, so that it can be resumed, extended and merged."""

import dataclasses
from typing import NamedTuple

from .._core import Description
from .._sampling import Sums


class Run(NamedTuple):
    """One stream of points, of which the first `sums.samples` are done."""

    seed: list[int]
    step: float
    sums: Sums | None  # None for a closed form.


@dataclasses.dataclass(frozen=True)
class Record:
    # Plain data. Two runs with equal settings estimate the same thing in the same way.
    settings: Description
    runs: tuple[Run, ...]
    complete: bool = True


class Sweep(NamedTuple):
    """A result of many values of one parameter has them along its second axis."""

    parameter: str
    values: list[float]

    def label(self, name: str, index: int) -> str:
        setting = f"{self.parameter} = {self.values[index]:.12g}"
        return f"{name}, {setting}" if name else setting


def is_open(record: Record | None) -> bool:
    """Whether the run, or each of a sweep's, had jump operators."""
    settings = record.settings if record else {}
    return "jumps" in settings.get("points", [settings])[0]


def sweep_of(record: Record | None) -> Sweep | None:
    found = record.settings.get("sweep") if record else None
    return Sweep(found["parameter"], found["values"]) if found else None
