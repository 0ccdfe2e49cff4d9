"""The measure of a step by its error in the mean, which may hide under the sampling error.

A round runs a pilot at some step, and again at half of it. Chaos parts the two runs however short
the step is, and their difference is then noise. But the mean stays smooth in the step, so each
round also scales down the bound that the one before it found.

`Auto` steps a closed system this way. Every method steps an open system this way, since no energy
is conserved there.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import ArrayLike, Int

from .._capture import is_traced, is_varied, jit_if_traced, on_host, surely, without_gradient, xp
from .._core import AnyArray, Condition, Number, Table, Times, activity
from .._kernel import (
    Dynamics,
    Ensemble,
    Quartets,
    SolverFamily,
    Sums,
    output_order,
    tolerance_from,
)
from .._results import ZERO_WITHIN, Plan
from .drift import landing_steps
from .method import Decided, Integrated, Method, Pilot, Request
from .paired import Gap, gap_between, pilot_groups, pilot_size
from .problem import Problem
from .search import MOST_STEPS, Measure, Search, Trial, search_step

# The step's error may be this share of the standard error. The aim is a fifth, but the pilot only
# estimates the standard error.
_SHARE_OF_STDERR = 1 / 7
# That share holds for the root mean square over time. One time may have this many times more.
_WORST_OF_TIMES = 3.0
# A shorter run takes the step of one this long, and so begins as that one does.
FEWEST_PLANNED = 2**14
# The error that the search tries first, on the scale of `ode_tol`.
_COARSEST = 2.0**-13
# With disorder that is the error of the worst realisations, which hold little of a mean.
_COARSEST_WITH_DISORDER = 2.0**-9
# A bound is mostly noise if less than this share of it is certain. A step may then be shortened by
# up to the second factor with no further round.
_CERTAIN_SHARE, _FURTHEST_FORETOLD = 0.1, 16.0
# A drift above the first may hide an unstable step. A run's worst drift may be the second times its
# pilot's, but no more than the third.
_UNSTABLE, _TAIL, _LOOSEST = 1e-3, 300.0, 1e-2
# An unstable step counts as so far off. With disorder, the next is then about the usual first.
_EXCESS_IF_UNSTABLE = {False: 100, True: 10}
# A master equation that is solved outright has this relative error by default.
_SOLVED = 1e-6
_Found = TypeVar("_Found")


class ErrorTarget(NamedTuple):
    """The figures that foretell the run's standard error."""

    samples: float
    target_stderr: float
    # The variance for one point of the run's sampler, where the pilot's is another; else NaN.
    variance: Table | float

    @classmethod
    def of(cls, request: Request, variance: Table | float) -> "ErrorTarget":
        return cls(
            float(max(request.samples, FEWEST_PLANNED)), request.target_stderr or 0.0, variance
        )

    def samples_for(self, variance: Table) -> Number:
        """How many the run will take, given the variance for one."""
        for_target = xp.divide(4 * variance.max(), self.target_stderr**2)
        return xp.fmin(self.samples, xp.maximum(for_target, FEWEST_PLANNED))


class _Stepping(NamedTuple):
    """A member of the solver's family, its longest step, and its error as `ode_tol` counts it."""

    member: Int[AnyArray, ""]
    order: Int[AnyArray, ""]
    step: Number
    error: Number
    is_finest: Condition


def _cheapest_stepping(dynamics: Dynamics, ts: Times, error: ArrayLike) -> _Stepping:
    """Find the fewest passes through `ts` that are foretold to keep within `error`.

    A step must land on each output time, so close ones favour a low order. Where H is rough, or
    `error` is no looser than the search's tolerance, the search's own step stands.
    """
    found, tolerance, all_hard, kinked = map(
        on_host, (dynamics.flow.step, dynamics.tolerance, dynamics.all_hard, dynamics.kinked)
    )
    orders, passes, reaches = map(
        np.array, zip(*cast(SolverFamily, dynamics.flow.solver).members, strict=True)
    )
    rough = all_hard | kinked | (tolerance > 1.01 * tolerance_from(None))
    is_finest = rough | (error <= tolerance)
    units = reaches * found / tolerance ** (1 / orders[-1])
    longest = units * error ** (1 / orders)
    if (schedule := dynamics.system.schedule) is not None:
        # The pilots see only values, and a drive of height 0 still has a gradient to resolve.
        longest = xp.minimum(longest, on_host(schedule.varied) * (orders / orders[-1]) ** 2)
    longest = xp.where(is_finest, found, longest)
    durations = xp.abs(output_order(ts).durations)[:, None]
    counts = xp.maximum(xp.ceil(durations / longest - 1e-6), 1)
    member = xp.where(is_finest, len(orders) - 1, xp.argmin(counts.sum(0) * passes))
    # Close outputs may leave the finest member no longer a step than the search's own.
    as_short = (durations / counts)[:, -1].max() <= found
    is_finest |= (member == len(orders) - 1) & as_short
    steps, order = xp.take(durations / counts, member, 1), xp.take(orders, member)
    shares = durations[:, 0] / xp.where(durations.any(), durations.sum(), 1)
    return _Stepping(
        member=member,
        order=order,
        step=xp.where(is_finest | ~durations.any(), found, steps.max()).astype(found.dtype),
        error=xp.sum(shares * (steps / xp.take(units, member)) ** order),
        is_finest=is_finest,
    )


class _Mean(Measure[_Found]):
    """The error in a mean, which a pilot of the `probe` ensemble measures."""

    pilot: Pilot
    probe: Ensemble
    aim: ErrorTarget

    def runs(self, at: Callable[[AnyArray], Dynamics], rows: np.ndarray) -> list[Sums]:
        """Run the pilot under the dynamics of each row."""

        def probe(row: AnyArray) -> Ensemble:
            return dataclasses.replace(self.probe, dynamics=at(row))

        return self.pilot.each(probe, rows, pilot_size(self.probe))

    def error_of(self, whole: Sums, halved: Sums, variance: Table, order: ArrayLike) -> Gap:
        """The longer step's error in the mean."""
        gap = gap_between(whole, halved, self.probe, self.pilot.columns, variance)
        return gap.times(xp.asarray(1 / (1 - 0.5**order)))

    def unknown_bound(self) -> Table:
        return np.full((len(self.probe.ts), self.pilot.columns.width), np.inf, self.probe.ts.dtype)


class _Closed(NamedTuple):
    stepping: _Stepping
    bound: Table  # A bound on the step's error in the mean.
    drift: Number
    excess: Number


class _ClosedMean(_Mean[_Closed]):
    """The mean of a closed system.

    The effort is 1 over the error as `ode_tol` counts it, which picks a member and its step.
    """

    most_rounds: ClassVar[int] = 4
    margin: ClassVar[float] = 1.25

    @property
    def order(self) -> int:
        return 1

    @property
    def is_disordered(self) -> bool:
        return is_varied(self.probe.dynamics.system)

    def trial(self, search: Search[_Closed]) -> Trial[_Closed]:
        last, probe = search.findings, self.probe
        stepping = _cheapest_stepping(probe.dynamics, probe.ts, 1 / search.effort)
        own = on_host(probe.dynamics.tolerance)
        # The drift at the finest step is known, so the last round may already vouch for it.
        fall = xp.fmax(stepping.error / last.stepping.error, own / last.drift)
        if surely(stepping.is_finest & (last.excess * fall <= 1)):
            foretold = _Closed(stepping, last.bound * fall, own, last.excess * fall)
            return Trial(1 / stepping.error, foretold.excess, foretold, True)
        at = partial(_at, probe.dynamics, stepping, xp.where(stepping.is_finest, own, np.inf))
        whole, halved = self.runs(at, np.array([1, 2]))
        variance = xp.nan_to_num(xp.maximum(*map(probe.sampler.variance, (whole, halved))))
        least, most = self.error_of(whole, halved, variance, stepping.order)
        # Each family member has a constant of its own, which the drift shows.
        fall = xp.fmin(whole.energy_drift / last.drift, 1)
        fall = xp.nan_to_num(xp.fmax(stepping.error / last.stepping.error, fall))
        first = xp.where(stepping.is_finest, 0, np.inf)
        bound = xp.clip(xp.where(xp.isinf(last.bound), first, last.bound * fall), least, most)
        # Nothing finer than the default tolerance is sought, even for a number with no noise.
        sizes = xp.nan_to_num(xp.abs(halved.mean())).max(0)
        is_zero = sizes <= ZERO_WITHIN * xp.sqrt(variance).max(0)
        floor = own * xp.where(is_zero, self.pilot.columns.largest_in_each(sizes), sizes)
        allowed = _SHARE_OF_STDERR * _expected_error(probe, variance, self.aim) + floor
        unstable = (whole.failed != halved.failed) | (whole.energy_drift > _UNSTABLE)
        unstable &= ~stepping.is_finest
        excess = xp.where(
            unstable, _EXCESS_IF_UNSTABLE[self.is_disordered], excess_of(bound, allowed)
        )
        bound, known = (xp.where(unstable, np.inf, each) for each in (bound, excess))
        findings = _Closed(stepping, bound, whole.energy_drift, known.astype(own.dtype))
        return Trial(1 / stepping.error, excess, findings, stepping.is_finest | (excess <= 1))

    def next_effort(self, foretold: Number, search: Search[_Closed]) -> Number:
        """The last round takes the finest step."""
        is_usable = (search.rounds + 1 < self.most_rounds) & ~xp.isnan(foretold)
        return xp.where(is_usable, rounded_up(foretold), np.inf)

    def searched(self) -> tuple[_Closed, Number]:
        """Return the last round, and the drift beyond which a trajectory is to adapt its steps."""
        dynamics, ts = self.probe.dynamics, self.probe.ts
        coarsest = _COARSEST_WITH_DISORDER if self.is_disordered else _COARSEST
        effort = xp.asarray(1 / coarsest if self.probe.starts.sampled_dims else np.inf, ts.dtype)
        stepping = _cheapest_stepping(dynamics, ts, 1 / effort)
        unknown = _Closed(stepping, self.unknown_bound(), one := xp.ones_like(effort), np.inf * one)
        last = search_step(self, effort, unknown).findings
        own, stepping = on_host(dynamics.tolerance), last.stepping
        loose = xp.clip(_TAIL * xp.maximum(stepping.error, last.drift), own, _LOOSEST)
        # A traced pilot reruns nothing, and cannot vouch for a run that does.
        if is_traced(self.probe):
            untold = stepping.is_finest & (dynamics.all_hard | (last.drift > own))
            last = last._replace(bound=xp.where(untold, np.nan, last.bound))
        return last, xp.where(stepping.is_finest, own, loose)


class _Noisy(NamedTuple):
    step: Number
    bound: Table  # A bound on the step's error in the mean.


class _NoisyMean(_Mean[_Noisy]):
    """The mean of an open system. The effort is 1 over the step.

    The two steps follow the same Wiener paths, and each is run again with the noise's sign
    reversed. That cancels what is linear in the noise, which differs between the two steps on every
    trajectory but has no effect on a mean.
    """

    most_rounds: ClassVar[int] = 8
    margin: ClassVar[float] = 1.1
    most_change: ClassVar[float] = 8.0

    ode_tol: float | None
    integrated: Integrated

    @property
    def order(self) -> int:
        return self.probe.dynamics.flow.solver.convergence_order

    @property
    def most_effort(self) -> Number:
        # The first step is tried whatever it is, since the drift has passed at it.
        return xp.maximum(
            MOST_STEPS / 2 / xp.abs(on_host(self.probe.ts)).max(), 1 / self.first_step
        )

    @property
    def first_step(self) -> Number:
        return on_host(self.probe.dynamics.flow.step)

    def trial(self, search: Search[_Noisy]) -> Trial[_Noisy]:
        last, probe = search.findings, self.probe
        step, size = landing_steps(probe.ts, 1 / search.effort)[0], pilot_size(probe)
        rows = np.array([[1, 1], [1, -1], [2, 1], [2, -1]])  # The substeps, and the noise's sign.
        is_solved = not probe.starts.sampled_dims
        # That has no noise to reverse, and quartets have both signs already.
        stride = 1 + (is_solved or isinstance(probe.sampler, Quartets))
        runs = self.runs(lambda row: probe.dynamics.at_step(step, row[0], row[1]), rows[::stride])
        runs = [run for run in runs for _ in range(stride)]
        whole, halved = runs[0].joined(runs[1]), runs[2].joined(runs[3])
        variance = xp.nan_to_num(sum(map(probe.sampler.variance, runs[2:])) / 2)
        least, most = self.error_of(whole, halved, variance, self.order)
        bound = xp.clip(last.bound * (step / last.step) ** self.order, least, most)
        scale = (xp.nan_to_num(xp.abs(halved.mean())) + xp.sqrt(size * variance)).max(0)
        scale = self.pilot.columns.largest_in_each(scale) if is_solved else scale
        error = _expected_error(probe, variance, self.aim._replace(variance=size * variance))
        allowed = allowed_error(error, scale, self.ode_tol) + self.integrated.negligible
        if is_solved and self.ode_tol is None:
            allowed = xp.maximum(allowed, _SOLVED * scale)
        excess = excess_of(bound, allowed, self.ode_tol)
        unstable = whole.failed > 2 * halved.failed
        excess = xp.where(unstable, 4**self.order, excess)
        # A pilot that can hardly see the error at this step would see none at a shorter one.
        change = rounded_up((self.margin * xp.maximum(excess, 1)) ** (1 / self.order))
        foretells = (excess > 1) & (
            excess_of(least, allowed) < _CERTAIN_SHARE * excess_of(bound, allowed)
        )
        foretells &= change <= xp.minimum(_FURTHEST_FORETOLD, self.most_effort * step)
        foretells &= (whole.failed == 0) & ~on_host(probe.dynamics.kinked)
        taken = landing_steps(probe.ts, step / xp.where(foretells, change, 1))[0]
        bound = xp.where(unstable, np.inf, bound * (taken / step) ** self.order).astype(step.dtype)
        is_last = (excess <= 1) | foretells | ~on_host(probe.dynamics.converged)
        return Trial(1 / step, excess, _Noisy(taken, bound), is_last)

    def next_effort(self, foretold: Number, search: Search[_Noisy]) -> Number:
        return search.effort * rounded_up(foretold / search.effort)

    def searched(self) -> _Noisy:
        step = xp.asarray(self.first_step)
        step, bound = search_step(self, 1 / step, _Noisy(step, self.unknown_bound())).findings
        taken = xp.minimum(step, self.integrated.longest_step)
        return _Noisy(taken, bound * (taken / step) ** self.order + self.integrated.step_error)


def rounded_up(factor: Number) -> Number:
    """Round up to a power of 2^(1/4), so that a small edit seldom changes the step."""
    return 2 ** (xp.ceil(4 * xp.log2(factor) - 1e-9) / 4)


def allowed_error(stderr: Table, scale: AnyArray, ode_tol: float | None) -> Table:
    """What the step may add to an open system's mean, whose columns have this scale."""
    floor = np.finfo(scale.dtype).eps ** 0.5 * scale
    if ode_tol is None:
        return floor + _SHARE_OF_STDERR * stderr
    return xp.maximum(floor, ode_tol * scale)


def excess_of(bound: Table, allowed: Table, ode_tol: float | None = None) -> Number:
    """The error over its allowance, for the worst of the numbers that are observed.

    Unless an `ode_tol` fixes the allowance both are noisy, and their largest ratio at any time
    would mostly measure that noise.
    """
    ratios = xp.minimum(xp.where(bound > 0, xp.divide(bound, allowed), 0), 1e15)
    if ode_tol is not None:
        return ratios.max()
    return xp.maximum(xp.sqrt((ratios**2).mean(0)), ratios.max(0) / _WORST_OF_TIMES).max()


@jit_if_traced
def _searched(measure: _ClosedMean | _NoisyMean) -> Any:
    with activity("running a pilot, to pick the step"):
        return measure.searched()


def _at(
    dynamics: Dynamics, stepping: _Stepping, tolerance: ArrayLike, substeps: ArrayLike = 1
) -> Dynamics:
    return dynamics.at_step(stepping.step, substeps, member=stepping.member, tolerance=tolerance)


def for_comparing_samplers(ensemble: Ensemble) -> Ensemble:
    """Set the step that the search will try first, in the program that the run will use."""
    stepping = _cheapest_stepping(*without_gradient((ensemble.dynamics, ensemble.ts)), _COARSEST)
    return dataclasses.replace(ensemble, dynamics=_at(ensemble.dynamics, stepping, np.inf))


def with_step_for_mean(
    method: Method, problem: Problem, plan: Plan, request: Request
) -> tuple[Decided, Table | None]:
    """Let the method decide, and then fit the step to the mean if that is left open.

    It returns a bound on the step's error too.
    """
    decided, is_open = method.decide(problem, plan, request), problem.system.is_open
    # A grid has no standard error for the step to follow.
    is_left = method.lengthens_step and request.step_is_open and request.sampler.is_random
    if not (is_open or is_left):
        return decided, None
    if (ensemble := decided.routes.first.ensemble) is None:
        return decided, cast(Table, decided.integrated.step_error)
    probe = without_gradient(ensemble)
    probe, dynamics = (
        dataclasses.replace(probe, sampler=probe.sampler.for_probing()),
        problem.dynamics,
    )
    aim = ErrorTarget.of(request, decided.variance)
    if is_open:
        measure = _NoisyMean(request.run_pilot, probe, aim, request.ode_tol, decided.integrated)
        step, bound = _searched(measure)
        dynamics = dynamics.at_step(step)
    else:
        (stepping, bound, *_), tolerance = _searched(_ClosedMean(request.run_pilot, probe, aim))
        if not probe.starts.sampled_dims:  # This needs no pilot, which jit may then drop.
            stepping = _cheapest_stepping(probe.dynamics, probe.ts, 0.0)
            tolerance = probe.dynamics.tolerance
        dynamics = _at(dynamics, stepping, tolerance)
    samples = int(aim.samples) if request.ode_tol is None else 0
    plan = dataclasses.replace(decided.plan, samples=samples)
    problem = decided.problem._replace(dynamics=dynamics)
    return Decided(plan, problem, method.routes(problem, plan, request)), bound


def _expected_error(probe: Ensemble, variance: Table, aim: ErrorTarget) -> Table:
    """Foretell the run's standard error from the pilot's variance."""
    size = pilot_size(probe)
    given = ~xp.isnan(aim.variance)
    rate = xp.where(given, 0.5, probe.sampler.best_rate(probe.starts.sampled_dims))
    variance = xp.where(given, aim.variance / size, variance)
    # From a few blocks, a variance is now and then far too small.
    variance = xp.where(
        given | (pilot_groups(probe) < 8), (variance + variance.mean(0)) / 2, variance
    )
    return xp.sqrt(variance) * (size / aim.samples_for(size * variance)) ** rate
