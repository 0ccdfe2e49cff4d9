"""Runs a plan.

Under jit, vmap or grad that is one pure loop. An eager call adds what a trace cannot do: threads
and devices, progress, stopping at a target, checkpoints, the bias check and warnings.
"""

from .checkpoint import Checkpoint, OtherJobError, require_same_job
from .eager import Driver, Orders
from .progress import Progress

__all__ = ["Checkpoint", "Driver", "Orders", "OtherJobError", "Progress", "require_same_job"]
