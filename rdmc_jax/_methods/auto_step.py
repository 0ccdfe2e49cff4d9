"""How `Auto` picks its step: the longest whose error in the mean hides under the sampling error.

A round runs a pilot at some step, and again at half of it. If the two differ by too much, the next
round's step is shorter by what the solver's order foretells. Chaos parts the two runs however short
the step, and their difference is then noise. But the mean stays smooth in the step, so each round
also scales down the bound that the one before it found.
"""

import dataclasses
from functools import partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, Int
from scipy.special import stdtrit

from .._core import AnyArray, Condition, Table, activity, library_of
from .._dynamics import Stepping, cheapest_stepping, stepped
from .._results import Choice
from .._sampling import Ensemble, Sums
from .._tracing import is_traced, on_host
from .method import Pilot, Request

# On the scale of `ode_tol`: the first error to try, and that of a pilot which picks a sampler.
_COARSEST, _FOR_A_CONTEST = 2.0**-13, 2.0**-20
# Of the standard error. It is under a fifth, since the pilot only estimates that.
_SHARE = 1 / 7
# A shorter run takes the step of one this long, and so begins as that one does.
_FEWEST_PLANNED = 2**14
# A drift that may hide an unstable step; and how far a run's worst may exceed its pilot's.
_UNSTABLE, _TAIL, _LOOSEST = 1e-3, 300.0, 1e-2
_MOST_ROUNDS = 4
# Past this many, a run may have no more trajectories than the usual pilot.
_DIMS_OF_A_FIELD = 2**12

_Number = Float[AnyArray, ""]
_Tree = TypeVar("_Tree")


class Aim(NamedTuple):
    """What the run's standard error will follow from."""

    samples: float
    target_stderr: float
    # The variance for one point of the run's sampler, where the pilot's is another; else NaN.
    variance: Table | float


class _Round(NamedTuple):
    number: Int[AnyArray, ""] | int
    stepping: Stepping
    bound: Table  # On the step's error in the mean.
    drift: _Number
    next_error: _Number
    settled: Condition


def for_a_contest(ensemble: Ensemble) -> Ensemble:
    """At a step that is fine enough to compare samplers, in the program that the run will use."""
    dynamics, ts = _still((ensemble.dynamics, ensemble.ts))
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
    probe = _still(dataclasses.replace(ensemble, sampler=ensemble.sampler.for_probing()))
    target = request.target_stderr or 0.0
    aim = _still(Aim(float(max(request.samples, _FEWEST_PLANNED)), target, variance))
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
        return pilot(_at(probe, stepping.grade, stepping.step, tolerance, parts), _size(probe))

    if xp is jnp:  # One map, so that the trajectories are compiled once.
        both = lax.map(run, jnp.array([1, 2]))
        whole, halved = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    else:
        whole, halved = run(1), run(2)
    variance = xp.nan_to_num(xp.maximum(*map(probe.sampler.variance, (whole, halved))))
    least, most = _measured(probe, whole, halved, variance, stepping)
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
    allowed = _SHARE * _expected_error(probe, variance, aim) + floor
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


def _measured(
    probe: Ensemble, whole: Sums, halved: Sums, variance: Table, stepping: Stepping
) -> tuple[Table, Table]:
    """The least and the most that the longer step's error in the mean can well be."""
    xp = library_of(variance)
    gap = xp.nan_to_num(xp.abs(whole.mean() - halved.mean()))
    noise = xp.nan_to_num(xp.sqrt(((whole.deviations() - halved.deviations()) ** 2).sum(1)))
    # A step function shows nothing until a point crosses its edge.
    unseen = (gap == 0) & (noise == 0) & (on_host(probe.ts) != 0)[:, None]
    most = xp.where(unseen, xp.sqrt(variance), gap + 2 * noise)
    least = xp.maximum(gap - stdtrit(max(_groups(probe) - 1, 1), 1 - 1e-6) * noise, 0)
    whole_error = 1 / (1 - 0.5**stepping.order)
    return whole_error * least, whole_error * most


def _expected_error(probe: Ensemble, variance: Table, aim: Aim) -> Table:
    xp, size = library_of(variance), _size(probe)
    given = ~xp.isnan(aim.variance)
    rate = xp.where(given, 0.5, probe.sampler.best_rate)
    variance = xp.where(given, aim.variance / size, variance)
    # From a few blocks, a variance is now and then far too small.
    variance += xp.where(given | (_groups(probe) < 8), variance.mean(0) / 20, 0)
    for_target = 4 * size * variance.max() / aim.target_stderr**2
    samples = xp.fmin(aim.samples, xp.maximum(for_target, _FEWEST_PLANNED))
    return xp.sqrt(variance) * (size / samples) ** rate


def _size(probe: Ensemble) -> int:
    """It follows neither the run's size nor its chunks."""
    sampler, dims = probe.sampler, probe.starts.sampled_dims
    if not dims:
        return 1
    fewest = 64 if probe.dims <= _DIMS_OF_A_FIELD else 16
    usual = min(max(2**12 >> (probe.dims - 1).bit_length(), fewest), 2**10)
    return max(max(usual // sampler.replicates, 1) * sampler.replicates, 2 * sampler.block(dims))


def _groups(probe: Ensemble) -> int:
    return min(
        probe.sampler.replicates, _size(probe) // probe.sampler.block(probe.starts.sampled_dims)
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


def _still(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
