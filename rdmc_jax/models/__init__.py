"""Ready Hamiltonians. Each is callable as H(p, q) or H(s), and is a pytree of its parameters."""

from ._amplitudes import from_amplitudes
from ._bose_gas import bose_gas
from ._bose_hubbard import bose_hubbard
from ._oscillators import coupled_quartic, harmonic, henon_heiles, morse, quartic
from ._spins import spins

__all__ = [
    "bose_gas",
    "bose_hubbard",
    "coupled_quartic",
    "from_amplitudes",
    "harmonic",
    "henon_heiles",
    "morse",
    "quartic",
    "spins",
]
