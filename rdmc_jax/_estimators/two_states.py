"""What transport coefficients and amplitudes share: they compare alpha, as it moves, with beta."""

from typing import ClassVar

import numpy as np

from .. import _checks as checks
from .._core import Condition, Description, Half, Times
from .._integrands import require_narrow, require_periodic
from .._methods import Quantity
from .._states import Gaussian
from .._tracing import TracedFunction, known


class TwoStates(Quantity):
    """A trajectory that has escaped is not at beta, so it counts as 0."""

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
        valid: Condition = True
        ours, theirs = known(alpha.hbar), known(beta.hbar)
        if ours is None or theirs is None:
            valid = abs(beta.hbar / alpha.hbar - 1) < 1e-12
        else:
            same = abs(theirs / ours - 1) < 1e-12
            checks.require(same, "beta", f"have alpha's hbar = {ours}", theirs)
        if (periods := self.periods) is not None:
            for name, state in (("alpha", alpha), ("beta", beta)):
                valid = valid & require_narrow(name, state, periods, reach)
            valid = valid & require_periodic(H, alpha, periods, ts)
        return valid
