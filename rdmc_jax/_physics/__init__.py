"""What is evolved, and from where: systems and states.

A `System` holds a Hamiltonian's terms, any jump operators and the schedule of any drive, which
combine freely. A `State` turns unit normal variables into points of phase space. A `Gaussian` does
so linearly, which frames and overlaps rely on.
"""

from . import clusters
from .accrual import accrued
from .bogoliubov import bogoliubov_state
from .condensate import MeanField, ground_state
from .constants import (
    Constants,
    ConstantsArgument,
    as_constants,
    capture_constants,
    capture_generator,
    capture_with_energy,
    constant_names,
    energy_first,
    no_constant,
    probe_normals,
    verify_constants,
)
from .disorder import (
    MOST_NORMALS,
    Disordered,
    disordered,
    example_of,
    indices_checked,
    through_disorder,
    typical_normals,
)
from .drawn import Draw, custom_state, empirical_state
from .fock import number_state
from .gaussian import FactoredGaussian, Gaussian, GaussianState, require_gaussian, same_density
from .graded_mesh import SHARP, GradedMesh
from .haste import haste_of, usual_rate
from .jumps import Jumps, Lindblad, Parts, has_additive_noise, has_jumps, lindblad
from .local_bath import Bath, SpinBath, spin_bath
from .maps import (
    MOST_MODES,
    Directions,
    Factor,
    ModeWise,
    Turned,
    require_room_for_matrix,
    written_out,
)
from .mixing import Mixing
from .modes import BipartiteModes, Eigenmodes, Modes, OnSite, PlaneWaves
from .own_products import as_entries, as_operator, had_own_products, with_entries_added
from .pulses import pulse
from .realised import DisorderedState
from .reality import require_real
from .resonance import longest_safe_step
from .rotations import Component, Rotation, split_of
from .schedule import Schedule, extremes, horizon_of, probe_times
from .sequences import Sequence, sequence
from .spin_counts import count_in, counts_spins
from .spins import MOST_SPINS, SpinState, product_state, spin_state
from .state import Mixture, Starts, State, Subspace, Widened, require_state
from .system import System, SystemArgument, with_clocks_like
from .terms import (
    Accrual,
    Drift,
    Kick,
    Layout,
    RangeCheck,
    Split,
    Term,
    as_pair,
    from_pair,
    half_rate,
    pushed,
    rates,
)
from .thermal import thermal_state
from .wave_packet import WavePacket, as_packet, coherent_modes, coherent_state
