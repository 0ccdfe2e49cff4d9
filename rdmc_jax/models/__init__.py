"""Ready Hamiltonians. Each is callable as H(p, q), and is a pytree of its parameters."""

from ._bose_hubbard import bose_hubbard, from_amplitudes
from ._oscillators import coupled_quartic, harmonic, henon_heiles, morse, quartic

__all__ = [
    "bose_hubbard",
    "coupled_quartic",
    "from_amplitudes",
    "harmonic",
    "henon_heiles",
    "morse",
    "quartic",
]
