"""Which solver a call uses."""

from typing import TypeAlias

import diffrax

from .. import _checks as checks
from .._tracing import TracedFunction, separates
from .blanes_moan import BlanesMoan
from .extrapolation import Extrapolation
from .from_diffrax import FromDiffrax
from .solver import Solver
from .split_hamiltonian import SplitHamiltonian
from .split_step import SplitStep

SolverArgument: TypeAlias = Solver | diffrax.AbstractSolver | None


def pick_solver(H: TracedFunction, given: SolverArgument, tolerance: float) -> Solver:
    """A splitting where H allows it, unless the user has chosen."""
    if given is None and isinstance(H, SplitHamiltonian) and tolerance >= H.tightest:
        return SplitStep()
    if given is None:
        return BlanesMoan() if separates(H) else Extrapolation()
    checks.require_type("solver", given, Solver | diffrax.AbstractSolver, "a diffrax solver object")
    solver = given if isinstance(given, Solver) else FromDiffrax(given, tolerance)
    solver.require_suits(H)
    return solver
