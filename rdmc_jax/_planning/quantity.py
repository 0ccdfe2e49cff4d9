"""What an estimator tells the planner of the integral that it asks for."""

import abc
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    degree,
    with_each_function,
)
from .._core import (
    AnyArray,
    Condition,
    Description,
    Scalar,
    Times,
)
from .._kernel import Columns, Dynamics, Integrand, Sampler, Sobol, Turning
from .._physics import (
    FactoredGaussian,
    Gaussian,
    Starts,
    State,
    System,
)
from .._results import (
    Band,
    BiasTest,
    Comparison,
    measure_bias,
)
from .routes import Route

if TYPE_CHECKING:
    from .._reduction import Reduction, ReductionOptions


class Sampling(NamedTuple):
    """The starts of an unbiased ensemble, and the integrand that goes with them."""

    starts: Starts
    integrand: Integrand
    score: State | None  # The density of the starts, if gradients are to differentiate it.


class Quantity(eqx.Module):
    """An integral over the initial state. Each estimator defines one."""

    name: ClassVar[str]
    # An overlap is held by the few trajectories that reach beta.
    is_overlap: ClassVar[bool] = False
    # Whether the overlap's beta is alpha itself.
    returns: ClassVar[bool] = False
    # Whether a trajectory that has failed counts as 0, or is left out of the mean.
    counts_failures: ClassVar[bool] = False
    # Whether a few trajectories may hold a mean, so that no pilot can rank samplers for it.
    has_heavy_tails: ClassVar[bool] = False
    # Whether spins that are in groups can give it.
    suits_groups: ClassVar[bool] = False
    suits_disorder: ClassVar[bool] = True
    # What `Reduced` samples it with, and what lowers its bias there.
    reduced_sampler: ClassVar[Sampler] = Sobol()
    bias_remedy: ClassVar[str] = "sample more directions; or reshape the packet (rd.tune_shape)"

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        """The value at one time."""
        return jax.ShapeDtypeStruct((), np.float64)

    @property
    def functions(self) -> dict[str, TracedFunction]:
        """The functions, beside H, that tell this job from another."""
        return {}

    @property
    def accrual(self) -> TracedFunction | None:
        """Any function that the solver is to integrate along the way."""
        return None

    @property
    def states(self) -> dict[str, State]:
        """The states, beside alpha, that tell this job from another."""
        return {}

    @property
    def options(self) -> Description:
        """Any plain data that tells this job from another."""
        return {}

    def prepared(self, alpha: State) -> "Quantity":
        """Return the quantity with its own states prepared, as alpha has been."""
        return self

    def with_functions(self, functions: dict[str, TracedFunction]) -> "Quantity":
        """Replace those of `functions`."""
        return eqx.tree_at(
            lambda own: [getattr(own, name) for name in functions], self, [*functions.values()]
        )

    def is_solvable(self, ts: Times) -> Condition:
        """Whether the one trajectory of spins that are solved exactly can give it."""
        return True

    def solved_integrand(self) -> Integrand:
        """Return what that trajectory adds."""
        return self.integrand()

    def starting_at(self, start: Scalar | None) -> "Quantity":
        """Let the clock of its functions read 0 at this time."""
        return with_each_function(lambda function: function.starting_at(start), self)

    def stops(self, ts: Times) -> Times:
        """All the times at which the trajectories are looked at."""
        return ts

    @property
    def origin(self) -> Scalar | None:
        """The user's time from which the quantity counts its own, if that is not the start."""
        return None

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        """Raise unless the quantity suits these inputs. Under a trace, return whether it does."""
        return True

    def suited_to(self, system: System) -> tuple["Quantity", System]:
        """Return the quantity and the system, each as the other needs it."""
        return self, system

    def pilot_state(self, alpha: State) -> State:
        """The density that the trajectories start from, and so must be stepped well for."""
        return alpha

    def refined(
        self, dynamics: Dynamics, alpha: State, ts: Times
    ) -> tuple[Dynamics, Turning | None]:
        """Shorten the step, if the quantity asks more of it than the energy does."""
        return dynamics, None

    def with_turning(self, turning: Turning | None, system: System, alpha: State) -> "Quantity":
        """Take in what `refined` has found."""
        return self

    def require_followed(self, dynamics: Dynamics) -> Condition:
        """Check what the pilot trajectories have met, as `require_suits` checks the inputs."""
        return True

    def sampling(self, starts: Starts, score: State | None, plain: bool) -> Sampling:
        """Say how to sample from starts that cover alpha. `plain` asks for the textbook's way."""
        return Sampling(starts, self.integrand(), score)

    @property
    def band(self) -> Band | None:
        """The energies that the quantity's spectrum is centred on."""
        return None

    @property
    def is_conjugate_pair(self) -> Condition | None:
        """Whether a correlation's two functions are each other's conjugates."""
        return None

    def rounding(self, alpha: State) -> PyTree[Array]:
        """The rounding error in what one trajectory adds, which must not be taken for a bias."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), self.outputs)

    @abc.abstractmethod
    def integrand(self) -> Integrand:
        """Return what a trajectory adds when all directions are sampled."""

    @property
    def exact_if_linear(self) -> bool:
        """Whether the reduced integral along a direction of linear motion has no error."""
        return False

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        """The whole answer from the central orbit, where H is quadratic and `exact_if_linear`."""
        raise NotImplementedError

    @property
    def degree(self) -> float:
        """A bound on the degree of what a trajectory adds, as a polynomial in its path."""
        return sum(map(degree, self.functions.values()))

    def to_expand(self) -> Integrand | None:
        """The integrand whose mean `SecondOrder` can give under noise, if there is one."""
        return None

    def is_expanded_at(self, ts: AnyArray) -> Bool[AnyArray, " times"]:
        """The outputs that it serves."""
        return np.ones(len(ts), bool)

    def why_unchecked(self, ts: np.ndarray) -> str | None:
        """Say why the Wigner method's own error cannot be measured, if it cannot."""
        return "only means and correlations have a check"

    @property
    def is_plain_product(self) -> bool:
        """Whether any product of symbols stands for that of their operators, in linear motion."""
        return True

    def to_correct(self) -> tuple[Integrand, bool]:
        """The integrand whose error is to be measured, and whether a product in it errs too."""
        return self.integrand(), False

    def target(self) -> FactoredGaussian:
        """The density that an overlap is taken with."""
        raise NotImplementedError

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        """Refuse, before any work, the options of `Reduced` that mean nothing for the quantity."""
        rule = "be False for an expectation value, where shear spreads the whole orbit"
        checks.require(not integrate_constants, "integrate_constants", rule, True)
        rule = "be None unless the quantity is an amplitude or an autocorrelation"
        checks.require(share is None, "share", rule, share)

    def bias_in(self, comparison: Comparison, alpha: State) -> BiasTest:
        """Test a reduced curve against an unbiased one."""
        measure = partial(measure_bias, comparison, self.is_overlap)
        if not (test := measure(0.0)).biased:
            return test
        # The column may be 0 but for rounding.
        return measure(Columns.of(self.outputs).row(self.rounding(alpha)))

    def reduced_routes(self, reduction: "Reduction", options: "ReductionOptions") -> list[Route]:
        """List the ways to estimate the quantity with some directions integrated, best first."""
        raise ValueError(
            f"method must be rd.Auto(), Aligned() or Full() for {self.name}, which has no "
            "reduced form."
        )
