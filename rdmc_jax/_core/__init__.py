"""The vocabulary of every other folder: array types, precision, warnings and symplectic algebra.

It imports nothing else from the package. Importing it turns on float64, before any array is made.
"""

from .memory import NotEnoughMemoryError, require_memory
from .narration import activity
from .precision import is_double
from .symplectic import (
    generic_rotation,
    gradients,
    joined,
    omega,
    orthonormalise,
    vector_field,
    vector_fields,
)
from .types import (
    AnyArray,
    Condition,
    Count,
    Description,
    Flag,
    Form,
    Half,
    Halves,
    LaneFlags,
    Lanes,
    Matrix,
    Normals,
    Numbers,
    PhaseFunction,
    Point,
    Points,
    Rows,
    Scalar,
    Table,
    Times,
    as_halves,
    as_points,
    library_of,
)
from .version import VERSION
from .warnings import AccuracyWarning, GradientNoiseWarning, LinearizationWarning, warn

__all__ = [
    "VERSION",
    "AccuracyWarning",
    "AnyArray",
    "Condition",
    "Count",
    "Description",
    "Flag",
    "Form",
    "GradientNoiseWarning",
    "Half",
    "Halves",
    "LaneFlags",
    "Lanes",
    "LinearizationWarning",
    "Matrix",
    "Normals",
    "NotEnoughMemoryError",
    "Numbers",
    "PhaseFunction",
    "Point",
    "Points",
    "Rows",
    "Scalar",
    "Table",
    "Times",
    "activity",
    "as_halves",
    "as_points",
    "generic_rotation",
    "gradients",
    "is_double",
    "joined",
    "library_of",
    "omega",
    "orthonormalise",
    "require_memory",
    "vector_field",
    "vector_fields",
    "warn",
]
