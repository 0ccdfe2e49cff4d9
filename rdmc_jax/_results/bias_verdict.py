"""Decides whether a reduced curve differs from an unbiased one by enough to matter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from .bias_range import amplitude_windows, first_decay, stands_out

_MATERIAL = 0.03
# For each number observed, so that adding one cannot change the verdict on another.
_FALSE_ALARM_RATE = 1e-3
_ROUNDING_MARGIN = 1e3
# Below this many hits on beta, the scatter of the replicates says little about the error.
_FEW_HITS = 10

_Table = Float[np.ndarray, "times columns"]
_Deviations = Float[np.ndarray, "times replicates columns"]


class BiasTest(NamedTuple):
    bias: _Table
    variance: _Table
    # In the 2-norm over time, net of noise, for the column where it is largest.
    relative: float
    biased: bool


class Comparison(NamedTuple):
    """A reduced curve, beside an unbiased one from `samples` trajectories."""

    reduced: _Table
    control: _Table
    # Those of the independent ensembles, with the control's first.
    deviations: list[_Deviations]
    ts: Float[np.ndarray, " times"]
    samples: int


def measure_bias(
    comparison: Comparison, is_overlap: bool, rounding: Float[np.ndarray, " columns"] | float
) -> BiasTest:
    reduced, control, deviations, ts, samples = comparison
    bias, floor = reduced - control, np.zeros_like(control)
    windows = [np.isfinite(bias)]
    if is_overlap:
        level = np.maximum(np.abs(reduced), control)
        floor = np.where(level * samples < _FEW_HITS, level / samples, 0)
        windows.insert(0, windows[0] & ~first_decay(control[:, 0], ts)[:, None])
    noise = np.nan_to_num(np.concatenate(deviations, 1))
    replicates = deviations[0].shape[1]

    def within(window: np.ndarray) -> tuple[bool, float]:
        gap, curve, unseen = (np.where(window, table, 0) for table in (bias, control, floor))
        return _test(gap, curve, unseen, noise * window[:, None], replicates, rounding)

    biased, relative = _verdict(within, windows)
    return BiasTest(bias, (noise**2).sum(1) + floor, relative, biased)


def measure_amplitude_bias(comparison: Comparison, quantity: str) -> BiasTest:
    """The real and the imaginary part are one curve. Late noise would drown an early bias."""
    reduced, control, deviations, ts, _ = comparison
    bias, noise = reduced - control, np.nan_to_num(np.concatenate(deviations, 1))
    variance = (noise**2).sum(1)

    def within(window: np.ndarray) -> tuple[bool, float]:
        gap, curve = (table[window].reshape(-1, 1) for table in (bias, control))
        joined = noise[window].swapaxes(1, 2).reshape(len(gap), noise.shape[1], 1)
        return _test(gap, curve, np.zeros_like(gap), joined, deviations[0].shape[1], 0.0)

    windows = amplitude_windows(control @ [1, 1j], np.sqrt(variance.sum(1)), ts, quantity)
    biased, relative = _verdict(within, windows)
    return BiasTest(bias, variance, relative, biased)


def _verdict(
    within: Callable[[np.ndarray], tuple[bool, float]], windows: list[np.ndarray]
) -> tuple[bool, float]:
    """That of the first window with a bias, or else of the first that is not empty."""
    tests = [within(window) for window in windows if window.any()]
    return max(tests, key=lambda test: test[0], default=(False, np.nan))


def _test(
    bias: _Table,
    control: _Table,
    floor: _Table,
    noise: _Deviations,
    replicates: int,
    rounding: np.ndarray | float,
) -> tuple[bool, float]:
    """An F-test on each column. Errors are correlated in time, so their rank sets its freedom.

    Each is judged alone, since columns may be in unlike units.
    """
    with np.errstate(all="ignore"):
        unit = np.abs(np.stack([bias, control])).max((0, 1))
        unit = np.where(unit > 0, unit, 1)  # Squares of SI values could underflow.
        bias, control, noise, floor = bias / unit, control / unit, noise / unit, floor / unit / unit
        signal, size = (bias**2).sum(0), (control**2).sum(0)
        variance = (noise**2).sum((0, 1)) + floor.sum(0)
        scaled = (noise / np.sqrt(variance)).transpose(2, 0, 1)
        gram = scaled.transpose(0, 2, 1) @ scaled
        rank = 1 / ((gram**2).sum((1, 2)) + ((floor / variance) ** 2).sum(0))
        chance = np.where(variance > 0, fdtrc(rank, rank * (replicates - 1), signal / variance), 0)
        relative = np.nan_to_num(np.sqrt(np.maximum(signal - variance, 0) / size), posinf=1.0)
    relative = np.where(np.abs(bias).max(0) * unit > _ROUNDING_MARGIN * rounding, relative, 0)
    biased = (chance < _FALSE_ALARM_RATE) & (relative > _MATERIAL)
    # A curve that is lost in the noise has no relative error worth the name.
    counted = biased if biased.any() else stands_out(((bias + control) ** 2).sum(0), variance)
    return bool(biased.any()), float(relative[counted].max(initial=0))
