"""Pictures of observables that have too many entries for a curve each."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .. import _checks as checks
from .._capture import is_traced
from .._core import Numbers
from .._results import (
    Estimate,
    Record,
    Sweep,
    axis_label,
    is_one,
    members,
    named_leaves,
    past_validity,
    scan_shape,
    sweep_of,
)
from ._curves import as_text, axes_or_new, band, curves, shade_invalid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_CURVES, _MOST_SWEPT = 32, 6


class _Panel(NamedTuple):
    name: str
    setting: str  # A sweep's parameter and value, if the panel shows one value.
    value: np.ndarray
    stderr: np.ndarray
    is_long: bool


def _panels(estimate: Estimate) -> list[_Panel]:
    sweep, panels = sweep_of(estimate.record), []
    for leaf, error in zip(*map(named_leaves, (estimate.value, estimate.stderr)), strict=True):
        is_long = np.prod(leaf.array.shape[1 + bool(sweep) :]) > _MOST_CURVES
        if not (sweep and is_long):
            panels.append(_Panel(leaf.path, "", leaf.array, error.array, bool(is_long)))
            continue
        for i in np.unique(np.linspace(0, len(sweep.values) - 1, _MOST_SWEPT).round()).astype(int):
            own = leaf.array[:, i], error.array[:, i]
            panels.append(_Panel(leaf.path, sweep.label("", i), *own, True))
    return panels


def _as_sweep(scan: Estimate) -> Estimate:
    """Lay out a scan as a sweep over its members' numbers, if it can be."""
    if is_traced(scan) or len(scan_shape(scan)) != 1 or np.ptp(np.asarray(scan.ts), 0).any():
        return scan
    value, stderr = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), (scan.value, scan.stderr))
    record = Record({"sweep": Sweep("scan", [*range(len(scan.ts))])._asdict()}, ())
    return dataclasses.replace(members(scan, (0,)), value=value, stderr=stderr, record=record)


def as_figure(estimate: Estimate) -> "Figure":
    """Draw each observable on its own axes, in a figure that has no window."""
    from matplotlib.figure import Figure

    panels = _panels(estimate)
    figure = Figure((8, 1 + 2.5 * len(panels)), dpi=150, layout="constrained")
    picture(estimate, figure.subplots(len(panels), sharex=not any(p.is_long for p in panels)))
    return figure


def picture(estimate: Estimate, ax: "Axes | Sequence[Axes] | None" = None, **style: Any) -> "Axes":
    """`image` where an observable is long, unless `ax` or `style` suits curves alone."""
    from matplotlib import cbook, lines
    from matplotlib.image import AxesImage

    if not is_one(whole := _as_sweep(estimate)):
        return curves(estimate, ax, **style)
    panels = _panels(whole)
    for_lines = any(
        hasattr(lines.Line2D, f"set_{key}")
        and (key == "label" or not hasattr(AxesImage, f"set_{key}"))
        for key in cbook.normalize_kwargs(style, lines.Line2D)
    )
    fits = ax is None or np.size(np.asarray(ax)) == len(panels)
    wanted = any(panel.is_long for panel in panels) and fits and not for_lines
    return image(whole, ax, **style) if wanted else curves(estimate, ax, **style)


def image(
    estimate: Estimate,
    ax: "Axes | Sequence[Axes] | None" = None,
    *,
    x: Numbers | Sequence[Numbers] | None = None,
    t: float | None = None,
    **style: Any,
) -> "Axes":
    """Draw a vector observable in space and time, or an observable on a grid at one time.

    Each observable has its own axes, as have up to six values of a sweep or a scan, and the first
    is returned. Of a complex one the modulus is shown. A grid's third axis is averaged over. Short
    observables beside long ones are drawn as curves.

    Args:
        estimate: the `Estimate` to draw.
        ax: the axes to draw on. By default a new figure is made.
        x: the entries' coordinates, in any order, such as a gas's `positions` or `wavenumbers`.
        t: show the output time that is nearest to this. A grid shows the last by default.
        **style: goes to Matplotlib's image, as `cmap`, `norm`, `vmin` and `vmax` do.

    Returns:
        The axes, or the first of them.

    Example:
        >>> H, alpha = rd.models.harmonic(np.linspace(1, 2, 4)), rd.coherent_state(np.ones(4))
        >>> ax = rd.plots.image(rd.expectation(H, alpha, lambda p, q: q, np.linspace(0, 6, 61)))
    """
    if not is_one(estimate := _as_sweep(estimate)):
        raise TypeError(
            "An image must be of one estimate, or of one scan whose members share their times, "
            "outside jit, vmap and grad."
        )
    panels = _panels(estimate)
    size = (7, 1 + 3 * len(panels))
    axes = list(np.ravel(axes_or_new(ax, nrows=len(panels), figsize=size)))
    checks.require(len(axes) == len(panels), "ax", f"be {len(panels)} axes", len(axes))
    any_long = any(panel.is_long for panel in panels)
    for panel, own in zip(panels, axes, strict=True):
        name = as_text(panel.name) or estimate.quantity.replace("_", " ")
        if panel.is_long or not (any_long or panel.value.ndim == 1 or sweep_of(estimate.record)):
            _draw(own, estimate, panel, name, x, t, style)
        else:
            curves(dataclasses.replace(estimate, value=panel.value, stderr=panel.stderr), own)
            own.set_ylabel(name)
    return axes[0]


def _draw(
    ax: "Axes",
    estimate: Estimate,
    panel: _Panel,
    name: str,
    x: Numbers | Sequence[Numbers] | None,
    t: float | None,
    style: dict[str, Any],
) -> None:
    ts, ts_label, is_past = np.asarray(estimate.ts), axis_label(estimate), past_validity(estimate)
    value, titles = panel.value, [as_text(panel.setting)]
    if np.iscomplexobj(value):
        value, name = np.abs(value), f"|{name}|"
    places, label = _coordinates(x, value.shape[1:]), "entry" if x is None else "x"
    if value.ndim == 2 and t is None and len(set(ts)) > 1:
        _mesh(ax, ts, places[0], value, name, style)
        shade_invalid(ax, estimate, color="white", alpha=0.45, label=None)
        titles += [f"pale past valid_until = {estimate.valid_until or 0:g}"] * bool(is_past.any())
        ax.set(xlabel=ts_label, ylabel=label, title=", ".join(filter(None, titles)))
        return
    at = np.argmax(ts) if t is None else np.argmin(np.abs(ts - float(checks.scalar("t", t))))
    titles.append(f"{ts_label} = {ts[at]:g}" + ", past valid_until" * bool(is_past[at]))
    if value.ndim == 2:
        band(ax, places[0], value[at], panel.stderr[at])
        ax.set(xlabel=label, ylabel=name)
    else:
        titles += ["mean along the third axis"] * (value.ndim > 3)
        _mesh(
            ax, places[0], places[1], value[at].reshape(*value.shape[1:3], -1).mean(2), name, style
        )
        across, up = ("first index", "second index") if x is None else ("x", "y")
        height = np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
        ax.set(xlabel=across, ylabel=up, box_aspect=np.clip(height, 0.25, 2))
    ax.set_title(", ".join(filter(None, titles)))


def _coordinates(x: Numbers | Sequence[Numbers] | None, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return one vector for each axis, from such vectors or from a mesh."""
    if x is None:
        return [np.arange(n) for n in shape]
    given = list(x) if isinstance(x, tuple | list) and np.ndim(x[0]) else [x]
    arrays = [np.asarray(each, float) for each in given]
    fits = [each.shape in (shape, (n,)) for each, n in zip(arrays, shape, strict=False)]
    rule = f"have an array for each axis of the observable's shape {shape}"
    checks.require(len(arrays) == len(shape) and all(fits), "x", rule, [a.shape for a in arrays])
    return [
        each if each.ndim == 1 else np.moveaxis(each, axis, 0).reshape(shape[axis], -1)[:, 0]
        for axis, each in enumerate(arrays)
    ]


def _mesh(
    ax: "Axes", across: np.ndarray, up: np.ndarray, table: np.ndarray, name: str, style: Any
) -> None:
    (across, columns), (up, rows) = (np.unique(each, return_index=True) for each in (across, up))
    drawn = ax.pcolorfast(_edges(across), _edges(up), table[columns][:, rows].T, **style)
    ax.figure.colorbar(drawn, ax=ax, label=name)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
