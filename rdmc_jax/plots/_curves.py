"""Pictures of estimates against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .. import _checks as checks
from .._core import AnyArray, Numbers
from .._results import Estimate, named_curves
from ._figures import as_text, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_LABELS = 12


def _band(ax: "Axes", ts: AnyArray, curve: AnyArray, error: AnyArray, **style: Any) -> None:
    order = np.argsort(ts)
    ts, curve, error = (np.asarray(array)[order] for array in (ts, curve, error))
    (line,) = ax.plot(ts, curve, **{"lw": 1.2, "marker": "o" if len(ts) == 1 else "", **style})
    ax.fill_between(
        ts, curve - 2 * error, curve + 2 * error, color=line.get_color(), alpha=0.3, lw=0
    )


def curves(estimate: Estimate, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Every curve of an estimate, with a band of two standard errors."""
    ax = axes_or_new(ax, figsize=(7, 3.5))
    sweep = estimate.record.settings.get("sweep") if estimate.record else None
    for curve in named_curves({"value": estimate.value, "stderr": estimate.stderr}):
        label = curve.label
        if sweep:
            before, index, after = label.replace("]", "[", 1).split("[", 2)
            label = (
                f"{before}{after} {sweep['parameter']} = {sweep['values'][int(index)]:g}".strip()
            )
        name = " ".join(filter(None, [style.get("label"), as_text(label)]))
        _band(
            ax,
            estimate.ts,
            curve.fields["value"],
            curve.fields["stderr"],
            **{**style, "label": name or None},
        )
    ax.set(xlabel="t", ylabel=estimate.quantity.replace("_", " "))
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        ax.legend()
    return ax


def comparison(
    estimate: Estimate,
    reference: Estimate | Numbers,
    *,
    axes: "Sequence[Axes] | None" = None,
    labels: Sequence[str] | None = None,
) -> "tuple[Axes, Axes]":
    """One real curve over a reference (an `Estimate` or an array), and their difference below."""
    ts, value = np.asarray(estimate.ts), estimate.value
    rule = "hold one real curve"
    one_curve = isinstance(value, jax.Array | np.ndarray) and value.shape == ts.shape
    checks.require(
        one_curve and np.isrealobj(value), "estimate", rule, jax.tree.map(np.shape, value)
    )
    truth = np.asarray(getattr(reference, "value", reference))
    same_times = truth.shape == ts.shape and np.allclose(getattr(reference, "ts", ts), ts, atol=0)
    checks.require(same_times, "reference", f"have the estimate's {len(ts)} times", truth.shape)
    noise = np.nan_to_num(getattr(reference, "stderr", np.zeros_like(ts)))
    ours, theirs = labels or (estimate.method, getattr(reference, "method", "reference"))
    top, bottom = axes_or_new(axes, nrows=2, sharex=True, height_ratios=[3, 1], figsize=(7, 4.5))
    _band(top, ts, truth, noise, label=theirs, color="C0", lw=2.2)
    _band(top, ts, value, estimate.stderr, label=ours, color="C3", lw=1)
    _band(
        bottom,
        ts,
        value - truth,
        np.hypot(np.nan_to_num(estimate.stderr), noise),
        color="C3",
        lw=0.8,
    )
    bottom.axhline(0, color="0.4", lw=0.6)
    top.set_ylabel(estimate.quantity.replace("_", " "))
    bottom.set(xlabel="t", ylabel="difference")
    top.legend()
    return top, bottom
