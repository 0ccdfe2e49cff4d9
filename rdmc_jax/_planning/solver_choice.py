"""Which solver a call uses."""

from typing import TypeAlias

import diffrax
import numpy as np

from .. import _checks as checks
from .._capture import is_traced, is_varied, separates, without_gradient
from .._kernel import (
    BlanesMoan,
    ClosedSolver,
    Dynamics,
    Extrapolation,
    FromDiffrax,
    FromDiffraxSDE,
    FrozenNoise,
    LinearLoss,
    MasterEquation,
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
        return BlanesMoan() if system.separates else Extrapolation()
    checks.require_type("solver", given, Solver | diffrax.AbstractSolver, "a diffrax solver object")
    solver = given if isinstance(given, Solver) else FromDiffrax(given, tolerance)
    solver.require_suits(system)
    return solver


def has_strong_decay(dynamics: Dynamics) -> bool:
    """Whether a decay of spins is known to be so strong that most of H's stages are idle."""
    jumps, safe = dynamics.system.jumps, dynamics.safe_step
    bath = jumps and jumps.bath
    if not (bath and bath.relaxes and dynamics.flow.solver.splits_a_field) or bath.rates.is_timed:
        return False
    if safe is None or bath.is_solved or is_varied(bath):
        return False
    if is_traced(rates := without_gradient(bath.rates), safe):
        return False
    return bool(bath.damping(rates).min() * safe > _STRONG_DECAY * np.pi)


def under_strong_decay() -> Solver:
    return SpinNoise(closed=_UNDER_STRONG_DECAY)


def _noisy_solver(system: System, jumps: Jumps, given: SolverArgument) -> NoisySolver:
    if given is not None:
        return given if isinstance(given, NoisySolver) else FromDiffraxSDE(given, jumps)
    # A lattice's few bonds make Runge-Kutta steps cheaper than its split ones.
    closed = _FOR_TERMS if system.split is not None and not system.split.tightest else None
    if jumps.bath is not None and jumps.bath.is_solved:
        return MasterEquation(closed=closed and _UNDER_STRONG_DECAY)
    if jumps.bath is not None:
        return SpinNoise(closed=closed)
    if jumps.damping is None:
        return FrozenNoise(closed=closed)
    return LinearLoss(closed=closed or (_FOR_PARTICLES if separates(system.H) else None))
