"""Pictures of estimates, packets and orbits. Position is horizontal and momentum vertical."""

from ._curves import comparison, curves
from ._phase_space import ellipses, section, wigner

__all__ = ["comparison", "curves", "ellipses", "section", "wigner"]
