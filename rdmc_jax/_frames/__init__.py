"""Which directions of phase space are sampled, and where the flow carries the others.

The survey reads a basis off the central orbit's stability matrix. A partition marks each direction
as sampled or integrated, and the split factorises the packet to match. A ranking is the
cheap frame of a method that samples every direction.
"""

from .curvature import Expansion, independent_constants
from .frame import Frame, report_frame
from .homogeneous import (
    ConjugatePairs,
    Homogeneity,
    InverseDegrees,
    complement_part,
    conjugate_pairs,
    fit_degrees,
)
from .images import IntegratedImage, arc_sag, arcs, central_images, mean_arc, split_image
from .partition import Partition, PartitionRules, choose_partition
from .ranking import Ranking, rank_directions, unranked
from .split import GaussianSplit, gaussian_split, split_along
from .survey import OrbitSurvey, survey_orbit

__all__ = [
    "ConjugatePairs",
    "Expansion",
    "Frame",
    "GaussianSplit",
    "Homogeneity",
    "IntegratedImage",
    "InverseDegrees",
    "OrbitSurvey",
    "Partition",
    "PartitionRules",
    "Ranking",
    "arc_sag",
    "arcs",
    "central_images",
    "choose_partition",
    "complement_part",
    "conjugate_pairs",
    "fit_degrees",
    "gaussian_split",
    "independent_constants",
    "mean_arc",
    "rank_directions",
    "report_frame",
    "split_along",
    "split_image",
    "survey_orbit",
    "unranked",
]
