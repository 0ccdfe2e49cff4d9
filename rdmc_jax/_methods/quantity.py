"""What the methods ask of the thing that is estimated."""

import abc
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._core import Condition, Description, Times
from .._dynamics import Dynamics, packet_dynamics
from .._results import Band, BiasTest, Comparison, measure_bias
from .._sampling import Columns, Integrand, Sampler, Sobol
from .._solvers import SolverArgument
from .._states import FactoredGaussian, Gaussian, Starts, State
from .._system import System
from .._tracing import TracedFunction
from .plan import Route

if TYPE_CHECKING:
    from .._reduction import Reduction, ReductionOptions


class Sampling(NamedTuple):
    starts: Starts
    integrand: Integrand
    score: State | None  # The density of the starts, if gradients are to differentiate it.


class Quantity(eqx.Module):
    """An integral over the initial state. Each estimator defines one."""

    name: ClassVar[str]
    # An overlap is held by the few trajectories that reach beta.
    is_overlap: ClassVar[bool] = False
    # Whether a trajectory that has failed counts as 0, or is left out of the mean.
    counts_failures: ClassVar[bool] = False
    # Whether a few trajectories may hold a mean, so that no pilot can rank samplers for it.
    has_heavy_tails: ClassVar[bool] = False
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
    def states(self) -> dict[str, State]:
        """The states, beside alpha, that tell this job from another."""
        return {}

    @property
    def options(self) -> Description:
        """Any plain data that tells this job from another."""
        return {}

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        """Raise if it cannot be asked of these. Under a trace, return whether it can."""
        return True

    def with_dynamics(
        self,
        system: System,
        alpha: State,
        ts: Times,
        ode_tol: float | None,
        solver: SolverArgument,
    ) -> tuple["Quantity", Dynamics]:
        """How its trajectories are stepped, and itself with what their pilots have taught it."""
        return self, packet_dynamics(system, alpha, ts, ode_tol, solver)

    def require_followed(self, dynamics: Dynamics) -> Condition:
        """Check what the pilot trajectories have met, as `require_suits` checks the inputs."""
        return True

    def sampling(self, starts: Starts, score: State | None, plain: bool) -> Sampling:
        """Say how to sample from starts that cover alpha. `plain` asks for the textbook's way."""
        return Sampling(starts, self.integrand(), score)

    @property
    def band(self) -> Band | None:
        """The energies that a spectrum of it is centred on."""
        return None

    @property
    def is_conjugate_pair(self) -> Condition | None:
        """Whether a correlation's two functions are each other's conjugates."""
        return None

    def rounding(self, alpha: State) -> PyTree[Array]:
        """The rounding error in what one trajectory adds, if that may be all there is of it."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), self.outputs)

    @abc.abstractmethod
    def integrand(self) -> Integrand:
        """What a trajectory adds when all directions are sampled."""

    @property
    def exact_if_linear(self) -> bool:
        """Whether the reduced integral along a direction of linear motion has no error."""
        return False

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        """The whole answer from the central orbit, where H is quadratic and `exact_if_linear`."""
        raise NotImplementedError

    def target(self) -> FactoredGaussian:
        """The density that an overlap is taken with."""
        raise NotImplementedError

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        """Refuse, before any work, the options of `Reduced` that mean nothing for it."""
        rule = "be False for an expectation value, where shear spreads the whole orbit"
        checks.require(not integrate_constants, "integrate_constants", rule, True)
        rule = "be None unless the quantity is an amplitude or an autocorrelation"
        checks.require(share is None, "share", rule, share)

    def bias_in(self, comparison: Comparison, alpha: State) -> BiasTest:
        measure = partial(measure_bias, comparison, self.is_overlap)
        if not (test := measure(0.0)).biased:
            return test
        # The column may be 0 but for rounding.
        return measure(Columns.of(self.outputs).row(self.rounding(alpha)))

    def reduced_routes(self, reduction: "Reduction", options: "ReductionOptions") -> list[Route]:
        """Ways to estimate it with some directions integrated, best first."""
        raise ValueError(
            f"method must be rd.Auto(), Aligned() or Full() for {self.name}, which has no "
            "reduced form."
        )
