"""All that reads or rewrites jaxprs, or needs one of JAX's unstable interfaces.

Users' functions are captured here, their structure is read, and loops of a traced length get their
derivatives. A new version of JAX should break nothing outside this folder.
"""

from .bits import Words, hashed
from .blocks import blocks_of, over_times, rejoined, scan_first
from .capturing import capture, capture_scalar
from .compile import compiled, working_bytes
from .conventions import hbar_or_default, promised_real, promised_values, promises_real, with_hbar
from .derivatives import (
    along,
    has_forward_mode,
    is_differentiated,
    require_forward_mode,
    require_gradient,
    require_hessian,
    variation,
    without_derivative,
)
from .drives import drive_size, drive_switches, drives_at, may_be_singular, may_break
from .functions import TracedFunction
from .intermediates import rounding_error, switches
from .known_values import inside_jit, is_traced, known, on_device, on_host, show
from .lanes import (
    at_each,
    evaluate,
    fields,
    in_form_of,
    over_lanes,
    rows_if_faster,
    stacked,
    values,
)
from .loop import (
    repeat,
    repeat_briefly,
    repeat_invertibly,
    repeat_reversibly,
    repeat_while,
    traced_counts_are_cheap,
)
from .processes import from_main_process, in_any_process, is_main_process, join_processes
from .structure import (
    degree,
    has_branch_points,
    has_custom_rule,
    is_polynomial,
    may_jump,
    separates,
)
from .time_parameter import composed, parameter_t, require_time_in_place
from .unbatching import one_by_one, plain_batch_size

__all__ = [
    "TracedFunction",
    "Words",
    "along",
    "at_each",
    "blocks_of",
    "capture",
    "capture_scalar",
    "compiled",
    "composed",
    "degree",
    "drive_size",
    "drive_switches",
    "drives_at",
    "evaluate",
    "fields",
    "from_main_process",
    "has_branch_points",
    "has_custom_rule",
    "has_forward_mode",
    "hashed",
    "hbar_or_default",
    "in_any_process",
    "in_form_of",
    "inside_jit",
    "is_differentiated",
    "is_main_process",
    "is_polynomial",
    "is_traced",
    "join_processes",
    "known",
    "may_be_singular",
    "may_break",
    "may_jump",
    "on_device",
    "on_host",
    "one_by_one",
    "over_lanes",
    "over_times",
    "parameter_t",
    "plain_batch_size",
    "promised_real",
    "promised_values",
    "promises_real",
    "rejoined",
    "repeat",
    "repeat_briefly",
    "repeat_invertibly",
    "repeat_reversibly",
    "repeat_while",
    "require_forward_mode",
    "require_gradient",
    "require_hessian",
    "require_time_in_place",
    "rounding_error",
    "rows_if_faster",
    "scan_first",
    "separates",
    "show",
    "stacked",
    "switches",
    "traced_counts_are_cheap",
    "values",
    "variation",
    "with_hbar",
    "without_derivative",
    "working_bytes",
]
