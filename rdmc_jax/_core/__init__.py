"""The vocabulary of every other folder: array types, precision, warnings and symplectic algebra.

It imports nothing else from the package. Importing it turns on float64, before any array is made.
"""

from .precision import is_double
from .symplectic import (
    generic_rotation,
    gradients,
    halves,
    joined,
    omega,
    orthonormalise,
    vector_field,
    vector_fields,
)
from .types import (
    Count,
    Flag,
    Half,
    Lanes,
    Matrix,
    PhaseFunction,
    Point,
    Points,
    Scalar,
    State,
    Tangents,
    Times,
)
from .warnings import AccuracyWarning, GradientNoiseWarning, LinearizationWarning, warn

__all__ = [
    "AccuracyWarning",
    "Count",
    "Flag",
    "GradientNoiseWarning",
    "Half",
    "Lanes",
    "LinearizationWarning",
    "Matrix",
    "PhaseFunction",
    "Point",
    "Points",
    "Scalar",
    "State",
    "Tangents",
    "Times",
    "generic_rotation",
    "gradients",
    "halves",
    "is_double",
    "joined",
    "omega",
    "orthonormalise",
    "vector_field",
    "vector_fields",
    "warn",
]
