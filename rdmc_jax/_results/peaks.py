"""Finds the lines of a spectrum, and tells them from side lobes and from noise."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .record import SPECTRUM
from .spectra import PADDING

if TYPE_CHECKING:
    from .estimate import Estimate

# A line must be this high against its standard error, and against the highest line.
_STANDS_OUT, _FAINTEST = 4, 1e-3
# A line must be this high against one 2 pi / T away. One whose height drifts with time has ripples
# on its skirt.
_SKIRT = 0.15

_Row = Float[np.ndarray, " points"]


class Peaks(NamedTuple):
    """The lines of a spectrum, in order. Their `stderr` is the sampling error alone."""

    positions: Float[np.ndarray, " peaks"]
    stderr: Float[np.ndarray, " peaks"]
    heights: Float[np.ndarray, " peaks"]


def find_peaks(
    axis: _Row,
    value: _Row,
    stderr: _Row,
    deviations: Float[np.ndarray, "points replicates"],
    reach: int,
) -> Peaks:
    """Find each maximum that is a line, and place it by the parabola through its three points.

    `reach` points are pi / 2T. That far away, a window's side lobe has fallen by over half, and no
    line has.
    """
    from scipy.signal import peak_prominences

    middle = np.arange(reach, len(value) - reach)
    left, top, right = (value[middle + shift] for shift in (-1, 0, 1))
    is_wide = value[middle - reach] + value[middle + reach] > top
    is_high = top > np.fmax(_STANDS_OUT * stderr[middle], _FAINTEST * value.max(initial=0))
    found = middle[(top > left) & (top >= right) & is_wide & is_high]
    # Noise makes ripples on a broad line, which stand little above the dips beside them.
    is_ripple = peak_prominences(value, found)[0] < _STANDS_OUT * stderr[found]
    found, ripples = found[~is_ripple], found[is_ripple]
    gaps = np.maximum(np.abs(found[:, None] - found) / (4 * reach), 1)
    skirts = _SKIRT * value[found] / gaps**1.5
    found = found[value[found] > skirts.max(1, initial=0)]
    slope, bend = (value[found + 1] - value[found - 1]) / 2, -np.diff(value, 2)[found - 1]
    wobble = np.hypot.reduce(deviations[found + 1] - deviations[found - 1], 1) / 2
    spacing = np.ptp(axis[:2]) if len(found) else 0
    return Peaks(
        axis[found] + spacing * slope / bend,
        spacing * np.maximum(wobble / bend, _to_rivals(found, ripples, value, stderr) / 2),
        value[found] + slope**2 / bend / 2,
    )


def _to_rivals(lines: np.ndarray, ripples: np.ndarray, value: _Row, stderr: _Row) -> np.ndarray:
    """How far from each line's top lies a ripple on it that might as well have been the top."""
    gaps = np.abs(lines[:, None] - ripples)
    is_rival = np.abs(value[lines, None] - value[ripples]) < 2 * stderr[lines, None]
    is_rival &= gaps == gaps.min(0, initial=len(value))
    return np.max(gaps, 1, where=is_rival, initial=0)


def peaks_of(estimate: "Estimate") -> Peaks | None:
    """Find the lines of a spectrum with one curve, or of its modulus. Anything else gives None."""
    value, shape = estimate.value, np.shape(estimate.ts)
    is_one = len(shape) == 1 and getattr(value, "shape", None) == shape
    if estimate.quantity != SPECTRUM or not is_one or estimate.deviations is None:
        return None
    axis, value, stderr, deviations = map(
        np.asarray, (estimate.ts, value, estimate.stderr, estimate.deviations)
    )
    if not np.iscomplexobj(value):
        return find_peaks(axis, value, stderr, deviations, PADDING // 4)
    if estimate.is_one_sided is None:
        return _peaks_of_modulus(axis, value, stderr, deviations, PADDING // 4)
    # The sudden start gives each line a long tail, whose ripples would pass for lines.
    opened, shares = _opened_gently(value), _opened_gently(deviations)
    noise = np.hypot.reduce(np.abs(shares), 1)
    found = _peaks_of_modulus(axis[PADDING:-PADDING], opened, noise, shares, PADDING // 2)
    if len(found.positions):
        return found._replace(heights=np.interp(found.positions, axis, np.abs(value)))
    # The curve has decayed before that window opens. Its highest maximum is still a line.
    plain = _peaks_of_modulus(axis, value, stderr, deviations, PADDING // 4)
    return Peaks(*(each[np.argsort(plain.heights)[-1:]] for each in plain))


def _opened_gently(waves: np.ndarray) -> np.ndarray:
    """The transform that a further window sin^2(pi t / T) would have given, less its two ends."""
    return waves[PADDING:-PADDING] / 2 - (waves[: -2 * PADDING] + waves[2 * PADDING :]) / 4


def _peaks_of_modulus(
    axis: _Row, value: np.ndarray, stderr: _Row, deviations: np.ndarray, reach: int
) -> Peaks:
    along = (deviations * np.exp(-1j * np.angle(value))[:, None]).real
    return find_peaks(axis, np.abs(value), stderr, along, reach)
