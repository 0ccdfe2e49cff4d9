"""Initial states: the Wigner densities that trajectories start from.

A `State` turns unit normal variables into points of phase space. A `Gaussian` does so linearly,
which frames and overlaps rely on.
"""

from .fock import number_state
from .gaussian import (
    FactoredGaussian,
    Gaussian,
    factor_of,
    factored,
    factored_densely,
    is_vast,
    require_gaussian,
    same_density,
)
from .maps import (
    MOST_DENSE_DOF,
    MOST_MODES,
    Directions,
    Factor,
    ModeWise,
    Turned,
    require_room_for_matrix,
    written_out,
)
from .mixed import GaussianState
from .mixture import Mixture
from .starts import Starts, Subspace, Widened
from .state import State, require_state
from .thermal import thermal_state
from .wave_packet import WavePacket, as_packet, coherent_modes, coherent_state

__all__ = [
    "MOST_DENSE_DOF",
    "MOST_MODES",
    "Directions",
    "Factor",
    "FactoredGaussian",
    "Gaussian",
    "GaussianState",
    "Mixture",
    "ModeWise",
    "Starts",
    "State",
    "Subspace",
    "Turned",
    "WavePacket",
    "Widened",
    "as_packet",
    "coherent_modes",
    "coherent_state",
    "factor_of",
    "factored",
    "factored_densely",
    "is_vast",
    "number_state",
    "require_gaussian",
    "require_room_for_matrix",
    "require_state",
    "same_density",
    "thermal_state",
    "written_out",
]
