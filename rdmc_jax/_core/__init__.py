"""The vocabulary of every other folder: array types, precision, warnings and symplectic algebra.

It imports nothing else from the package. Importing it turns on float64, before any array is made.
"""

from .arithmetic import Matrices, cos_sin, log, product, row_sum, safe_root, scaled, solved
from .machine import (
    NotEnoughMemoryError,
    devices_in_use,
    exact_products,
    is_double,
    platform_in_use,
    require_memory,
    usable_cores,
)
from .messages import (
    AccuracyWarning,
    GradientNoiseWarning,
    LinearizationWarning,
    Progress,
    TruncationWarning,
    activity,
    warn,
)
from .phase_space import Components, PhaseSpace, Spins, with_spins, without_spins
from .symplectic import (
    generic_rotation,
    gradients,
    hamiltonian_field,
    joined,
    omega,
    orthonormalise,
    turning,
    vector_field,
    vector_fields,
)
from .types import (
    AnyArray,
    Batch,
    Condition,
    Coordinates,
    Count,
    Description,
    Flag,
    Half,
    LaneFlags,
    Lanes,
    Matrix,
    Normals,
    Number,
    Numbers,
    PhaseFunction,
    Point,
    Points,
    Scalar,
    Table,
    Times,
    add_scaled,
    as_coordinates,
    as_points,
)
