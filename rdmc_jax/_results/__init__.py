"""What calls return, and the record that lets a run be resumed, extended and merged."""

from .bias_range import unchecked_after
from .bias_verdict import BiasTest, Comparison, measure_amplitude_bias, measure_bias
from .choice import LEFT_OPEN, Choice, shared_choice
from .error_shares import step_share
from .estimate import Estimate
from .fingerprint import describe_physics, differences
from .fourier import SPECTRUM, Band, axis_label, peaks_of, spectrum
from .heavy_tails import doubtful_since
from .leaves import (
    Curve,
    in_structure_of,
    named_curves,
    named_leaves,
    other_entries,
    outline,
    rebuilt,
)
from .mapping import has_deviations
from .merging import merge
from .record import Record, Run, Sweep, sweep_of
from .tuning import Tuning

__all__ = [
    "LEFT_OPEN",
    "SPECTRUM",
    "Band",
    "BiasTest",
    "Choice",
    "Comparison",
    "Curve",
    "Estimate",
    "Record",
    "Run",
    "Sweep",
    "Tuning",
    "axis_label",
    "describe_physics",
    "differences",
    "doubtful_since",
    "has_deviations",
    "in_structure_of",
    "measure_amplitude_bias",
    "measure_bias",
    "merge",
    "named_curves",
    "named_leaves",
    "other_entries",
    "outline",
    "peaks_of",
    "rebuilt",
    "shared_choice",
    "spectrum",
    "step_share",
    "sweep_of",
    "unchecked_after",
]
