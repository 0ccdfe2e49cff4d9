"""All that reads or rewrites jaxprs, or needs one of JAX's unstable interfaces.

Users' functions are captured here, their structure is read, and loops of a traced length get their
derivatives. A new version of JAX should break nothing outside this folder.
"""

from .bits import Words, as_two_words, threefry
from .capturing import capture, capture_composed, capture_scalar, lifted
from .compile import (
    compiled,
    compiled_once,
    compiler_options,
    host_function,
    on_host_if_short,
    working_bytes,
)
from .conventions import (
    at_time,
    composed,
    hbar_or_default,
    parameter_t,
    promised_real,
    promised_values,
    promises_real,
    require_time_in_place,
    spins_in_reach,
    takes_time,
    with_hbar,
)
from .derivatives import (
    along,
    has_forward_mode,
    is_differentiated,
    require_forward_mode,
    require_gradient,
    require_hessian,
    variation,
    warn_if_differentiated,
    with_typical_numbers,
    without_derivative,
)
from .entries import entries_read, has_fixed_curvature, largest_array, products_between
from .fusing import repeat_fused
from .intermediates import (
    compared_times,
    compares_times,
    declared_breaks,
    declares_breaks,
    declaring_breaks,
    drive_size,
    drive_switches,
    drive_tails,
    drives_at,
    has_random_edges,
    has_random_jumps,
    may_be_singular,
    may_break,
    point_switches,
    rounding_error,
    switches,
    thresholds,
)
from .known_values import (
    as_if_eager,
    as_numpy,
    current_trace,
    inside_jit,
    is_only_batched,
    is_traced,
    jit_if_traced,
    known,
    on_device,
    on_host,
    possibly,
    show,
    surely,
    while_loop,
    without_gradient,
    xp,
)
from .lanes import (
    at_each,
    evaluate,
    fields,
    in_layout_of,
    over_lanes,
    powers,
    rows_if_faster,
    stacked,
    values,
)
from .loop import (
    repeat,
    repeat_adding,
    repeat_bounded,
    repeat_reversibly,
    repeat_while,
    scan_first,
    traced_counts_are_cheap,
)
from .placement import on_cpu_if, to_device_in_use
from .precision import in_precision_of, narrowed, widened
from .processes import from_main_process, in_any_process, is_main_process, join_processes
from .program import TracedFunction, functions_in, has_mark, marked, with_each_function
from .real_arithmetic import on_parts
from .structure import (
    degree,
    has_branch_points,
    has_custom_rule,
    is_polynomial,
    is_rough,
    may_jump,
    reads_p,
    separates,
)
from .sums import OfSums, functions_of_sums, linear_in_sums
from .templates import (
    Realisations,
    Rule,
    as_template,
    filled,
    filled_by_lane,
    is_varied,
    lane_by_lane,
    numbers_per_lane,
    of_lanes,
    row_of,
    with_own_numbers,
)
