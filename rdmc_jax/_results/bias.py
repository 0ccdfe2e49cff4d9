"""Decides whether a reduced curve differs from an unbiased one, and by how much it may."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import fdtrc

from .._core import Numbers
from .doubts import AMPLITUDES, noisy_after
from .record import Curve

if TYPE_CHECKING:
    from .estimate import Estimate


_MATERIAL = 0.03
# This rate holds for each number observed, so adding one cannot change the verdict on another.
_FALSE_ALARM_RATE = 1e-3
_ROUNDING_MARGIN = 1e3
# Below this many hits on beta, the scatter of the replicates says little about the error.
_FEW_HITS = 10

_Table = Float[np.ndarray, "times columns"]
_Deviations = Float[np.ndarray, "times replicates columns"]
# Below this, |amplitude|^2 has finished its first decay.
_FALLEN = 1e-3
DECAYED = 1e-4


class BiasTest(NamedTuple):
    bias: _Table
    variance: _Table
    # The bias over the curve in the 2-norm over time, net of noise, where that is largest.
    relative: float
    biased: bool


class Comparison(NamedTuple):
    """A reduced curve, beside an unbiased one from `samples` trajectories."""

    reduced: _Table
    control: _Table
    # The deviations of each independent ensemble, with the control's first.
    deviations: list[_Deviations]
    ts: Float[np.ndarray, " times"]
    samples: int


def measure_bias(
    comparison: Comparison, is_overlap: bool, rounding: Float[np.ndarray, " columns"] | float
) -> BiasTest:
    """Test each column of a reduced curve against the unbiased one."""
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
    """Test an amplitude's two parts as one curve, at the times before its noise takes over."""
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
    """Take the verdict of the first window with a bias, or else of the first with any times."""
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


class BiasRange(NamedTuple):
    """The bounds of a bias as shares of the curve, in the 2-norm over time."""

    low: float
    high: float


def stands_out(square: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Whether a curve, of this sum of squares, can be told from its noise."""
    return square > 4 * variance


def bias_range(curves: Iterable[Curve], ts: np.ndarray, is_overlap: bool) -> BiasRange | None:
    """Bound the bias by two standard errors, in the worst curve that is not lost in noise."""
    ranges = []
    for curve in curves:
        value, bias, error = (curve.fields[name] for name in ("value", "bias", "bias_stderr"))
        window = np.isfinite(bias + error)
        if is_overlap and (later := window & ~first_decay(value - bias, ts)).any():
            window = later
        ranges.append(_range(value[window], bias[window], error[window]))
    return max(filter(None, ranges), key=lambda each: each.high, default=None)


def amplitude_bias_range(
    value: np.ndarray, bias: np.ndarray, error: np.ndarray, ts: np.ndarray, quantity: str
) -> BiasRange | None:
    window = amplitude_windows(value - bias, error, ts, quantity)[0]
    return _range(*(np.abs(each[window]).ravel() for each in (value, bias, error)))


def unchecked_after(estimate: "Estimate") -> float | None:
    """The |t| from which a reduced amplitude's control is lost in its noise, if that is so."""
    if estimate.quantity not in AMPLITUDES or estimate.method != "Reduced" or estimate.bias is None:
        return None
    control = np.subtract(estimate.value, estimate.bias)
    return noisy_after(
        control, np.asarray(estimate.bias_stderr), np.asarray(estimate.lags), estimate.quantity
    )


def _range(value: np.ndarray, bias: np.ndarray, error: np.ndarray) -> BiasRange | None:
    size, gap, noise = (math.hypot(*each) for each in (value, bias, error))
    if size > 0 and stands_out(np.array(1.0), np.array(noise / size) ** 2):
        return BiasRange(max(gap - 2 * noise, 0) / size, (gap + 2 * noise) / size)
    return None


def amplitude_windows(
    control: np.ndarray, error: np.ndarray, ts: np.ndarray, quantity: str
) -> list[Bool[np.ndarray, " times"]]:
    """The times before the control is lost in its noise, without the first decay and with it."""
    finite = np.isfinite(control + error).reshape(len(ts), -1).all(1)
    clear = (np.abs(ts) < (noisy_after(control, error, ts, quantity) or np.inf)) & finite
    sizes = np.abs(control).reshape(len(ts), -1)[:, 0] ** 2
    later = clear & ~first_decay(np.where(sizes > _FALLEN, sizes, 0), ts)
    return [later, clear] if later.any() else [clear]


def first_decay(curve: np.ndarray, ts: np.ndarray) -> Bool[np.ndarray, " times"]:
    """The times of a return probability's first fall, which would hide its recurrences."""
    order = np.argsort(np.abs(ts), kind="stable")
    values = curve[order]
    falling = (values > DECAYED) & (np.diff(values, prepend=np.inf) < 1e-3) & (values[0] > 0.5)
    return np.logical_and.accumulate(falling)[np.argsort(order)]


def after_initial_decay(curve: Numbers) -> slice:
    """Pick the times from where a return probability first falls below 1e-4, or all if it never
    does.

    Measure an error over these, since otherwise the decay from 1 hides the recurrences.

    Args:
        curve: the return probability at each time.

    Returns:
        An index for the first axis of the curve.

    Example:
        >>> curve = np.array([1, 0.1, 1e-5, 0.2])
        >>> len(curve[rd.paper.after_initial_decay(curve)])
        2
    """
    return slice(int(np.argmax(np.asarray(curve) < DECAYED)), None)
