"""What is evolved: a Hamiltonian's terms, any jump operators, and the schedule of any drive.

A `System` holds those three, and they combine freely. The checks that concern the physics alone,
of constants of the motion and of a real H, are here too.
"""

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
from .graded_mesh import SHARP
from .jumps import Jumps, Lindblad, Parts, has_additive_noise, has_jumps, lindblad
from .local_bath import Bath, SpinBath, spin_bath
from .mixing import Mixing
from .modes import BipartiteModes, Eigenmodes, Modes, OnSite, PlaneWaves
from .own_products import as_operator, had_own_products
from .pulses import pulse
from .reality import require_real
from .resonance import longest_safe_step
from .rotations import Component, Rotation, split_of
from .schedule import extremes, horizon_of, probe_times
from .sequences import Sequence, sequence
from .spin_counts import count_in, counts_spins
from .system import System, SystemArgument, with_clocks_like
from .terms import (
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
