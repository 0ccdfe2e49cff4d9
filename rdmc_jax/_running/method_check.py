"""What the checks of the Wigner method itself share, for modes and for spins."""

import abc

from .._planning import Problem, is_exact, why_unchecked
from .._results import Estimate, known_exact, not_checked
from .options import RunOptions


class MethodCheck(abc.ABC):
    """Measures the method's error after an eager run.

    Attributes:
        reason: why there is no check, if there is none.
        stored: the size of the check that a checkpoint holds.
    """

    def __init__(self, problem: Problem, options: RunOptions) -> None:
        self.problem, self.options = problem, options
        self.reason = why_unchecked(problem.plain) if options.check else "check=False was given"
        self.is_exact = problem.is_solved or (not self.reason and is_exact(problem.plain))
        self.start = float(0 if problem.clock.start is None else problem.clock.start)
        found = options.found and options.found.validity
        self.stored = found.samples if found else 0

    @abc.abstractmethod
    def is_long_after(self, samples: int) -> bool:
        """Whether anything is to be run after a run of this size."""

    @abc.abstractmethod
    def _checked(self, estimate: Estimate) -> Estimate: ...

    def applied(self, estimate: Estimate) -> Estimate:
        """Check a finished run, which may already have a checkpoint's check."""
        if self.is_exact:
            return known_exact(estimate, self.start)
        if self.reason:
            return self._unchecked(estimate, self.reason)
        if estimate.failed:
            return not_checked(estimate, "trajectories failed")
        return self._checked(estimate)

    def _unchecked(self, estimate: Estimate, reason: str) -> Estimate:
        """Say why nothing was measured, unless a checkpoint's check stands."""
        return not_checked(estimate, reason) if estimate.valid_until is None else estimate
