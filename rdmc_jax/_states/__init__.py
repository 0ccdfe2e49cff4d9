"""Initial states: the Wigner densities that trajectories start from.

A `State` turns unit normal variables into points of phase space. A `Gaussian` does so linearly,
which frames and overlaps rely on.
"""

from .gaussian import FactoredGaussian, Gaussian, factored, require_gaussian, same_density
from .mixed import GaussianState
from .mixture import Mixture
from .starts import Starts, Subspace
from .state import State, require_state
from .wave_packet import WavePacket, coherent_state

__all__ = [
    "FactoredGaussian",
    "Gaussian",
    "GaussianState",
    "Mixture",
    "Starts",
    "State",
    "Subspace",
    "WavePacket",
    "coherent_state",
    "factored",
    "require_gaussian",
    "require_state",
    "same_density",
]
