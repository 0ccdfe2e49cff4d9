"""The package's warning classes."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType


class LinearizationWarning(UserWarning):
    """A reduced result is measurably biased."""


class AccuracyWarning(UserWarning):
    """Trajectories failed, a tolerance was missed, or the arithmetic is too coarse."""


class GradientNoiseWarning(UserWarning):
    """A Monte Carlo gradient cannot be told from its own noise."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's line rather than ours."""
    package, level = os.path.join(Path(__file__).parents[1], ""), 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
