"""The package's warning classes."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

import equinox as eqx


class LinearizationWarning(UserWarning):
    """A reduced result is measurably biased."""


class AccuracyWarning(UserWarning):
    """Trajectories failed, a tolerance was missed, or the arithmetic is too coarse."""


class GradientNoiseWarning(UserWarning):
    """A Monte Carlo gradient cannot be told from its own noise."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's line rather than ours."""
    # Equinox puts a frame of its own round each method of a module.
    ours = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], *eqx.__path__))
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
