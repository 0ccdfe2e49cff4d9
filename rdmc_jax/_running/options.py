"""How to run, as opposed to what to compute."""

from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .. import _checks as checks
from .._dynamics import tolerance_from
from .._results import Estimate
from .checkpoint import Checkpoint


class RunOptions(NamedTuple):
    samples: int
    key: PRNGKeyArray
    ode_tol: float | None
    # Whether neither `ode_tol` nor `solver` was given.
    step_is_open: bool
    target_stderr: float | None
    progress: bool | None
    chunk_size: int | None
    check_bias: bool
    checkpoint: Checkpoint | None

    @property
    def tolerance(self) -> float:
        return tolerance_from(self.ode_tol)

    @property
    def found(self) -> Estimate | None:
        """What the checkpoint held when it was opened."""
        return None if self.checkpoint is None else self.checkpoint.found

    def require_traceable(self) -> None:
        path = None if self.checkpoint is None else self.checkpoint.path
        for name, value in {"target_stderr": self.target_stderr, "checkpoint": path}.items():
            checks.require(value is None, name, "be None under jit, vmap or grad", value)
