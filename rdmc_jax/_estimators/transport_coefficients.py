"""Transport coefficients, and the return probability among them."""

from typing import ClassVar, Unpack

import equinox as eqx
import numpy as np

from .. import _checks as checks
from .._capture import TracedFunction
from .._core import Condition, Description, Half, Numbers, Times
from .._kernel import (
    FinalDensity,
    GaussianOverlap,
    Integrand,
    Periods,
    checked_periods,
    require_narrow,
    require_periodic,
)
from .._physics import FactoredGaussian, Gaussian, State, System, SystemArgument, require_gaussian
from .._planning import Quantity, Route
from .._reduction import Reduction, ReductionOptions, transport_routes
from .._results import Estimate
from .._running import Keywords
from .pipeline import estimate


class TwoStates(Quantity):
    """A transport coefficient or an amplitude, which compares alpha with beta as alpha moves.

    A trajectory that has escaped is not at beta, so it counts as 0.
    """

    counts_failures: ClassVar[bool] = True

    periods: Half | None

    @property
    def options(self) -> Description:
        return {} if self.periods is None else {"periods": np.asarray(self.periods).tolist()}

    @property
    def exact_if_linear(self) -> bool:
        return self.periods is None  # Linear motion may wind the packet round many times.

    def require_comparable(
        self,
        H: TracedFunction,
        alpha: Gaussian,
        beta: Gaussian,
        ts: Times,
        reach: int = 1,
    ) -> Condition:
        """Raise unless the two states have an overlap. Under a trace, return whether they do."""
        checks.require(beta.dof == alpha.dof, "beta", f"have alpha's D = {alpha.dof}", beta.dof)
        valid = beta.require_hbar("beta", alpha.hbar, "alpha's")
        if (periods := self.periods) is not None:
            for name, state in (("alpha", alpha), ("beta", beta)):
                valid = valid & require_narrow(name, state, periods, reach)
            valid = valid & require_periodic(H, alpha, periods, ts)
        return valid


class Transport(TwoStates):
    """The overlap of beta's Wigner function with that of alpha at time t."""

    name: ClassVar[str] = "transport"
    is_overlap: ClassVar[bool] = True

    beta: Gaussian

    def __init__(self, beta: Gaussian, periods: Periods = None) -> None:
        self.beta = require_gaussian("beta", beta)
        self.periods = checked_periods(periods, beta.dof)

    @property
    def states(self) -> dict[str, State]:
        return {"beta": self.beta}

    def prepared(self, alpha: State) -> Quantity:
        beta = alpha if self.returns else self.beta.prepared()
        return eqx.tree_at(lambda quantity: quantity.beta, self, beta)

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        return self.require_comparable(system.H, require_gaussian("alpha", alpha), self.beta, ts)

    def integrand(self) -> Integrand:
        return FinalDensity(self.target())

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return GaussianOverlap(alpha.factor, self.target())

    def target(self) -> FactoredGaussian:
        return self.beta.prepared().with_periods(self.periods)

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        super().require_reducible(False, share)  # An overlap may be summed over recurrences.

    def reduced_routes(self, reduction: Reduction, options: ReductionOptions) -> list[Route]:
        return transport_routes(reduction, options, self.target(), self.returns)


class ReturnProbability(Transport):
    name: ClassVar[str] = "return_probability"
    returns: ClassVar[bool] = True

    def __init__(self, alpha: Gaussian, periods: Periods = None) -> None:
        super().__init__(require_gaussian("alpha", alpha), periods)

    @property
    def states(self) -> dict[str, State]:
        return {}


def transport(
    H: SystemArgument,
    alpha: Gaussian,
    beta: Gaussian,
    ts: Numbers,
    *,
    periods: Periods = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate |<beta|alpha(t)>|^2, as (2 pi hbar)^D times the mean of beta's Wigner function.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the Gaussian state to start from.
        beta: the Gaussian state to project onto.
        ts: the output times.
        periods: marks the coordinates that are angles. It has an entry for each q, which is its
            period or None.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` with one number for each time.

    Example:
        >>> alpha, beta = rd.WavePacket(p=0, q=1), rd.WavePacket(p=0, q=-1)
        >>> print(np.round(rd.transport(rd.models.harmonic(), alpha, beta, [0, np.pi]).value, 4))
        [0.1353 1.    ]
    """
    return estimate(H, alpha, Transport(beta, periods), ts, settings)


def return_probability(
    H: SystemArgument,
    alpha: Gaussian,
    ts: Numbers,
    *,
    periods: Periods = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate |<alpha|alpha(t)>|^2, which is the `transport` from alpha to itself.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: a Gaussian state.
        ts: the output times.
        periods: marks the coordinates that are angles. It has an entry for each q, which is its
            period or None.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` with one number for each time.

    Example:
        >>> c = rd.return_probability(rd.models.harmonic(), rd.WavePacket(p=0, q=1), [0, np.pi])
        >>> print(np.round(c.value, 4))
        [1.     0.1353]
    """
    return estimate(H, alpha, ReturnProbability(alpha, periods), ts, settings)
