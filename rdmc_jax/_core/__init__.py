"""The vocabulary of every other folder: array types, precision, warnings and symplectic algebra.

It imports nothing else from the package. Importing it turns on float64, before any array is made.
"""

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
    Count,
    Flag,
    Form,
    Half,
    Halves,
    Lanes,
    Matrix,
    Normals,
    Numbers,
    PhaseFunction,
    Point,
    Points,
    Rows,
    Scalar,
    Times,
    as_halves,
    as_points,
)
from .warnings import AccuracyWarning, GradientNoiseWarning, LinearizationWarning, warn

__all__ = [
    "AccuracyWarning",
    "Count",
    "Flag",
    "Form",
    "GradientNoiseWarning",
    "Half",
    "Halves",
    "Lanes",
    "LinearizationWarning",
    "Matrix",
    "Normals",
    "Numbers",
    "PhaseFunction",
    "Point",
    "Points",
    "Rows",
    "Scalar",
    "Times",
    "as_halves",
    "as_points",
    "generic_rotation",
    "gradients",
    "is_double",
    "joined",
    "omega",
    "orthonormalise",
    "vector_field",
    "vector_fields",
    "warn",
]
