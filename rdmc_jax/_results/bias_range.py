"""How large a measured bias may be, given the noise in the measurement."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._integrands import DECAYED
from .amplitude_noise import AMPLITUDES, noisy_after
from .leaves import Curve

if TYPE_CHECKING:
    from .estimate import Estimate

# Of |amplitude|^2.
_FALLEN = 1e-3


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
        control, np.asarray(estimate.bias_stderr), np.asarray(estimate.ts), estimate.quantity
    )


def _range(value: np.ndarray, bias: np.ndarray, error: np.ndarray) -> BiasRange | None:
    size, gap, noise = (math.hypot(*each) for each in (value, bias, error))
    if size > 0 and stands_out(np.array(1.0), np.array(noise / size) ** 2):
        return BiasRange(max(gap - 2 * noise, 0) / size, (gap + 2 * noise) / size)
    return None


def amplitude_windows(
    control: np.ndarray, error: np.ndarray, ts: np.ndarray, quantity: str
) -> list[Bool[np.ndarray, " times"]]:
    """The times before the control is lost in its noise: without any first decay, and then with."""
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
