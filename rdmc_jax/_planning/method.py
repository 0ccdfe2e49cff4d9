"""What the estimators ask of a method, and plain Monte Carlo as the simplest one."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._core import AnyArray, Description, PhaseFunction
from .._kernel import Columns, Ensemble, Sampler, Sobol, Sums
from .._results import Choice
from .problem import Problem, Quantity
from .routes import PlanChoice


class Pilot(eqx.Module):
    """Runs a few trajectories, on a key apart from the run's."""

    # The numbers that a trajectory adds at each time.
    columns: Columns = eqx.field(static=True)
    # Whether a trajectory whose energy drifts is run again with adaptive steps.
    reruns_hard: bool = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, ensemble: Ensemble, count: int) -> Sums:
        """The sums of the first `count` points."""

    @abc.abstractmethod
    def each(self, at: Callable[[AnyArray], Ensemble], rows: np.ndarray, count: int) -> list[Sums]:
        """Run `count` points of the ensemble of each row, all in one compiled program."""


class Request(NamedTuple):
    """The settings of the run that a method is to plan."""

    sampler: Sampler
    # Whether the sampler is only the default, which the method may replace.
    sampler_is_open: bool
    # Whether neither `ode_tol` nor `solver` was given.
    step_is_open: bool
    samples: int
    target_stderr: float | None
    run_pilot: Pilot
    # What was chosen for the run that is being resumed.
    earlier: Choice | None
    ode_tol: float | None = None
    # Whether a checkpoint has the step already.
    resumes: bool = False
    # Whether the eager driver will run the plan. It shares compiled programs between calls.
    is_eager: bool = True


class Method(eqx.Module):
    """A way to plan a problem. A method holds no arrays, so it passes through jit as it is."""

    @property
    def conserved(self) -> tuple[PhaseFunction, ...]:
        """The constants of the motion that the method was given, beside H."""
        return getattr(self, "constants", ())

    def require_serves(self, quantity: Quantity, gradient: str) -> None:
        """Refuse, before any work, what this method cannot do."""

    def usual_sampler(self, problem: Problem) -> Sampler:
        return Sobol()

    @abc.abstractmethod
    def plan(self, problem: Problem, request: Request) -> PlanChoice: ...

    def describe(self) -> Description:
        """The options as plain data. The constants are described with the problem."""
        options = {name: value for name, value in vars(self).items() if name != "constants"}
        return {"name": type(self).__name__, **options}


class Full(Method):
    """A method that samples all 2D directions, with no frame and no bias.

    It is the textbook's Monte Carlo, which the paper calls `wmexp` and `wmtc`. It compiles the
    fastest.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0)
        >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [1.0], method=rd.Full())
        >>> mean.sampled_dims
        2
    """

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        starts = problem.alpha.as_starts()
        return PlanChoice.only(problem.sampled(starts, request.sampler, plain=True))
