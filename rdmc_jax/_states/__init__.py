"""Initial states: the Wigner densities that trajectories start from.

A `State` turns unit normal variables into points of phase space. A `Gaussian` does so linearly,
which frames and overlaps rely on.
"""

from .bogoliubov import bogoliubov_state
from .condensate import MeanField, ground_state
from .drawn import Draw, custom_state, empirical_state
from .fock import number_state
from .gaussian import FactoredGaussian, Gaussian, GaussianState, require_gaussian, same_density
from .maps import (
    MOST_MODES,
    Directions,
    Factor,
    ModeWise,
    Turned,
    require_room_for_matrix,
    written_out,
)
from .spins import MOST_SPINS, product_state, spin_state
from .state import Mixture, Starts, State, Subspace, Widened, require_state
from .thermal import thermal_state
from .wave_packet import WavePacket, as_packet, coherent_modes, coherent_state
