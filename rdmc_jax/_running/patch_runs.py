"""Runs a method for spins beside the exact solution, on a few patches of them."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._capture import degree
from .._core import activity
from .._kernel import Columns, Dynamics, Orthogonal, Sampler, Sobol, Sums, tolerance_from
from .._physics import System, clusters, counts_spins
from .._planning import (
    REALISATIONS,
    Full,
    Moments,
    Problem,
    Reading,
    Tried,
    cover_of,
    doubts_of,
    errors_in,
    has_bath,
    in_groups,
    make_plan,
    on_patch,
    pick_solver,
    spans_of,
    under_strong_decay,
)
from .._results import SPIN_TOLERANCE, Plan
from .chunks import ChunkRunner
from .evaluation import Call
from .options import RunOptions
from .requests import pilot_key, request_for

# So many states are solved exactly, by whether there is a bath.
_MOST_SOLVED = {False: 2**10, True: 2**7}
# The step's error on a patch, which is a drift of the energy or else a share of the mean.
_ODE_TOL = {False: 1e-5, True: 2e-3}
_BLOCKS, _FEWEST_SAMPLES, _MOST_SAMPLES = REALISATIONS, 2**10, 2**16
# The samples are doubled while a standard error exceeds this share of the tolerance, and their
# coordinates are fewer than the second.
_MOST_NOISE, _MOST_NUMBERS = 0.2, 2**21
# A crowded patch whose error nears this is past the first order, so the system's may be as large.
_BEYOND_FIRST_ORDER = 0.1


class Measured(NamedTuple):
    """The error in the user's quantity, with the share of each block in its standard error.

    Attributes:
        sizes, noise: the largest error, and the largest standard error, at each time from
            the earliest on. Their unit is the span of one spin 1/2.
    """

    error: PyTree[np.ndarray]
    deviations: PyTree[np.ndarray]
    samples: int
    sizes: Float[np.ndarray, " times"]
    noise: Float[np.ndarray, " times"]


def _tolerance(system: System) -> float:
    return max(_ODE_TOL[system.is_open], tolerance_from(None))


def _sampler_for(problem: Problem) -> Sampler:
    return (Orthogonal if problem.alpha.signs else Sobol)(_BLOCKS)


class _PatchRun:
    """One method's run on one patch, which compiles in the background and can be extended."""

    def __init__(self, problem: Problem, plain: Plan, fewest: int) -> None:
        """Take the steps of the plain method, which are shorter than groups need."""
        system, steps = problem.system, plain.steps
        solver = pick_solver(system, None, _tolerance(system))
        if problem.is_solved and system.is_open:  # Its own turns of H are of a lower order.
            steps = steps._replace(step=steps.step / 2)
        elif plain.strong_decay:
            solver = under_strong_decay()
        dynamics = Dynamics.of(system, solver, steps, system.is_open).unjudged()
        sampler = _sampler_for(problem).for_starts(problem.alpha)
        self.ensemble = problem._replace(dynamics=dynamics).sampled(problem.alpha, sampler)
        self.runner = ChunkRunner(self.ensemble, pilot_key(), _MOST_SAMPLES, None)
        self.columns, self.sums = Columns.of(problem.quantity.outputs), list[Sums]()
        self.fewest, self.spent = fewest, spent_by(problem)

    def values(self, samples: int) -> np.ndarray:
        """The mean of each block, with the blocks as the second axis."""
        done = sum(int(each.samples) for each in self.sums)
        more = self.runner.run(done, self.ensemble.usable(max(samples, self.fewest)))
        self.sums = [functools.reduce(Sums.joined, [*self.sums, *more])]
        means = self.sums[0].tally.total / self.sums[0].tally.weight[..., None]
        means = means / np.where(self.spent == 0, 1, self.spent)[:, None, None]
        return self.columns.by_replicate(np.repeat(means, _BLOCKS // means.shape[1], 1))


def spent_by(problem: Problem) -> Float[np.ndarray, " times"]:
    """The times, if the quantity is an integral. A patch then measures its mean over time."""
    return np.asarray(problem.ts) if problem.quantity.accrual else np.ones(len(problem.ts))


def most_states(problem: Problem) -> int:
    """How many states a patch may have."""
    return _MOST_SOLVED[has_bath(problem.system)]


def why_no_patches(problem: Problem) -> str | None:
    """Say why patches cannot show the error, in words that follow "since"."""
    quantity, sizes = problem.quantity, problem.alpha.space.spins
    if len(quantity.functions) > 1 and max(map(degree, quantity.functions.values())) > 1:
        return "f or g is not linear in the spins"
    if any(degree(f) > 2 and not counts_spins(f) for f in quantity.functions.values()):
        return "f is not a polynomial of degree 2 in the spins. Check one of its moments"
    if quantity.accrual and quantity.accrual.is_timed:
        return "the function that is accumulated depends on time"
    if not quantity.is_solvable(problem.ts):
        return "an output comes before the origin, or the origin before the start"
    if math.prod(map(clusters.states_of, sorted(sizes)[-2:])) > most_states(problem):
        return "two of its spins have too many states to be solved exactly"
    return None


class Patches:
    """The patches of a problem, whose numbers must be known, and the `groups` that may be run.

    Their points and their steps depend on neither the key nor the size of the run. With disorder
    a few realisations each have their own, and the scatter of their errors counts as noise.
    """

    def __init__(
        self,
        realisations: list[Problem],
        options: RunOptions,
        couplings: list[clusters.Couplings],
        groups: clusters.Grouping,
    ) -> None:
        both = zip(realisations, couplings, strict=True)
        self._each = [_OfOne(problem, options, own, groups) for problem, own in both]
        self.measured = functools.cache(self._measured)

    @property
    def spans(self) -> PyTree[np.ndarray]:
        return self._each[0].spans

    def _measured(self, is_grouped: bool) -> Measured:
        first, *others = found = [each.measured(is_grouped) for each in self._each]
        if not others:
            return first
        error, deviations = jax.tree.map(lambda *x: np.mean(x, 0), *(each[:2] for each in found))
        scatter = _deviations(jax.tree.map(lambda *x: np.stack(x, 1), *(x.error for x in found)))
        return self._each[0].summed_up(
            error, jax.tree.map(np.add, deviations, scatter), first.samples
        )


def _deviations(blocks: PyTree[np.ndarray]) -> PyTree[np.ndarray]:
    """The share of each block in the standard error of their mean."""
    root = (_BLOCKS * (_BLOCKS - 1)) ** 0.5
    return jax.tree.map(lambda own: (own - own.mean(1, keepdims=True)) / root, blocks)


class _OfOne:
    """The patches of a problem that has no disorder."""

    def __init__(
        self,
        problem: Problem,
        options: RunOptions,
        couplings: clusters.Couplings,
        groups: clusters.Grouping,
    ) -> None:
        self.alpha, self.groups, quantity = couplings.alpha, groups, problem.quantity
        self.problem, ts = problem, np.asarray(problem.ts)
        self.options = options._replace(
            samples=_MOST_SAMPLES, solver=None, is_single=False, chunk_size=None, target_stderr=None
        )
        self._cover = cover_of(couplings, groups, most_states(problem))
        self._weights, self._delays = self._cover.weights(), self._cover.delays(couplings)
        self._reading, self._order = Reading.of(quantity), np.argsort(np.abs(ts))
        self._as_sums = any(clusters.sums_in(quantity.functions["f"], self.alpha.sizes))
        self._run = functools.cache(self._new_run)

    @property
    def _patches(self) -> list[clusters.Patch]:
        return [*self._cover.patches, *filter(None, [self._cover.whole])]

    @functools.cached_property
    def _problems(self) -> list[Problem]:
        functions = self._reading.functions
        return [on_patch(self.problem, x, functions(len(x.members))) for x in self._patches]

    @functools.cached_property
    def _plans(self) -> list[Plan]:
        call = Call(self.options._replace(ode_tol=_tolerance(self.problem.system)))
        samplers = (_sampler_for(x) for x in self._problems)
        return [
            make_plan(problem, Full(), request_for(problem, Full(), sampler, call)).plan
            for problem, sampler in zip(self._problems, samplers, strict=True)
        ]

    @functools.cached_property
    def spans(self) -> PyTree[np.ndarray]:
        """How far each observed number changes if each spin is turned over."""
        ts = np.asarray(self.problem.ts)
        return jax.device_get(
            spans_of(self.problem.quantity.functions, clusters.centre_of(self.alpha), ts)
        )

    def _new_run(self, number: int, groups: clusters.Grouping) -> _PatchRun:
        problem = self._problems[number]
        problem = in_groups(problem, groups, self._as_sums) if groups else problem
        # One large spin costs next to nothing, and a squeezed variance needs many samples.
        fewest = _MOST_SAMPLES if self._patches[number].together else 0
        return _PatchRun(problem, self._plans[number], fewest)

    def measured(self, is_grouped: bool) -> Measured:
        """Measure the plain method, or that in `groups`. Many spins as one err alike in both."""
        with activity("checking the method on a patch of the spins"):
            runs = [
                (
                    self._run(number, (tuple(range(len(patch.members))),)),
                    self._run(number, patch.groups_within(self.groups if is_grouped else ())),
                )
                for number, patch in enumerate(self._patches)
            ]
            numbers = sum(
                run.ensemble.dims * (1 + run.ensemble.integrand.tangents) for _, run in runs
            )
            found = self._from(runs, _FEWEST_SAMPLES)
            while found.samples < _MOST_SAMPLES and found.samples * numbers < _MOST_NUMBERS:
                is_open = np.cumsum(found.sizes - 2 * found.noise > SPIN_TOLERANCE) == 0
                if np.all(found.noise[is_open] <= _MOST_NOISE * SPIN_TOLERANCE):
                    break
                found = self._from(runs, 2 * found.samples)
        return found

    def _from(self, runs: list[tuple[_PatchRun, _PatchRun]], samples: int) -> Measured:
        functions, ts = self.problem.quantity.functions, np.asarray(self.problem.ts)
        tried = [*self._tried(runs, samples)]
        means = [np.mean(each.errors.first, 1) for each in tried if each.members is not None]
        doubts = doubts_of(means, self._weights, self._delays, ts)
        each = jax.device_get(errors_in(functions, ts, tried, doubts))
        return self.summed_up(jax.tree.map(lambda x: x.mean(1), each), _deviations(each), samples)

    def summed_up(
        self, error: PyTree[np.ndarray], deviations: PyTree[np.ndarray], samples: int
    ) -> Measured:
        noise = jax.tree.map(lambda leaf: np.linalg.norm(leaf, axis=1), deviations)
        return Measured(error, deviations, samples, self._largest(error), self._largest(noise))

    def _tried(self, runs: list[tuple[_PatchRun, _PatchRun]], samples: int) -> Iterator[Tried]:
        weights = [*self._weights, np.ones((len(self.alpha.sizes), 1))]
        for patch, own_weights, both in zip(self._patches, weights, runs, strict=False):
            count = len(patch.members)
            truth, own = (self._reading.moments(run.values(samples), count) for run in both)
            errors = jax.tree.map(np.subtract, truth, own)
            shares = self._shares(patch, errors)
            errors = jax.tree.map(lambda leaf, by=shares: (leaf.T * by).T, errors)
            exact = jax.tree.map(lambda leaf: leaf[:, 0], truth)
            yield Tried(None if patch.together else patch.members, own_weights, exact, errors)

    def _shares(self, patch: clusters.Patch, errors: Moments) -> np.ndarray | float:
        """The share of a patch's errors that each spin of the system has, at each time."""
        if patch.together:
            return 1 / patch.together
        sizes = np.linalg.norm(errors.first.mean(1), axis=-1).mean(1) / (2 * max(self.alpha.sizes))
        reached = np.maximum.accumulate(sizes[self._order])[np.argsort(self._order)]
        if self._cover.whole is None:
            return np.clip((reached / _BEYOND_FIRST_ORDER) ** 2, 1 / patch.crowding, 1)
        # The large spin shows what lies beyond, but not what its discrete starts do before that.
        first_order = _BEYOND_FIRST_ORDER / np.maximum(reached, _BEYOND_FIRST_ORDER)
        return np.maximum(self._cover.uneven, first_order) / patch.crowding

    def _largest(self, errors: PyTree[np.ndarray]) -> Float[np.ndarray, " times"]:
        shares = (
            np.abs(own[self._order]) / np.where(span > 0, span, np.inf)
            for own, span in zip(*map(jax.tree.leaves, (errors, self.spans)), strict=True)
        )
        return np.max([each.reshape(len(each), -1).max(1, initial=0) for each in shares], 0)
