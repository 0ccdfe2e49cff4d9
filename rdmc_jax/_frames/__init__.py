"""Which directions of phase space are sampled, and where the flow carries the others.

The survey reads a basis off the central orbit's stability matrix. A partition marks each direction
as sampled or integrated, and the split factorises the packet to match.
"""

from .frame import Frame, report_frame
from .homogeneous import Weights, complement_part, conjugate_pairs, euler_weights
from .images import Carriage, arc_sag, arcs, central_images, mean_arc, resolve
from .partition import Layout, Wishes, choose_layout
from .split import GaussianSplit, gaussian_split, padded_split
from .survey import Survey, survey

__all__ = [
    "Carriage",
    "Frame",
    "GaussianSplit",
    "Layout",
    "Survey",
    "Weights",
    "Wishes",
    "arc_sag",
    "arcs",
    "central_images",
    "choose_layout",
    "complement_part",
    "conjugate_pairs",
    "euler_weights",
    "gaussian_split",
    "mean_arc",
    "padded_split",
    "report_frame",
    "resolve",
    "survey",
]
