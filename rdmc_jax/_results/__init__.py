"""What calls return, and the record that lets a run be resumed, extended and merged."""

from .estimate import Estimate
from .leaves import named_curves, named_leaves, outline, rebuilt
from .merging import merge
from .record import Record, Run, describe_physics, differences
from .tuning import Tuning

__all__ = [
    "Estimate",
    "Record",
    "Run",
    "Tuning",
    "describe_physics",
    "differences",
    "merge",
    "named_curves",
    "named_leaves",
    "outline",
    "rebuilt",
]
