"""Which solver a call uses."""

from typing import TypeAlias

import diffrax

from .. import _checks as checks
from .._capture import is_traced, separates, surely, without_gradient
from .._core import Number
from .._kernel import (
    BlanesMoan,
    ClosedSolver,
    Extrapolation,
    FromDiffrax,
    FromDiffraxSDE,
    FrozenNoise,
    LinearLoss,
    NoisySolver,
    Solver,
    SpinNoise,
    SplitStep,
)
from .._physics import Jumps, System

SolverArgument: TypeAlias = Solver | diffrax.AbstractSolver | None
# These members have order 4 and a long reach, since under noise each step pays for its random
# numbers.
_FOR_PARTICLES, _FOR_TERMS = ClosedSolver(BlanesMoan(), 2), ClosedSolver(SplitStep(), 5)
# Once a decay is this share of the fastest frequency, its own error outweighs that of two stages.
_STRONG_DECAY, _UNDER_STRONG_DECAY = 0.03, ClosedSolver(SplitStep(), 1)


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


def for_frequency(solver: Solver, system: System, frequency: Number) -> Solver:
    """Spare the stages that a strong decay of spins makes idle, if all the numbers are known."""
    bath = system.jumps and system.jumps.bath
    if not (bath and bath.relaxes and solver.splits_a_field) or bath.rates.is_timed:
        return solver
    rates = without_gradient(bath.rates)
    is_strong = not is_traced(rates) and surely(
        bath.damping(rates).min() > _STRONG_DECAY * frequency
    )
    return SpinNoise(closed=_UNDER_STRONG_DECAY) if is_strong else solver


def _noisy_solver(system: System, jumps: Jumps, given: SolverArgument) -> NoisySolver:
    if given is not None:
        return given if isinstance(given, NoisySolver) else FromDiffraxSDE(given, jumps)
    # A lattice's few bonds make Runge-Kutta steps cheaper than its split ones.
    closed = _FOR_TERMS if system.split is not None and not system.split.tightest else None
    if jumps.bath is not None:
        return SpinNoise(closed=closed)
    if jumps.damping is None:
        return FrozenNoise(closed=closed)
    return LinearLoss(closed=closed or (_FOR_PARTICLES if separates(system.H) else None))
