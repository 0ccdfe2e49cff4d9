"""How `Auto` picks its step: the longest whose error in the mean hides under the sampling error.

A round runs a pilot at some step, and again at half of it. If the two differ by too much, the next
round's step is shorter by what the solver's order foretells. Chaos parts the two runs however short
the step, and their difference is then noise. But the mean stays smooth in the step, so each round
also scales down the bound that the one before it found.
"""

import dataclasses
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, Int

from .._core import AnyArray, Condition, Table, activity, library_of
from .._dynamics import Stepping, cheapest_stepping, stepped
from .._results import Choice
from .._sampling import Ensemble, Sums
from .._tracing import is_traced, on_host
from .method import Pilot, Request
from .step_pilot import SHARE_OF_STDERR, Aim, expected_error, held_still, measured_error, pilot_size

# On the scale of `ode_tol`: the first error to try, and that of a pilot which picks a sampler.
_COARSEST, _FOR_A_CONTEST = 2.0**-13, 2.0**-20
# A drift that may hide an unstable step; and how far a run's worst may exceed its pilot's.
_UNSTABLE, _TAIL, _LOOSEST = 1e-3, 300.0, 1e-2
_MOST_ROUNDS = 4

_Number = Float[AnyArray, ""]


class _Round(NamedTuple):
    number: Int[AnyArray, ""] | int
    stepping: Stepping
    bound: Table  # On the step's error in the mean.
    drift: _Number
    next_error: _Number
    settled: Condition


def for_a_contest(ensemble: Ensemble) -> Ensemble:
    """At a step that is fine enough to compare samplers, in the program that the run will use."""
    dynamics, ts = held_still((ensemble.dynamics, ensemble.ts))
    stepping = cheapest_stepping(dynamics, ts, _FOR_A_CONTEST)
    return _at(ensemble, stepping.grade, stepping.step, np.inf)


def with_budgeted_step(
    ensemble: Ensemble, chosen: Choice, request: Request, variance: Table | float = np.nan
) -> tuple[Ensemble, Choice, Table | None]:
    """Also returns a bound on the step's error, unless the run is resumed with the one it had."""
    if request.earlier is not None:
        kept = request.earlier
        ensemble = _at(ensemble, kept.grade, ensemble.dynamics.flow.step, kept.tolerance)
        return ensemble, chosen.with_step(kept.grade, kept.order, kept.tolerance), None
    probe = held_still(dataclasses.replace(ensemble, sampler=ensemble.sampler.for_probing()))
    aim = held_still(Aim.of(request, variance))
    with activity("running a pilot, to pick the step"):
        search = _traced_search if is_traced(probe, request.run_pilot, aim) else _search
        last, tolerance = search(request.run_pilot, probe, aim)
    stepping = last.stepping
    if not ensemble.starts.sampled_dims:  # Known without the pilot, which jit may then drop.
        stepping = cheapest_stepping(probe.dynamics, probe.ts, 0.0)
        tolerance = probe.dynamics.tolerance
    ensemble = _at(ensemble, stepping.grade, stepping.step, tolerance)
    return ensemble, chosen.with_step(stepping.grade, stepping.order, tolerance), last.bound


def _search(pilot: Pilot, probe: Ensemble, aim: Aim) -> tuple[_Round, _Number]:
    """The last round, and the drift beyond which the run is to mend a trajectory."""
    xp: ModuleType = jnp if is_traced(probe, pilot, aim) else np
    error = xp.asarray(_COARSEST if probe.starts.sampled_dims else 0.0, probe.ts.dtype)
    unknown = xp.full((len(probe.ts), pilot.width), np.inf, error.dtype)
    stepping = cheapest_stepping(probe.dynamics, probe.ts, error)
    last = _Round(0, stepping, unknown, xp.ones_like(error), error, xp.asarray(False))
    refined = partial(_refined, pilot, probe, aim)
    if xp is jnp:
        last = lax.while_loop(lambda last: ~last.settled, refined, last)
    else:
        while not last.settled:
            with np.errstate(all="ignore"):
                last = refined(last)
    own, stepping = on_host(probe.dynamics.tolerance), last.stepping
    loose = xp.clip(_TAIL * xp.maximum(stepping.error, last.drift), own, _LOOSEST)
    if xp is jnp:  # A traced pilot mends no trajectory, so it cannot tell for a run that will.
        untold = stepping.is_finest & (probe.dynamics.all_hard | (last.drift > own))
        last = last._replace(bound=jnp.where(untold, jnp.nan, last.bound))
    return last, xp.where(stepping.is_finest, own, loose)


_traced_search = jax.jit(_search)


def _refined(pilot: Pilot, probe: Ensemble, aim: Aim, last: _Round) -> _Round:
    xp, dynamics = library_of(last.bound), probe.dynamics
    stepping = cheapest_stepping(dynamics, probe.ts, last.next_error)
    tolerance = xp.where(stepping.is_finest, on_host(dynamics.tolerance), np.inf)

    def run(parts: ArrayLike) -> Sums:
        return pilot(_at(probe, stepping.grade, stepping.step, tolerance, parts), pilot_size(probe))

    if xp is jnp:  # One map, so that the trajectories are compiled once.
        both = lax.map(run, jnp.array([1, 2]))
        whole, halved = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    else:
        whole, halved = run(1), run(2)
    variance = xp.nan_to_num(xp.maximum(*map(probe.sampler.variance, (whole, halved))))
    least, most = measured_error(probe, whole, halved, variance, stepping.order)
    # Each family member has a constant of its own, which the drift shows.
    fall = xp.fmax(
        stepping.error / last.stepping.error, xp.fmin(whole.energy_drift / last.drift, 1)
    )
    foretold = xp.where(
        xp.isinf(last.bound),
        xp.where(stepping.is_finest, 0, np.inf),
        last.bound * xp.nan_to_num(fall),
    )
    bound = xp.clip(foretold, least, most)
    # Nothing finer than the default tolerance is sought, even for a number with no noise.
    floor = on_host(dynamics.tolerance) * xp.nan_to_num(xp.abs(halved.mean())).max(0)
    allowed = SHARE_OF_STDERR * expected_error(probe, variance, aim) + floor
    excess = xp.max(xp.where(bound > 0, bound / allowed, 0))
    unstable = (whole.failed != halved.failed) | (whole.energy_drift > _UNSTABLE)
    unstable &= ~stepping.is_finest
    excess = xp.where(unstable, 100, excess)
    # In powers of 2, so that rounding seldom changes the step.
    next_error = 2 ** xp.floor(xp.log2(stepping.error / (2 * excess)))
    return _Round(
        number=last.number + 1,
        stepping=stepping,
        bound=xp.where(unstable, np.inf, bound),
        drift=whole.energy_drift,
        next_error=xp.where(last.number + 2 < _MOST_ROUNDS, xp.nan_to_num(next_error), 0),
        settled=stepping.is_finest | (excess <= 1),
    )


def _at(
    ensemble: Ensemble,
    grade: ArrayLike,
    step: ArrayLike,
    tolerance: ArrayLike,
    parts: ArrayLike = 1,
) -> Ensemble:
    dynamics = stepped(ensemble.dynamics, grade, step, tolerance, parts)
    return dataclasses.replace(ensemble, dynamics=dynamics)
