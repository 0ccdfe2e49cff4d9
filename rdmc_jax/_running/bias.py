"""Decides whether a reduced curve differs from an unbiased one by enough to matter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import fdtrc

from .._integrands import DECAYED

_MATERIAL = 0.03
_FALSE_ALARM_RATE = 1e-3
# Below this many hits on beta, the scatter of the replicates says little about the error.
_FEW_HITS = 10

_Table = Float[np.ndarray, "times columns"]
_Deviations = Float[np.ndarray, "times replicates columns"]


class BiasTest(NamedTuple):
    bias: _Table
    variance: _Table
    # In the 2-norm over time, net of noise, for the column where it matters most.
    relative: float
    biased: bool


def measure_bias(
    reduced: _Table,
    control: _Table,
    deviations: list[_Deviations],
    ts: Float[np.ndarray, " times"],
    overlap_samples: int | None,
) -> BiasTest:
    """`deviations` are those of the independent ensembles; `overlap_samples` marks a transport."""
    bias, floor = reduced - control, np.zeros_like(control)
    windows = [np.isfinite(bias).all(1)]
    if overlap_samples is not None:
        level = np.maximum(np.abs(reduced), control)
        floor = np.where(level * overlap_samples < _FEW_HITS, level / overlap_samples, 0)
        windows.insert(0, windows[0] & ~_first_decay(control[:, 0], ts))
    noise = np.nan_to_num(np.concatenate(deviations, 1))
    replicates = deviations[0].shape[1]
    tests = [
        _test(bias[window], control[window], noise[window], floor[window], replicates)
        for window in windows
        if window.any()
    ]
    biased, relative = max(tests, key=lambda test: test[0], default=(False, np.nan))
    return BiasTest(bias, (noise**2).sum(1) + floor, relative, biased)


def _first_decay(curve: np.ndarray, ts: np.ndarray) -> Bool[np.ndarray, " times"]:
    """The times of a return probability's first fall, which would hide its recurrences."""
    order = np.argsort(np.abs(ts), kind="stable")
    values = curve[order]
    falling = (values > DECAYED) & (np.diff(values, prepend=np.inf) < 1e-3) & (values[0] > 0.5)
    return np.logical_and.accumulate(falling)[np.argsort(order)]


def _test(
    bias: _Table, control: _Table, noise: _Deviations, floor: _Table, replicates: int
) -> tuple[bool, float]:
    """An F-test on each column. Errors are correlated in time, so their rank sets its freedom."""
    with np.errstate(all="ignore"):
        signal, size = (bias**2).sum(0), (control**2).sum(0)
        variance = (noise**2).sum((0, 1)) + floor.sum(0)
        scaled = (noise / np.sqrt(variance)).transpose(2, 0, 1)
        gram = scaled.transpose(0, 2, 1) @ scaled
        rank = 1 / ((gram**2).sum((1, 2)) + ((floor / variance) ** 2).sum(0))
        chance = np.where(variance > 0, fdtrc(rank, rank * (replicates - 1), signal / variance), 0)
        relative = np.nan_to_num(np.sqrt(np.maximum(signal - variance, 0) / size), posinf=1.0)
    # A column that is 0 but for rounding has no relative error worth the name.
    relative = np.where(signal > 1e-20 * size.max(), relative, 0)
    biased = (chance < _FALSE_ALARM_RATE / len(signal)) & (relative > _MATERIAL)
    if biased.any():
        return True, float(relative[biased].max())
    return False, float(relative[np.argmax(size)])
