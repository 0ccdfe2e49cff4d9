"""Transport coefficients, and the return probability among them."""

from typing import ClassVar, Unpack

from .. import _checks as checks
from .._core import Condition, Numbers, PhaseFunction
from .._integrands import FinalDensity
from .._methods import Quantity, Reduction, ReductionOptions, Route, transport_routes
from .._results import Estimate
from .._sampling import Integrand
from .._states import Gaussian, State, factored, require_gaussian
from .._tracing import known
from .keywords import Keywords
from .pipeline import estimate


class Transport(Quantity):
    name: ClassVar[str] = "transport"
    is_overlap: ClassVar[bool] = True

    beta: Gaussian

    @property
    def states(self) -> dict[str, State]:
        return {"beta": self.beta}

    @property
    def exact_if_linear(self) -> bool:
        return True

    def require_suits(self, alpha: State) -> Condition:
        require_gaussian("alpha", alpha)
        beta = require_gaussian("beta", self.beta)
        checks.require(beta.dof == alpha.dof, "beta", f"have alpha's D = {alpha.dof}", beta.dof)
        ours, theirs = known(alpha.hbar), known(beta.hbar)
        if ours is None or theirs is None:
            return abs(beta.hbar / alpha.hbar - 1) < 1e-12
        same = abs(theirs / ours - 1) < 1e-12
        checks.require(same, "beta", f"have alpha's hbar = {ours}", theirs)
        return True

    def integrand(self) -> Integrand:
        return FinalDensity(factored(self.beta))

    def reduced_routes(self, reduction: Reduction, options: ReductionOptions) -> list[Route]:
        return transport_routes(reduction, options, self.beta)


class ReturnProbability(Transport):
    name: ClassVar[str] = "return_probability"

    @property
    def states(self) -> dict[str, State]:
        return {}


def transport(
    H: PhaseFunction, alpha: Gaussian, beta: Gaussian, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """|<beta|alpha(t)>|^2, as (2 pi hbar)^D times the mean of beta's Wigner function.

    It takes the keywords of `expectation`.
    """
    return estimate(H, alpha, Transport(beta), ts, settings)


def return_probability(
    H: PhaseFunction, alpha: Gaussian, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """|<alpha|alpha(t)>|^2: the transport from alpha to itself.

    It takes the keywords of `expectation`.
    """
    return estimate(H, alpha, ReturnProbability(alpha), ts, settings)
