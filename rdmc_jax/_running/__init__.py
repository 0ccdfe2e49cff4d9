"""Runs a plan.

Under jit, vmap or grad that is one pure loop. An eager call adds what a trace cannot do: threads
and devices, progress, stopping at a target, checkpoints, the bias check and warnings.
"""

from .checkpoint import Checkpoint, OtherJobError, require_same_job
from .dispatch import run_problem
from .options import RunOptions
from .progress import Progress

__all__ = [
    "Checkpoint",
    "OtherJobError",
    "Progress",
    "RunOptions",
    "require_same_job",
    "run_problem",
]
