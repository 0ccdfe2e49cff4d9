"""Pictures of how an optimisation went."""

from typing import TYPE_CHECKING

import numpy as np

from .._core import AnyArray
from ._curves import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def descent(losses: AnyArray, fresh: float, stderr: float, ax: "Axes | None") -> "Axes":
    """The loss at each step, and on fresh samples with a band of two standard errors."""
    own, losses = axes_or_new(ax, figsize=(6, 3.5)), np.asarray(losses)
    own.plot(losses, lw=1.2, label="on its own samples")
    if stderr > 0:
        own.axhline(fresh, color="C1", lw=1, ls="--", label="the best, on fresh samples")
        own.axhspan(fresh - 2 * stderr, fresh + 2 * stderr, color="C1", alpha=0.3, lw=0)
        own.legend()
    spans_decades = len(losses) and 0 < 30 * losses.min() < losses.max()
    own.set(xlabel="step", ylabel="loss", yscale="log" if spans_decades else "linear")
    return own


def residuals(values: AnyArray, ax: "Axes | None") -> "Axes":
    """Each datum's residual, over a band of two standard errors."""
    own = axes_or_new(ax, figsize=(6, 3.5))
    own.axhspan(-2, 2, color="0.9", lw=0)
    own.plot(np.asarray(values), "o", ms=3)
    own.set(xlabel="datum", ylabel="(model - data) / sigma")
    return own
