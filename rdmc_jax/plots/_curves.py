"""Pictures of estimates against time, and the helpers that all pictures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .. import _checks as checks
from .._core import AnyArray, Numbers
from .._results import (
    Curve,
    Estimate,
    Sweep,
    axis_label,
    members,
    named_curves,
    named_leaves,
    past_validity,
    peaks_of,
    scan_shape,
    sweep_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_INVALID = "past valid_until"
_MOST_LABELS = 12
_MOST_COLOURS = 10
_DASHES = ["-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (8, 3)), (0, (3, 4))]


def axes_or_new(ax: "Axes | Sequence[Axes] | None", **figure: Any) -> Any:
    import matplotlib.pyplot as plt  # This import is late because it takes a second.

    return plt.subplots(layout="constrained", **figure)[1] if ax is None else ax


def as_text(label: str) -> str:
    """An observable's name is not mathematics, and Matplotlib hides one with a leading _."""
    return label.replace("$", r"\$").replace("_", " _", label.startswith("_"))


def band(ax: "Axes", ts: AnyArray, curve: AnyArray, error: AnyArray, **style: Any) -> None:
    order = np.argsort(ts)
    ts, curve, error = (np.asarray(array)[order] for array in (ts, curve, error))
    width = {} if "linewidth" in style else {"lw": 1.2}
    (line,) = ax.plot(ts, curve, **{**width, "marker": "o" if len(ts) == 1 else "", **style})
    ax.fill_between(
        ts, curve - 2 * error, curve + 2 * error, color=line.get_color(), alpha=0.3, lw=0
    )


def curves(estimate: Estimate, ax: "Axes | Sequence[Axes] | None" = None, **style: Any) -> "Axes":
    """Draw every curve of an estimate, with a band of two standard errors.

    Args:
        estimate: an `Estimate`, or a batch of them from vmap.
        ax: the axes to draw on. Give a sequence of them to draw each observable on its own, as a
            sweep does by default.
        **style: goes to Matplotlib's lines, as `color` and `label` do.

    Returns:
        The axes, or the first of them.

    Example:
        >>> H, alpha, ts = rd.models.harmonic(), rd.WavePacket(p=0, q=1), np.linspace(0, 6, 61)
        >>> ax = rd.plots.curves(rd.return_probability(H, alpha, ts), label="return")
    """
    checks.require_untraced("An estimate that is plotted", estimate)
    sweep, paths = sweep_of(estimate.record), [leaf.path for leaf in named_leaves(estimate.value)]
    rows = len(paths) if sweep else 1
    axes = list(np.ravel(axes_or_new(ax, nrows=rows, sharex=True, figsize=(7, 1 + 2.5 * rows))))
    rule = f"be one axes, or one for each of the {len(paths)} observables"
    checks.require(len(axes) in (1, len(paths)), "ax", rule, len(axes))
    apart, title = len(axes) == len(paths), estimate.quantity.replace("_", " ")
    on_host = jax.device_get(estimate)
    for index in np.ndindex(scan_shape(estimate)):
        member = members(on_host, index)
        ts, value, stderr = member.ts, member.value, member.stderr
        found = list(named_curves({"value": value, "stderr": stderr}, sweep))
        for path, own in zip(paths if apart else [None], axes, strict=True):
            mine = [curve for curve in found if path in (None, curve.path)]
            if sweep:
                _draw_sweep(own, ts, mine, sweep, style)
                continue
            for curve in mine:
                words = [
                    style.get("label"),
                    as_text(curve.label),
                    f"batch {list(index)}" * bool(index),
                ]
                band(
                    own,
                    ts,
                    curve.fields["value"],
                    curve.fields["stderr"],
                    **{**style, "label": " ".join(filter(None, words)) or None},
                )
        if not sweep and not index:
            _outline_amplitude(axes[0], member)
        for own in axes if not index else ():
            shade_invalid(own, estimate)
        _mark_noise(axes[0], member)
        _mark_peaks(axes[0], member)
    for path, own in zip(paths if apart else [""], axes, strict=True):
        own.set_ylabel(as_text(path) if path and (sweep or len(axes) > 1) else title)
        if not sweep and 0 < len(own.get_legend_handles_labels()[1]) <= _MOST_LABELS:
            own.legend()
    axes[-1].set_xlabel(axis_label(estimate))
    return axes[0]


def _outline_amplitude(ax: "Axes", estimate: Estimate) -> None:
    """Draw the modulus, since an amplitude's parts often turn faster than the times can show."""
    if estimate.band is not None and not estimate.is_mapped:
        order = np.argsort(estimate.ts)
        label = None if "modulus" in ax.get_legend_handles_labels()[1] else "modulus"
        ax.plot(estimate.ts[order], np.abs(estimate.value)[order], color="k", lw=0.8, label=label)


def _mark_noise(ax: "Axes", estimate: Estimate) -> None:
    """The scale is set by what comes before, since the noise grows without bound."""
    if (since := estimate.noisy_after) is None:
        return
    ts, label = np.asarray(estimate.ts), "noise exceeds signal"
    for end in (ts.max(), ts.min()):
        if abs(end) >= since:
            is_named = label in ax.get_legend_handles_labels()[1]
            edge = np.sign(end) * since
            ax.axvline(edge, color="0.3", ls="--", lw=1, label=None if is_named else label)
            ax.axvspan(edge, end, color="0.5", alpha=0.15, lw=0)
    reach = (np.abs(estimate.value) + 2 * estimate.stderr)[np.abs(ts) < since]
    if (top := 1.1 * np.max(reach, initial=0)) > 0 and max(np.abs(ax.get_ylim())) > 1.5 * top:
        ax.set_ylim(-top, top)


def shade_invalid(ax: "Axes", estimate: Estimate, **style: Any) -> None:
    """Shade the times past `valid_until`, on either side of the valid ones."""
    ts, is_past = np.asarray(estimate.ts), past_validity(estimate)
    valid = np.append(ts[~is_past], ts[0] if estimate.valid_until is None else estimate.valid_until)
    for edge, end in (valid.max(), ts.max()), (valid.min(), ts.min()):
        if is_past[ts == end].all():
            label = None if _INVALID in ax.get_legend_handles_labels()[1] else _INVALID
            look: dict[str, Any] = {"color": "C3", "alpha": 0.08, "lw": 0, "label": label} | style
            ax.axvspan(np.clip(edge, ts.min(), ts.max()), end, **look)


def _mark_peaks(ax: "Axes", estimate: Estimate) -> None:
    if estimate.band is not None and (peaks := peaks_of(estimate)) is not None:
        ax.plot(peaks.positions, peaks.heights, "v", color="0.3", ms=3)


def _draw_sweep(
    ax: "Axes", ts: AnyArray, found: list[Curve], sweep: Sweep, style: dict[str, Any]
) -> None:
    """Colour tells the swept value, and dashes the component."""
    from matplotlib import cbook, cm, colors, lines

    several = len({curve.path for curve in found}) > 1
    names = list(dict.fromkeys(curve.path * several + curve.component for curve in found))
    many, (title, places) = len(sweep.values) > _MOST_COLOURS, sweep.axis
    scale = cm.ScalarMappable(colors.Normalize(min(places), max(places)), "viridis")
    shades = list(scale.to_rgba(places)) if many else [f"C{i}" for i in range(len(sweep.values))]
    dashed = 1 < len(names) <= len(_DASHES)
    for curve in found:
        assert curve.swept is not None
        dashes = _DASHES[names.index(curve.path * several + curve.component) if dashed else 0]
        look = {"color": shades[curve.swept], "linestyle": dashes, "label": as_text(curve.label)}
        band(
            ax,
            ts,
            curve.fields["value"],
            curve.fields["stderr"],
            **(look | cbook.normalize_kwargs(style, lines.Line2D)),
        )
    keys = [
        lines.Line2D([], [], color=shade, label=as_text(sweep.label("", i)))
        for i, shade in enumerate(shades)
        if not many
    ]
    keys += [
        lines.Line2D([], [], color="k", ls=dashes, label=as_text(name))
        for name, dashes in zip(names, _DASHES, strict=False)
        if dashed
    ]
    if many:
        ax.figure.colorbar(scale, ax=ax, label=as_text(title))
    if keys:
        ax.legend(
            handles=keys,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=None if many else (1, 1),
        )


def comparison(
    estimate: Estimate,
    reference: Estimate | Numbers,
    *,
    axes: "Sequence[Axes] | None" = None,
    labels: Sequence[str] | None = None,
) -> "tuple[Axes, Axes]":
    """Draw one real curve over a reference, with their difference below.

    Args:
        estimate: the `Estimate` to draw.
        reference: another `Estimate`, or an array at the same times.
        axes: the two axes to draw on. By default a new figure is made.
        labels: the names of the two curves, for the legend.

    Returns:
        The two axes.

    Example:
        >>> H, alpha, ts = rd.models.harmonic(), rd.WavePacket(p=0, q=1), np.linspace(0, 6, 61)
        >>> axes = rd.plots.comparison(rd.return_probability(H, alpha, ts), np.exp(np.cos(ts) - 1))
    """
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
    band(top, ts, truth, noise, label=theirs, color="C0", lw=2.2)
    band(top, ts, value, estimate.stderr, label=ours, color="C3", lw=1)
    band(
        bottom,
        ts,
        value - truth,
        np.hypot(np.nan_to_num(estimate.stderr), noise),
        color="C3",
        lw=0.8,
    )
    shade_invalid(top, estimate)
    shade_invalid(bottom, estimate)
    bottom.axhline(0, color="0.4", lw=0.6)
    top.set_ylabel(estimate.quantity.replace("_", " "))
    bottom.set(xlabel=axis_label(estimate), ylabel="difference")
    top.legend()
    return top, bottom
