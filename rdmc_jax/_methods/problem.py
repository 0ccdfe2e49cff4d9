"""The physics of a call, checked, with its step chosen."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from .. import _checks as checks
from .._core import AccuracyWarning, PhaseFunction, Times, is_double, warn
from .._dynamics import (
    Constants,
    Dynamics,
    SolverArgument,
    capture_constants,
    packet_dynamics,
    verify_constants,
)
from .._frames import Survey, survey
from .._integrands import TERMS
from .._sampling import Columns
from .._states import Gaussian, require_gaussian
from .._tracing import TracedFunction, capture, compiled, is_traced, known
from .method import Method


@runtime_checkable
class ChecksState(Protocol):
    """A Hamiltonian or an observable that suits only some states, such as those of one hbar."""

    def require_suits(self, alpha: Gaussian) -> None: ...


class Problem(NamedTuple):
    """An expectation value of `f`, or a transport to `beta` if `f` is None."""

    dynamics: Dynamics
    constants: Constants
    alpha: Gaussian
    ts: Times
    f: TracedFunction | None
    beta: Gaussian  # For an expectation value it is alpha, and is not read.

    def columns(self, separate_terms: bool = False) -> Columns:
        outputs = self.f.outputs if self.f else jax.ShapeDtypeStruct((), np.float64)
        return Columns.of(dict.fromkeys(TERMS, outputs) if separate_terms else outputs)

    def survey(self) -> tuple[Survey, Any]:
        """The survey, and whether the constants hold all along it."""
        found = survey(self.dynamics.flow, self.constants, self.alpha, self.ts)
        if len(self.constants) == 1:
            return found, True
        return found, verify_constants(self.constants, found.nodes, self.alpha)


def pose(
    quantity: str,
    H: PhaseFunction,
    alpha: Gaussian,
    target: Any,
    ts: Any,
    method: Method,
    ode_tol: float | None,
    solver: SolverArgument,
) -> tuple[Problem, Any]:
    """Check the physics and choose the step. Under a trace, also say whether the checks held."""
    if not is_double():
        warn("JAX is in float32, which loses accuracy. Set JAX_ENABLE_X64=1.", AccuracyWarning)
    require_gaussian("alpha", alpha)
    ts = checks.times(ts)
    constants = capture_constants(H, getattr(method, "constants", ()), alpha.dof)
    f, beta = None, target
    if quantity == "expectation":
        f, beta = capture("f", target, alpha.dof), alpha
    valid = _require_matching(alpha, beta)
    for function in (H, target):
        if isinstance(function, ChecksState):
            function.require_suits(alpha)
    energy = known(_energy(constants[-1], alpha))
    checks.require(energy is None or np.isfinite(energy), "H", "be finite at the centroid", energy)
    if len(constants) > 1:
        valid = valid & verify_constants(constants, alpha.centroid[None], alpha)
    dynamics = packet_dynamics(constants[-1], alpha, ts, ode_tol, solver)
    if is_traced(dynamics):
        valid = valid & dynamics.converged
    return Problem(dynamics, constants, alpha, ts, f, beta), valid


@compiled()
def _energy(H: PhaseFunction, alpha: Gaussian) -> Any:
    return H(alpha.p, alpha.q)


def _require_matching(alpha: Gaussian, beta: Any) -> Any:
    require_gaussian("beta", beta)
    checks.require(beta.dof == alpha.dof, "beta", f"have alpha's D = {alpha.dof}", beta.dof)
    ours, theirs = known(alpha.hbar), known(beta.hbar)
    if ours is None or theirs is None:
        return abs(beta.hbar / alpha.hbar - 1) < 1e-12
    checks.require(abs(theirs / ours - 1) < 1e-12, "beta", f"have alpha's hbar = {ours}", theirs)
    return True
