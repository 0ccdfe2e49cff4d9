"""Transport coefficients, and the return probability among them."""

from typing import ClassVar, Unpack

from .._core import Condition, Numbers, Times
from .._integrands import (
    FinalDensity,
    GaussianOverlap,
    Periods,
    checked_periods,
)
from .._methods import Reduction, ReductionOptions, Route, System, transport_routes
from .._results import Estimate
from .._sampling import Integrand
from .._states import (
    FactoredGaussian,
    Gaussian,
    State,
    factor_of,
    factored,
    factored_densely,
    require_gaussian,
)
from .._tracing import TracedFunction
from .keywords import Keywords
from .pipeline import estimate
from .two_states import TwoStates


class Transport(TwoStates):
    name: ClassVar[str] = "transport"
    is_overlap: ClassVar[bool] = True

    beta: Gaussian

    def __init__(self, beta: Gaussian, periods: Periods = None) -> None:
        self.beta = require_gaussian("beta", beta)
        self.periods = checked_periods(periods, beta.dof)

    @property
    def states(self) -> dict[str, State]:
        return {"beta": self.beta}

    def require_suits(self, H: TracedFunction, alpha: State, ts: Times) -> Condition:
        return self.require_comparable(H, require_gaussian("alpha", alpha), self.beta, ts)

    def integrand(self) -> Integrand:
        return FinalDensity(self.target())

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return GaussianOverlap(factor_of(alpha), factored_densely(self.beta, self.periods))

    def target(self) -> FactoredGaussian:
        return factored(self.beta, self.periods)

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        super().require_reducible(False, share)  # It may be summed over recurrences.

    def reduced_routes(self, reduction: Reduction, options: ReductionOptions) -> list[Route]:
        return transport_routes(reduction, options, self.beta, self.periods)


class ReturnProbability(Transport):
    name: ClassVar[str] = "return_probability"

    def __init__(self, alpha: Gaussian, periods: Periods = None) -> None:
        super().__init__(require_gaussian("alpha", alpha), periods)

    @property
    def states(self) -> dict[str, State]:
        return {}


def transport(
    H: System,
    alpha: Gaussian,
    beta: Gaussian,
    ts: Numbers,
    *,
    periods: Periods = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """|<beta|alpha(t)>|^2, as (2 pi hbar)^D times the mean of beta's Wigner function.

    It takes the keywords of `expectation`. `periods` marks the coordinates that are angles: it has
    an entry for each q, which is its period or None.
    """
    return estimate(H, alpha, Transport(beta, periods), ts, settings)


def return_probability(
    H: System,
    alpha: Gaussian,
    ts: Numbers,
    *,
    periods: Periods = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """|<alpha|alpha(t)>|^2: the transport from alpha to itself.

    It takes the keywords of `transport`.
    """
    return estimate(H, alpha, ReturnProbability(alpha, periods), ts, settings)
