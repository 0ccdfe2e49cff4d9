"""How large a measured bias may be, given the noise in the measurement."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._integrands import DECAYED
from .leaves import Curve


class BiasRange(NamedTuple):
    """As shares of the curve, in the 2-norm over time."""

    low: float
    high: float


def stands_out(square: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Whether a curve, of this sum of squares, can be told from its noise."""
    return square > 4 * variance


def bias_range(curves: Iterable[Curve], ts: np.ndarray, is_overlap: bool) -> BiasRange | None:
    """Two standard errors either way, where that reaches highest. None if all is noise."""
    ranges = []
    for curve in curves:
        value, bias, error = (curve.fields[name] for name in ("value", "bias", "bias_stderr"))
        window = np.isfinite(bias + error)
        if is_overlap and (later := window & ~first_decay(value - bias, ts)).any():
            window = later
        size, gap, noise = (math.hypot(*each[window]) for each in (value, bias, error))
        if size > 0 and stands_out(np.array(1.0), np.array(noise / size) ** 2):
            ranges.append(BiasRange(max(gap - 2 * noise, 0) / size, (gap + 2 * noise) / size))
    return max(ranges, key=lambda each: each.high, default=None)


def first_decay(curve: np.ndarray, ts: np.ndarray) -> Bool[np.ndarray, " times"]:
    """The times of a return probability's first fall, which would hide its recurrences."""
    order = np.argsort(np.abs(ts), kind="stable")
    values = curve[order]
    falling = (values > DECAYED) & (np.diff(values, prepend=np.inf) < 1e-3) & (values[0] > 0.5)
    return np.logical_and.accumulate(falling)[np.argsort(order)]
