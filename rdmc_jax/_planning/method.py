"""What the estimators ask of a method, and plain Monte Carlo as the simplest one."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._core import AnyArray, Description, Number, PhaseFunction, Table
from .._kernel import Columns, Ensemble, Sampler, Sobol, Sums
from .._results import Plan
from .pilots import Pilots
from .problem import Problem
from .quantity import Quantity
from .routes import Routes
from .solver_choice import SolverArgument


class Pilot(eqx.Module):
    """Runs a few trajectories, on a key apart from the run's."""

    # The numbers that a trajectory adds at each time.
    columns: Columns = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, ensemble: Ensemble, count: int) -> Sums:
        """The sums of the first `count` points."""

    @abc.abstractmethod
    def each(self, at: Callable[[AnyArray], Ensemble], rows: AnyArray, count: int) -> list[Sums]:
        """Run `count` points of the ensemble of each row, all in one compiled program."""


class Request(NamedTuple):
    """The settings of the run that is to be planned."""

    sampler: Sampler
    # Whether the sampler is only the default, which the method may replace.
    sampler_is_open: bool
    samples: int
    target_stderr: float | None
    run_pilot: Pilot
    ode_tol: float | None
    solver: SolverArgument
    is_single: bool
    # Those that the step was found with, if they are in alpha's own widths.
    pilots: Pilots | None = None

    @property
    def step_is_open(self) -> bool:
        return self.ode_tol is None and self.solver is None


class Integrated(NamedTuple):
    """What the search for an open system's step must know of a part that is not sampled.

    Attributes:
        step_error: a bound on that part's own.
        negligible: an error that is only rounding, and not worth a shorter step.
        longest_step: the samples may take no longer one.
    """

    step_error: Table | float = 0.0
    negligible: Float[AnyArray, " columns"] | float = 0.0
    longest_step: Number | float = np.inf


class Decided(NamedTuple):
    """A plan with a method's decisions in it, and what they make of the problem."""

    plan: Plan
    problem: Problem
    routes: Routes
    # The variance for one point, if a pilot has picked a sampler whose own pilot would be too long.
    variance: Table | float = np.nan
    integrated: Integrated = Integrated()


class Method(eqx.Module):
    """A way to plan a problem. A method holds no arrays, so it passes through jit as it is."""

    # Whether a closed system's step follows the sampling error, unless the user has set it.
    lengthens_step: ClassVar[bool] = False

    @property
    def conserved(self) -> tuple[PhaseFunction, ...]:
        """The constants of the motion that the method was given, beside H."""
        return getattr(self, "constants", ())

    def require_serves(self, quantity: Quantity, gradient: str) -> None:
        """Refuse, before any work, what this method cannot do."""

    def usual_sampler(self, problem: Problem) -> Sampler:
        return Sobol()

    def decide(self, problem: Problem, plan: Plan, request: Request) -> Decided:
        """Run any pilots, and put what they decide into the plan."""
        return Decided(plan, problem, self.routes(problem, plan, request))

    @abc.abstractmethod
    def routes(self, problem: Problem, plan: Plan, request: Request) -> Routes:
        """Say what is to be run under a plan. This is pure, and runs no pilot."""

    def describe(self) -> Description:
        """The options as plain data. The constants are described with the problem."""
        options = {name: value for name, value in vars(self).items() if name != "constants"}
        return {"name": type(self).__name__, **options}


def method_described(description: Description) -> Method:
    """Make the method that `describe` gave this for, but without any constants or frame."""
    options = {
        key: each
        for key, each in description.items()
        if key != "frame" or not isinstance(each, list)
    }
    name = options.pop("name")
    return next(kind for kind in Method.__subclasses__() if kind.__name__ == name)(**options)


class Full(Method):
    """A method that samples all 2D directions, with no frame and no bias.

    It is the textbook's Monte Carlo, which the paper calls `wmexp` and `wmtc`. It compiles the
    fastest.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
        >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [1.0], method=rd.Full())
        >>> mean.sampled_dims
        2
    """

    def routes(self, problem: Problem, plan: Plan, request: Request) -> Routes:
        starts = problem.alpha.as_starts()
        return Routes.only(problem.sampled(starts, request.sampler, plain=True))
