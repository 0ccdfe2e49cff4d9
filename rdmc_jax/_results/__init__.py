"""What calls return, its files, and the record that lets a run be resumed and merged."""

from .bias import (
    BiasTest,
    Comparison,
    after_initial_decay,
    measure_amplitude_bias,
    measure_bias,
    unchecked_after,
)
from .corrections import Corrections, why_outdated
from .doubts import ZERO_WITHIN, doubtful_since, lag_in_words, step_share
from .estimate import Estimate, is_one
from .files import InUseError, ResultFileError, load, locked, require_writable, save
from .fingerprint import describe_disorder, describe_physics, differences
from .flaws import Flaw, Flaws
from .indexing import members, scan_shape
from .mapping import mapped
from .merging import merge
from .peaks import peaks_of
from .plan import Baseline, Plan, Ranking, Subtraction, as_tuples, in_columns
from .record import (
    CURVES,
    LEFT_OPEN,
    Curve,
    Record,
    Run,
    Sweep,
    in_structure_of,
    named_curves,
    named_leaves,
    other_entries,
    shared_choice,
    sweep_of,
)
from .spectra import Band, axis_label, spectrum
from .validity import (
    SPIN_TOLERANCE,
    Validity,
    judged,
    known_exact,
    not_checked,
    on_scale,
    past_validity,
    warn_if_outlasted,
    with_check_of,
)
