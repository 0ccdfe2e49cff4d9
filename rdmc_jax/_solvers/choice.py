"""Which solver a call uses."""

from typing import TypeAlias

import diffrax

from .. import _checks as checks
from .._system import Jumps, System
from .._tracing import separates
from .extrapolation import Extrapolation
from .from_diffrax import FromDiffrax, FromDiffraxSDE
from .noisy import ClosedSolver, FrozenNoise, LinearLoss, NoisySolver, SpinNoise
from .solver import Solver
from .splitting import BlanesMoan, SplitStep

SolverArgument: TypeAlias = Solver | diffrax.AbstractSolver | None
# These members have order 4 and a long reach, since under noise each step pays for its random
# numbers.
_FOR_PARTICLES, _FOR_TERMS = ClosedSolver(BlanesMoan(), 2), ClosedSolver(SplitStep(), 5)
# Under a decay of spins the steps are short and each stage is dearer, so this member has fewer.
_UNDER_DECAY = ClosedSolver(SplitStep(), 2)


def pick_solver(system: System, given: SolverArgument, tolerance: float) -> Solver:
    """Return the user's choice, or else a splitting wherever the system allows one."""
    if system.jumps is not None:
        return _noisy_solver(system, system.jumps, given)
    if given is None and system.split is not None and tolerance >= system.split.tightest:
        return SplitStep()
    if given is None:
        return BlanesMoan() if separates(system.H) else Extrapolation()
    checks.require_type("solver", given, Solver | diffrax.AbstractSolver, "a diffrax solver object")
    solver = given if isinstance(given, Solver) else FromDiffrax(given, tolerance)
    solver.require_suits(system)
    return solver


def _noisy_solver(system: System, jumps: Jumps, given: SolverArgument) -> NoisySolver:
    if given is not None:
        return given if isinstance(given, NoisySolver) else FromDiffraxSDE(given, jumps)
    # A lattice's few bonds make Runge-Kutta steps cheaper than its split ones.
    closed = _FOR_TERMS if system.split is not None and not system.split.tightest else None
    if jumps.bath is not None:
        return SpinNoise(closed=_UNDER_DECAY if closed and system.has_spin_decay else closed)
    if jumps.damping is None:
        return FrozenNoise(closed=closed)
    return LinearLoss(closed=closed or (_FOR_PARTICLES if separates(system.H) else None))
