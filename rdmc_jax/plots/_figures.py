"""What all the pictures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | Sequence[Axes] | None", **figure: Any) -> Any:
    import matplotlib.pyplot as plt  # It is imported late, since it takes a second.

    return plt.subplots(layout="constrained", **figure)[1] if ax is None else ax


def as_text(label: str) -> str:
    """An observable's name is not mathematics, and Matplotlib hides one with a leading _."""
    return label.replace("$", r"\$").replace("_", " _", label.startswith("_"))
