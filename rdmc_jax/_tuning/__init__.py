"""Gradients put to work: tuning a packet's shape, and a gradient's own standard error."""

from .gradient_noise import gradient
from .tune import tune_shape

__all__ = ["gradient", "tune_shape"]
