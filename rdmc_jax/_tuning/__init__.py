"""Gradients put to work: minimising, fitting, tuning a packet, and a gradient's own error."""

from .fitting import fit
from .gradient_noise import gradient
from .minimum import minimize
from .shapes import tune_shape
