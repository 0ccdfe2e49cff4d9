"""The reduced expectation value, term by term (the paper's `int3`)."""

from typing import Unpack

from .._core import Numbers, PhaseFunction
from .._estimators import Expectation, Keywords, estimate
from .._reduction import Reduced
from .._results import Estimate
from .._states import Gaussian


def expectation_terms(
    H: PhaseFunction, alpha: Gaussian, f: PhaseFunction, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """The four terms of the paper's `int3`, whose sum is the reduced expectation value.

    The value is a dict. "f_j" is f on the sampled trajectories. "mean_shift" and "mean_square" are
    of first and second order in the conditional mean, which is 0 in the numeric frame. "variance"
    is the trace term. It takes the keywords of `expectation`, but defaults to the paper's frame and
    does not check the bias.
    """
    method = settings.get("method") or Reduced(frame="paper")
    if not isinstance(method, Reduced):
        raise TypeError(f"method must be an rd.Reduced, but got {type(method).__name__}.")
    quantity = Expectation(f, alpha, separate_terms=True)
    return estimate(H, alpha, quantity, ts, {**settings, "method": method, "check": False})
