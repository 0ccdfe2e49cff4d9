"""The spectrum of a correlation, a mean or a quantum amplitude."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._capture import is_traced, known
from .._core import AccuracyWarning, Condition, Times, warn
from .doubts import AMPLITUDES, lag_in_words
from .indexing import for_each_member, scan_shape
from .mapping import mapped
from .record import SPECTRUM

if TYPE_CHECKING:
    from .estimate import Estimate


# Each window is a function of |t| over the longest time.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "tukey": lambda s: jnp.cos(jnp.pi * jnp.maximum(s - 0.5, 0)) ** 2,
    "hann": lambda s: jnp.cos(jnp.pi * s / 2) ** 2,
    "none": jnp.ones_like,
}
# A spectrum has this many frequencies in each 2 pi / T, so that a peak shows its shape.
PADDING = 8
# This share of their spacing allows for times that were printed and read again.
_UNEVENNESS = 1e-3
# The energies within four standard deviations of the mean must fit on the axis.
_SPREADS_IN_A_BAND = 8


class Band(NamedTuple):
    """A packet's energies, which even times tell apart only within 2 pi hbar over their spacing."""

    hbar: ArrayLike
    mean: ArrayLike
    spread: ArrayLike


def spectrum(
    estimate: "Estimate", *, window: str | None = None, until: float | None = None
) -> "Estimate":
    """Transform a correlation to S(omega), the integral of w(t) C(t) exp(i omega t) over all t.

    The result's `frequencies` are angular, and an amplitude that turns as exp(-i omega t) peaks at
    +omega. Here t is the estimate's `lags`, which count from any `origin` or `start`, and must be
    even. If they begin at 0, then C(-t) is taken as the conjugate of C(t), as in a steady state,
    and S is real. That is refused unless g is the conjugate of f. If they run from -T to T, then S
    is complex.

    A mean has no such symmetry, so one from t = 0 is integrated from there on, and S is complex.
    Its `peaks` are found whatever their phases.

    For a quantum amplitude the axis is `energies`, hbar omega, and is centred on the packet's own.
    S is then divided by 2 pi hbar, so that each of its `peaks` has its level's weight as its area.

    Args:
        estimate: from `rd.correlation`, `expectation`, `autocorrelation` or `amplitude`, or a `map`
            of one.
        window: "tukey" is 1 up to T / 2 and then falls as cos^2, so it leaves a curve that has
            decayed by then as it is. "hann" falls from t = 0, and has smaller side lobes round a
            sharp line. "none" is 1 throughout. The default is "tukey" for a correlation, and
            otherwise "hann".
        until: leave out the later times, such as those from an amplitude's `noisy_after`.

    Returns:
        An `Estimate` with a standard error, whose first axis is `frequencies` or `energies`.

    Example:
        >>> ts = np.linspace(0, 100, 501)
        >>> a = rd.autocorrelation(rd.models.harmonic(), rd.WavePacket(p=0, q=1), ts)
        >>> print(np.round(rd.spectrum(a).peaks.positions[:3], 2))
        [0.5 1.5 2.5]
    """
    quantity = getattr(estimate, "quantity", estimate)
    rule = "be a correlation, an expectation, an autocorrelation or an amplitude"
    is_curve = isinstance(quantity, str) and quantity in ("correlation", "expectation", *AMPLITUDES)
    checks.require(is_curve and quantity is not estimate, "estimate", rule, quantity)
    if scan_shape(estimate):
        return for_each_member(partial(spectrum, window=window, until=until), estimate)
    is_mean = quantity == "expectation"
    # A real function of an amplitude, such as its square modulus, has lost the packet's energy.
    band = estimate.band if any(map(np.iscomplexobj, jax.tree.leaves(estimate.value))) else None
    window = ("tukey" if band is None and not is_mean else "hann") if window is None else window
    known_window = isinstance(window, str) and window in _WINDOWS
    checks.require(known_window, "window", f"be one of {list(_WINDOWS)}", window)
    ts, rows = _wanted_times(estimate, until)
    checks.require(len(ts) > 2, "estimate", "have at least 3 times", np.shape(ts))
    is_whole, spacing = _spacing(ts)
    rule = "run from -T to T for an amplitude, which at -t is not its conjugate at t"
    checks.require(is_whole or quantity != "amplitude", "The estimate's times", rule, ts)
    size, order = PADDING * (len(ts) - 1) // (1 + is_whole), jnp.argsort(ts)
    offsets = 1 / spacing * (2 * np.pi * np.fft.fftshift(np.fft.fftfreq(size)))
    weights = spacing * _WINDOWS[window](jnp.abs(ts[order]) / jnp.max(ts))
    weights *= np.r_[0.5, np.ones(len(ts) - 2), 0.5]
    if quantity == "correlation" and not is_whole:
        weights *= jnp.where(_reflects(estimate), 1, jnp.nan)
    axis = offsets
    if band is not None:
        _warn_of_doubts(estimate, band, ts, spacing)
        weights *= jnp.exp(1j * (band.mean / band.hbar) * ts[order]) / (2 * np.pi * band.hbar)
        axis = offsets * band.hbar + band.mean

    def transformed(curve: Array) -> Array:
        if len(rows) < len(ts):
            curve = jnp.concatenate([jnp.ones_like(curve[:1]), curve[rows]])
        elif len(rows) < len(curve):
            curve = curve[rows]
        waves = jnp.fft.ifft(jnp.moveaxis(curve[order], 0, -1) * weights, size, norm="forward")
        waves = jnp.fft.fftshift(waves, -1) * jnp.exp(1j * offsets * jnp.min(ts))
        return jnp.moveaxis(waves if is_whole or is_mean else 2 * waves.real, -1, 0)

    result = mapped(estimate, lambda value: jax.tree.map(transformed, value), axis)
    return dataclasses.replace(
        result,
        quantity=SPECTRUM,
        band=band,
        origin=None,
        is_one_sided=True if is_mean and not is_whole else None,
    )


def _reflects(estimate: "Estimate") -> Condition:
    """Raise unless C(-t) may be taken as the conjugate of C(t). Under jit, return whether."""
    is_pair = estimate.is_conjugate_pair
    if is_pair is not None and known(is_pair) is None:
        return is_pair
    need = (
        "A spectrum from t = 0 takes C(-t) as the conjugate of C(t), which holds only if g is the "
        "conjugate of f"
    )
    remedy = "Give the correlation times from -T to T, about an `origin` if the system is open."
    if is_pair is not None and not known(is_pair) and not estimate.is_mapped:
        raise ValueError(f"{need} in every entry, and here it is not. {remedy}")
    is_doubtful = is_pair is None or not known(is_pair)
    if not is_traced(estimate) and not _begins_real(estimate, is_doubtful):
        raise ValueError(f"{need}. This C(0) shows that it is not. {remedy}")
    if is_pair is not None and is_doubtful:
        warn(f"{need}. Before the `map` it was not, in some entry. {remedy}", AccuracyWarning)
    return True


def _begins_real(estimate: "Estimate", stands_out: bool) -> bool:
    """Whether C(0) is real, as a mean of |f|^2 is; and, if `stands_out`, is clear of 0."""
    first = np.argmin(np.abs(estimate.lags))
    for leaves in zip(*map(jax.tree.leaves, (estimate.value, estimate.stderr)), strict=True):
        value, stderr = map(np.asarray, leaves)
        peak = np.abs(value).max(0)
        slack = 8 * np.nan_to_num(stderr[first]) + 1e-3 * peak
        is_lost = (np.abs(value[first]) < slack) & (peak > 20 * np.nan_to_num(stderr).max(0))
        if np.any((np.abs(value[first].imag) > slack) | (stands_out & is_lost)):
            return False
    return True


def _wanted_times(estimate: "Estimate", until: float | None) -> tuple[Times, np.ndarray]:
    """Return the times with their rows. An autocorrelation gains t = 0, where it is 1."""
    ts, given = estimate.lags, known(estimate.lags)
    if given is None:
        checks.require(until is None, "until", "be None where the times are traced", until)
        return ts, np.arange(len(ts))
    last = np.inf if until is None else float(checks.positive("until", until))
    rows = np.flatnonzero(np.abs(given) <= last * (1 + 1e-9))
    is_known = estimate.quantity == "autocorrelation" and not estimate.is_mapped and given.min() > 0
    return jnp.concatenate([jnp.zeros(int(is_known)), ts[rows]]), rows


def _warn_of_doubts(estimate: "Estimate", band: Band, ts: Times, spacing: Array) -> None:
    if is_traced(estimate):
        return
    if (since := estimate.noisy_after) is not None and since < ts.max():
        warn(
            f"This spectrum takes in the noise that exceeds the signal from "
            f"{lag_in_words(estimate, since)}. Pass until={since:g} to leave it out.",
            AccuracyWarning,
        )
    if _SPREADS_IN_A_BAND * band.spread * spacing > 2 * np.pi * band.hbar:
        warn(
            "The times are too far apart for the packet's range of energies, so lines from outside "
            "the axis are folded into it. Space them by under "
            f"{2 * np.pi * band.hbar / (_SPREADS_IN_A_BAND * band.spread):.2g}.",
            AccuracyWarning,
        )


def _spacing(ts: Times) -> tuple[bool, Array]:
    """Return the times' spacing, and whether they run from -T.

    Traced times must begin at 0, and give NaN unless they are even.
    """
    given = known(ts)
    is_whole = given is not None and bool(given.min() < -_UNEVENNESS * given.max() / len(ts))
    last = jnp.max(ts)
    spacing = (1 + is_whole) * last / (len(ts) - 1)
    even = jnp.linspace(-last * is_whole, last, len(ts))
    fits = jnp.max(jnp.abs(jnp.sort(ts) - even)) < _UNEVENNESS * spacing
    rule = "be evenly spaced from 0 to T, or from -T to T, counted from its origin"
    checks.require(known(fits) is None or known(fits), "The estimate's times", rule, ts)
    return is_whole, jnp.where(fits, spacing, jnp.nan)


def axis_label(estimate: "Estimate") -> str:
    """The name of the estimate's first axis in a picture or a table."""
    if estimate.quantity != SPECTRUM:
        return "t"
    return "omega" if estimate.band is None else "E"
