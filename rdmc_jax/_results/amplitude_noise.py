"""Tells from when a quantum amplitude is lost in its noise, which grows without bound in chaos."""

import numpy as np
from jaxtyping import Complex, Float

AMPLITUDES = ("amplitude", "autocorrelation")
# Noise alone passes so many standard errors at 2 times in 100,000, with 16 replicates.
_STANDS_OUT = 4
# Below this share of the curve's peak, noise hides nothing that a picture would show.
_MATERIAL = 0.01

_Curves = Complex[np.ndarray, "times ..."]
_Errors = Float[np.ndarray, "times ..."]
_Times = Float[np.ndarray, " times"]


def noisy_after(value: _Curves, stderr: _Errors, ts: _Times, quantity: str) -> float | None:
    """The first |t| at which the noise would hide the latest signal, once none stands out any more.

    That signal is the highest in the later half of the clear time, so a gap between two returns
    does not count. Each sign of t, and each curve of a sweep, is judged alone.
    """
    size, error = (np.abs(each).reshape(len(ts), -1) for each in (value, stderr))
    # No amplitude exceeds 1, so one that seems to is noise.
    is_clear = (size > _STANDS_OUT * error) & (_STANDS_OUT * error < 1)
    peak = np.max(size, 0, where=is_clear, initial=float(quantity == "autocorrelation"))
    found = []
    for span in (ts[:, None], -ts[:, None]):
        last = np.max(span * is_clear, 0, initial=0)
        latest = np.max(size, 0, where=is_clear & (2 * span >= last), initial=0)
        is_loud = (error > np.maximum(latest / _STANDS_OUT, _MATERIAL * peak)) | ~np.isfinite(size)
        found += np.broadcast_to(span, size.shape)[is_loud & (span > last)].tolist()
    return min(found, default=None)
