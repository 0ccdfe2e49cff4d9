"""All that reads or rewrites jaxprs, or needs one of JAX's unstable interfaces.

Users' functions are captured here, their structure is read, and loops of a traced length get their
derivatives. A new version of JAX should break nothing outside this folder.
"""

from .compile import compiled
from .derivatives import require_forward_mode, require_gradient, require_hessian
from .functions import TracedFunction, capture, capture_scalar
from .known_values import is_traced, known, show
from .lanes import evaluate, fields, in_form_of, over_lanes, rows_if_faster, stacked, values
from .loop import repeat, repeat_briefly, repeat_reversibly
from .processes import from_main_process, in_any_process, is_main_process
from .structure import degree, separates

__all__ = [
    "TracedFunction",
    "capture",
    "capture_scalar",
    "compiled",
    "degree",
    "evaluate",
    "fields",
    "from_main_process",
    "in_any_process",
    "in_form_of",
    "is_main_process",
    "is_traced",
    "known",
    "over_lanes",
    "repeat",
    "repeat_briefly",
    "repeat_reversibly",
    "require_forward_mode",
    "require_gradient",
    "require_hessian",
    "rows_if_faster",
    "separates",
    "show",
    "stacked",
    "values",
]
