"""The spectrum of a correlation."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _checks as checks
from .._core import Times
from .._tracing import known
from .mapping import mapped

if TYPE_CHECKING:
    from .estimate import Estimate

SPECTRUM = "spectrum"
# Of |t| over the longest time.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "tukey": lambda s: jnp.cos(jnp.pi * jnp.maximum(s - 0.5, 0)) ** 2,
    "hann": lambda s: jnp.cos(jnp.pi * s / 2) ** 2,
    "none": jnp.ones_like,
}
# So many frequencies to each 2 pi / T, so that a peak shows its shape.
_PADDING = 8
# Enough for times that were printed and read again, as a share of their spacing.
_UNEVENNESS = 1e-3


def spectrum(estimate: "Estimate", *, window: str = "tukey") -> "Estimate":
    """S(omega) = the integral of w(t) C(t) exp(i omega t) over all t, with its standard error.

    The result's `frequencies` are angular, and an amplitude that turns as exp(-i omega t) peaks at
    +omega. The times must be even. If they begin at 0, then C(-t) is taken as the conjugate of
    C(t), as in a steady state where g is the conjugate of f, and S is real. If they run from -T to
    T, then S is complex.

    Args:
        estimate: from `rd.correlation`, or a `map` of that.
        window: "tukey" is 1 up to T / 2 and then falls as cos^2, so it leaves a curve that has
            decayed by then as it is. "hann" falls from t = 0, and has smaller side lobes round a
            sharp line. "none" is 1 throughout.
    """
    quantity = getattr(estimate, "quantity", estimate)
    checks.require(quantity == "correlation", "estimate", "be a correlation", quantity)
    known_window = isinstance(window, str) and window in _WINDOWS
    checks.require(known_window, "window", f"be one of {list(_WINDOWS)}", window)
    ts = estimate.ts
    rule = "be one estimate with at least 3 times (use jax.vmap for a batch)"
    checks.require(np.ndim(ts) == 1 and len(ts) > 2, "estimate", rule, np.shape(ts))
    is_whole, spacing = _spacing(ts)
    size, order = _PADDING * (len(ts) - 1) // (1 + is_whole), jnp.argsort(ts)
    frequencies = 1 / spacing * (2 * np.pi * np.fft.fftshift(np.fft.fftfreq(size)))
    weights = spacing * _WINDOWS[window](jnp.abs(ts[order]) / jnp.max(ts))
    weights *= np.r_[0.5, np.ones(len(ts) - 2), 0.5]

    def transformed(curve: Array) -> Array:
        waves = jnp.fft.ifft(jnp.moveaxis(curve[order], 0, -1) * weights, size, norm="forward")
        waves = jnp.fft.fftshift(waves, -1) * jnp.exp(1j * frequencies * jnp.min(ts))
        return jnp.moveaxis(waves if is_whole else 2 * waves.real, -1, 0)

    result = mapped(estimate, lambda value: jax.tree.map(transformed, value), frequencies)
    return dataclasses.replace(result, quantity=SPECTRUM)


def _spacing(ts: Times) -> tuple[bool, Array]:
    """With whether they run from -T. Traced times must begin at 0, and are NaN unless even."""
    given = known(ts)
    is_whole = given is not None and bool(given.min() < 0)
    last = jnp.max(ts)
    spacing = (1 + is_whole) * last / (len(ts) - 1)
    even = jnp.linspace(-last * is_whole, last, len(ts))
    fits = jnp.max(jnp.abs(jnp.sort(ts) - even)) < _UNEVENNESS * spacing
    rule = "be evenly spaced from 0 to T, or from -T to T"
    checks.require(known(fits) is None or known(fits), "The estimate's times", rule, ts)
    return is_whole, jnp.where(fits, spacing, jnp.nan)


def axis_label(estimate: "Estimate") -> str:
    """What its `ts` are called in a picture or a table."""
    return "omega" if estimate.quantity == SPECTRUM else "t"
