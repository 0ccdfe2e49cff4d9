"""Initial states: the Wigner densities that trajectories start from.

A `Halves` turns unit normal variables into points of phase space. A `Gaussian` does so linearly,
which frames and overlaps rely on.
"""

from .gaussian import (
    Factored,
    Gaussian,
    GaussianState,
    WavePacket,
    coherent_state,
    require_gaussian,
)

__all__ = [
    "Factored",
    "Gaussian",
    "GaussianState",
    "WavePacket",
    "coherent_state",
    "require_gaussian",
]
