"""Decides whether the Wigner method's own error can be measured, and sets up the run for that."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._capture import degree, is_rough, on_host_if_short, separates, xp
from .._core import Coordinates, Point, is_double
from .._kernel import Ensemble, FirstCorrection, Octets
from .._physics import State, counts_spins
from .clusters import why_not_in_groups
from .problem import Problem

# The nudge, in widths. Its cube is kept this many times above the trajectories' rounding. Adaptive
# steps are rough at their tolerance, so they take the last.
_NUDGE, _ABOVE_ROUNDING, _ADAPTIVE_NUDGE = 0.01, 1e5, 0.1
# Each different time of a nudge costs its chunk one more step.
_MOST_STRATA = 256
# The table of times has a fixed length, so that other times compile nothing.
_CELLS = 2**10
# So many of the times come before the first output, however early that is.
_EARLIEST = 4


def why_unchecked(problem: Problem) -> str | None:
    """Say why there is no check, in words that follow "since"."""
    problem = problem.typical
    system, alpha, quantity = problem.system, problem.alpha, problem.quantity
    reason = quantity.why_unchecked(np.asarray(problem.ts))
    if alpha.space.spins:
        return (reason if quantity.accrual else None) or why_not_in_groups(problem)
    if reason:
        return reason
    if alpha.only_stands_in:
        return "a number state's ring has an error of its own, from the start"
    if is_exact(problem):
        return None
    if system.kicks and degree(system.kicks) > 1:
        return "a kick is nonlinear. Give it as a short stage, whose H says what it drops"
    if system.stages and system.stages.has_very_short():
        return "a stage is as short as the rounding of the time"
    if any(map(is_rough, quantity.functions.values())):
        return "the observable is not smooth. Check one of its moments in its place"
    if problem.dynamics.kinked:
        return "the force jumps, so the dropped terms have no series"
    return None if is_double() else "third differences need JAX to be in float64"


def is_exact(problem: Problem) -> bool:
    """Whether the motion is linear, so that the method drops nothing."""
    if problem.alpha.space.spins:
        # A bath keeps only the means of free spins exactly.
        each = problem.quantity.functions.values()
        degrees = [1 if counts_spins(function) else degree(function) for function in each]
        most = 1 if problem.system.is_open else 2
        return degree(problem.system.H) <= 1 and sum(degrees) <= most
    return problem.system.has_linear_motion and problem.quantity.is_plain_product


def correction_ensemble(problem: Problem, octets: int) -> Ensemble:
    """Set up so many octets, which must be a power of 2. They take the run's own steps."""
    system, dynamics = problem.system, problem.dynamics
    inner, has_origin_term = problem.quantity.to_correct()
    widths, quantum = _widths(problem)
    strata, least = min(octets, _MOST_STRATA), _ADAPTIVE_NUDGE if dynamics.all_hard else _NUDGE
    nudge = max(least, (_ABOVE_ROUNDING * float(dynamics.rounding)) ** (1 / 3))
    only_p = separates(system.H) and not system.has_nonlinear_jumps
    numbers: list[Any] = [quantum, nudge, _quantiles(problem, strata), strata, octets // strata]
    integrand = FirstCorrection(inner, only_p, has_origin_term, widths, *map(xp.asarray, numbers))
    # A nudge changes the energy. And the eight must be stepped alike, so none may be run again.
    dynamics = dataclasses.replace(dynamics.unjudged(), guarded=False)
    return Ensemble(dynamics, problem.ts, problem.alpha.as_starts(), integrand, Octets())


@on_host_if_short
def _spreads(alpha: State) -> Point:
    return alpha.spreads()


def _widths(problem: Problem) -> tuple[Coordinates, float]:
    """Give every mode one area, and the state's own ratio of p to q. They change only the noise."""
    vacuum = float(problem.alpha.hbar) / 2
    p, q = np.split(np.asarray(_spreads(problem.alpha)), 2)
    is_known = np.isfinite(p + q)
    area = max(min((p * q)[is_known], default=0), vacuum)
    # A model's amplitudes turn, so that neither of their parts is set apart.
    has_ratio = is_known & (problem.system.split is None)
    ratio = np.divide(p, q, np.ones(len(p)), where=has_ratio)[:, None]
    return Coordinates(np.sqrt(area * ratio), np.sqrt(area / ratio)), vacuum / area


def _quantiles(problem: Problem, strata: int) -> Float[np.ndarray, " fixed"]:
    """Spread the nudges so that early outputs, and short stages and pulses, have their share."""
    system, outputs = problem.system, np.unique(np.abs(np.append(problem.stops, 0)))
    if len(outputs) == 1:
        return np.zeros(_CELLS + 1)
    events = np.zeros(1)
    if system.stages:
        events = np.append(events, system.stages.ends)
    if system.schedule and system.schedule.stops is not None:
        events = np.append(events, np.abs(np.asarray(system.schedule.stops)))
    events = np.unique(np.minimum(np.append(events, np.inf), last := outputs[-1]))
    knots, first = np.union1d(outputs, events), min(_EARLIEST / strata, 0.25)

    def even_among(times: np.ndarray) -> np.ndarray:
        return np.interp(knots, times, np.linspace(0, 1, len(times)))

    early = np.interp(knots, outputs, np.sqrt(outputs / last))
    shares = (2 * early + even_among(outputs) + even_among(events)) / 4
    shares = first * even_among(outputs[:2]) + (1 - first) * shares
    return np.interp(np.linspace(0, 1, _CELLS + 1), shares, knots)
