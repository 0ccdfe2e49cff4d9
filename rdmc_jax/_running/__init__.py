"""Runs a plan.

Under jit, vmap or grad that is one pure loop. An eager call adds what a trace cannot do: threads
and devices, progress, stopping at a target, checkpoints, the checks of the methods, and warnings.
"""

from .checkpoint import (
    STOP_SIGNALS,
    UNSAVED,
    OtherJobError,
    locked_for_all,
    recorded_method,
    require_same_job,
)
from .dispatch import Paths, run_for_points, run_problem
from .eager import until_ready
from .evaluation import Evaluation, Health, Marks, evaluating, falls_short_of, one_call
from .options import (
    DEFAULT_SAMPLES,
    MOST_SAMPLES,
    Keywords,
    as_key,
    require_known,
    run_options_from,
    sampler_from,
)
