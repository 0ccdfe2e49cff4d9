"""The lines of a spectrum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Against its standard error, and against the highest.
_STANDS_OUT, _FAINTEST = 4, 1e-3
# Against a line 2 pi / T away. One whose height drifts with time has ripples on its skirt.
_SKIRT = 0.15

_Row = Float[np.ndarray, " points"]


class Peaks(NamedTuple):
    """In the order of their positions, whose `stderr` is the sampling error alone."""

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
    """Each maximum that is a line, placed by the parabola through its three points.

    `reach` points are pi / 2T. That far away, a window's side lobe has fallen by over half, and no
    line has.
    """
    middle = np.arange(reach, len(value) - reach)
    left, top, right = (value[middle + shift] for shift in (-1, 0, 1))
    is_wide = value[middle - reach] + value[middle + reach] > top
    is_high = top > np.fmax(_STANDS_OUT * stderr[middle], _FAINTEST * value.max())
    found = middle[(top > left) & (top >= right) & is_wide & is_high]
    gaps = np.maximum(np.abs(found[:, None] - found) / (4 * reach), 1)
    skirts = _SKIRT * value[found] / gaps**1.5
    found = found[value[found] > skirts.max(1, initial=0)]
    slope, bend = (value[found + 1] - value[found - 1]) / 2, -np.diff(value, 2)[found - 1]
    wobble = np.hypot.reduce(deviations[found + 1] - deviations[found - 1], 1) / 2
    spacing = axis[1] - axis[0]
    return Peaks(
        axis[found] + spacing * slope / bend,
        spacing * wobble / bend,
        value[found] + slope**2 / bend / 2,
    )
