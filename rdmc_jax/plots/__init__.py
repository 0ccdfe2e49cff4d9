"""Pictures of estimates, packets and orbits. Position is horizontal and momentum vertical."""

from ._curves import comparison, curves
from ._images import as_figure as _as_figure  # noqa: F401  For `rdmc plot`.
from ._images import image
from ._images import picture as _picture  # noqa: F401  For `Estimate.plot`.
from ._optimising import descent as _descent  # noqa: F401  For the results' own `plot`.
from ._optimising import residuals as _residuals  # noqa: F401
from ._phase_space import ellipses, section, wigner

__all__ = ["comparison", "curves", "ellipses", "image", "section", "wigner"]
