"""Tells when a standard error is no guide: under growing noise, heavy tails or a long step."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float

from .record import named_leaves

if TYPE_CHECKING:
    from .estimate import Estimate


AMPLITUDES = ("amplitude", "autocorrelation")
# Noise alone passes so many standard errors at 2 times in 100,000, with 16 replicates.
_STANDS_OUT = 4
# Below this share of the curve's peak, noise hides nothing that a picture would show.
_MATERIAL = 0.01
# A standard error of this share of the value means that about 100 trajectories hold it.
_HELD_BY_FEW = 0.1

_Curves = Complex[np.ndarray, "times ..."]
_Errors = Float[np.ndarray, "times ..."]
_Times = Float[np.ndarray, " times"]
# The default tolerance leaves this much of a value in doubt, even where nothing is sampled.
_NEGLIGIBLE = 1e-7
# A number within so many of its errors of 0 has no size of its own, and takes its array's.
ZERO_WITHIN = 10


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


def lag_in_words(estimate: "Estimate", lag: float) -> str:
    """Write a time that is counted from the estimate's origin, on either side."""
    origin = 0.0 if estimate.origin is None else float(estimate.origin)
    shift = f" {'-' if origin > 0 else '+'} {abs(origin):g}" if origin else ""
    return f"|t{shift}| = {lag:g}"


def doubtful_since(estimate: "Estimate") -> float | None:
    """The least |t| at which few trajectories hold an OTOC. Later errors are small by chance."""
    if estimate.quantity != "otoc" or estimate.is_mapped:
        return None
    times, doubtful = np.abs(np.asarray(estimate.lags)), np.zeros(len(estimate.ts), bool)
    for value, error in zip(*map(named_leaves, (estimate.value, estimate.stderr)), strict=True):
        doubtful |= (error.array > _HELD_BY_FEW * value.array).reshape(len(times), -1).any(1)
    doubtful &= times > 0
    return float(times[doubtful].min()) if doubtful.any() else None


def step_share(estimate: "Estimate") -> float:
    """The step's error over the standard error in the 2-norm over time, where that is largest."""
    largest = 0.0
    trees = map(named_leaves, (estimate.step_error, estimate.stderr, estimate.value))
    for leaves in zip(*trees, strict=False):
        step, noise, size = (np.hypot.reduce(np.abs(leaf.array), 0) for leaf in leaves)
        largest_size = np.max(size, initial=0)
        is_zero = (
            size <= ZERO_WITHIN * (noise + step) + 1e3 * np.finfo(size.dtype).eps * largest_size
        )
        size = np.where(is_zero, largest_size, size)
        # A conserved number may have no sampling error but what the steps themselves scatter.
        is_exact = noise <= _NEGLIGIBLE * np.minimum(size, np.max(noise, initial=0))
        counts = (step > _NEGLIGIBLE * size) & ~is_exact
        largest = max(
            largest, np.max(np.extract(counts, step) / np.extract(counts, noise), initial=0)
        )
    return float(largest)
