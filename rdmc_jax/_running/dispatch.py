"""Plans a problem and hands it to a driver: the eager one, or the scan if it is being traced.

A run for raw points is the same plan, with an integrand that keeps them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._capture import is_traced, on_cpu_if, stacked, surely, without_gradient
from .._core import (
    AccuracyWarning,
    AnyArray,
    Batch,
    Condition,
    Coordinates,
    LaneFlags,
    require_memory,
    warn,
)
from .._kernel import (
    FEW_FAILED,
    KINK,
    Chunk,
    Columns,
    Ensemble,
    Integrand,
    Observer,
    Sampler,
    Sums,
    Tally,
)
from .._planning import Full, Method, Pilot, PlanChoice, Problem, Request, in_single, plan_with
from .._results import Estimate
from .chunks import ChunkRunner
from .diagnostics import causes_of_failure, in_words, many_mode_doubt, missed_tolerance
from .eager import EagerRun
from .options import RunOptions
from .replay import Call, Health
from .scanning import run_traced, scanned
from .statistics import Labels, as_estimate

_PILOT = 0x9170
Paths = Float[Array, "times samples D"]
_COPIES = 3
# Up to this D, the CPU finds a frame and runs the pilots of a mean sooner than a GPU does.
_MOST_DOF_ON_CPU = 16


class PilotRunner(Pilot):
    """Runs the few trajectories that a method wants to see before it plans.

    Its key is fixed, so that no choice depends on the points that are then averaged. It
    takes the run's kind of key and the run's chunks, so that an eager run reuses its program.
    """

    key_kind: str = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    def __call__(self, ensemble: Ensemble, count: int) -> Sums:
        key = jax.random.fold_in(jax.random.key(0, impl=self.key_kind), _PILOT)
        if is_traced(ensemble, key):
            return scanned(lax.stop_gradient(ensemble), key, count, self.chunk_size)[0]
        runner = ChunkRunner(ensemble, key, self.samples, self.chunk_size)
        return functools.reduce(Sums.joined, runner.run(0, count))

    def each(self, at: Callable[[AnyArray], Ensemble], rows: np.ndarray, count: int) -> list[Sums]:
        if not is_traced(at(rows[0])):
            return [self(at(row), count) for row in rows]
        stacked = lax.map(lambda row: self(at(row), count), jnp.asarray(rows))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(rows))]


def request_for(
    problem: Problem, method: Method, sampler: Sampler | None, options: RunOptions
) -> Request:
    is_eager = not is_traced(problem, options.key)
    return Request(
        sampler=(sampler or method.usual_sampler(problem)).for_starts(problem.alpha),
        sampler_is_open=sampler is None,
        step_is_open=options.step_is_open,
        samples=options.samples,
        target_stderr=options.target_stderr,
        run_pilot=PilotRunner(
            Columns.of(problem.quantity.outputs),
            is_eager or not is_traced(without_gradient(problem)),
            str(jax.random.key_impl(options.key)),
            options.samples,
            options.chunk_size,
        ),
        earlier=None if options.found is None else options.found.choice,
        ode_tol=options.ode_tol,
        resumes=options.found is not None,
        is_eager=is_eager,
    )


def run_problem(
    problem: Problem, method: Method, sampler: Sampler | None, options: RunOptions, call: Call
) -> Estimate:
    """Plan the problem with the method, and run the plan with the driver that suits it."""
    problem = call.to_run(problem)
    columns = Columns.of(problem.quantity.outputs)
    request = call.settled(request_for(problem, method, sampler, options))
    is_small = request.is_eager and problem.alpha.dof <= _MOST_DOF_ON_CPU
    with on_cpu_if(is_small):
        choice = plan_with(method, problem, request)
        choice = in_single(choice, problem, request) if options.is_single else choice
    left_open = sampler is None and choice.chosen is not None
    step_error = None if choice.step_error is None else columns.errors(choice.step_error**2)
    labels = Labels(method, request.sampler, left_open, choice.chosen, step_error)
    dynamics = problem.dynamics
    if request.is_eager:
        with on_cpu_if(is_small):
            eager = EagerRun(problem, choice.routes[0].build(), labels, options)
        estimate = eager.run(choice.control if options.check_bias else None)
        dynamics = eager.ensemble.dynamics if eager.plan.ensemble else dynamics
    else:
        _warn_beforehand(problem, choice, options.samples)
        replicates, guards = request.sampler.replicates, _guards(problem, call)
        statistics = run_traced(choice, problem.valid, options, replicates, guards)
        estimate = as_estimate(problem, labels, statistics)
    if not request.is_eager or call.is_planning:
        _warn_of_kinks(problem)
    call.ran(dynamics, choice.chosen, Health(estimate.energy_drift, estimate.failed))
    return estimate


def _guards(problem: Problem, call: Call) -> bool:
    """Whether a traced run needs a guard. A kept plan has one already, if its eager run did."""
    return not (problem.system.is_plain or call.is_replay)


def _warn_beforehand(problem: Problem, choice: PlanChoice, samples: int) -> None:
    """Warn of what the number of samples and the dimension show, since a trace hides the values."""
    chosen = choice.chosen
    spared = choice.control is not None or (chosen is not None and (chosen.exact or chosen.mixture))
    if (
        problem.quantity.is_overlap
        and not spared
        and (doubt := many_mode_doubt(problem, 2 * problem.alpha.dof, samples))
    ):
        warn(doubt, AccuracyWarning)


def _warn_of_kinks(problem: Problem) -> None:
    if surely(problem.dynamics.kinked) and not problem.score:
        warn(
            f"Path derivatives are NaN, since {KINK}. For the packet's, pass gradient='score'.",
            AccuracyWarning,
        )


class _Points(Integrand):
    """An integrand that sums nothing, and keeps each trajectory's point at each time."""

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Coordinates:
            return jax.tree.map(lambda half: jnp.where(alive, half, jnp.nan), stacked(batch.y))

        return observe

    def collected(self, seen: Coordinates, places: AnyArray) -> tuple[Tally, Coordinates]:
        return Tally(*jnp.zeros((3, 0))), jax.tree.map(lambda half: half[places], seen)


def run_for_points(problem: Problem, sampler: Sampler | None, call: Call) -> tuple[Paths, Paths]:
    """Return the trajectories that `Full` would average."""
    problem, options = call.to_run(problem), call.options
    samples, numbers = options.samples, len(problem.ts) * 2 * problem.alpha.dof
    advice = "Ask for fewer samples or times, or average as you go with rd.expectation."
    require_memory(_COPIES * problem.ts.dtype.itemsize * samples * numbers, advice)
    request = call.settled(request_for(problem, Full(), sampler, options))
    planned = plan_with(Full(), problem, request)
    averaged = cast(Ensemble, planned.routes[0].build().ensemble)
    sampler, dynamics = averaged.sampler.for_raw_points(), averaged.dynamics
    ensemble = dataclasses.replace(averaged, integrand=_Points(), sampler=sampler)

    def run(guarded: Condition) -> tuple[Sums, Coordinates]:
        own = ensemble.with_guard() if guarded else ensemble
        sums, y = scanned(own, options.key, samples, options.chunk_size)
        return sums, _in_order(y, samples)

    if not request.is_eager:
        (sums, y), valid = run(_guards(problem, call)), jnp.where(problem.valid, 1, jnp.nan)
        call.ran(dynamics, None, Health(sums.energy_drift, sums.failed))
        return valid * y.p, valid * y.q
    sums, y = run(guarded := dynamics.guarded or dynamics.all_hard)
    if not guarded and dynamics.is_hard(np.inf if sums.failed else float(sums.energy_drift)):
        sums, y = run(guarded := True)
    call.ran(
        dynamics.with_guard() if guarded else dynamics, None, Health(sums.energy_drift, sums.failed)
    )
    if failed := int(sums.failed):
        lost = np.flatnonzero(np.isnan(y.p).any((0, 2)))[:FEW_FAILED]
        causes = causes_of_failure(ensemble, options.key, samples, lost)
        warn(
            f"{failed:,} of {samples:,} trajectories failed, and from then on they are NaN. "
            + in_words(causes),
            AccuracyWarning,
        )
    elif sums.energy_drift > (tolerance := float(dynamics.tolerance)):
        warn(missed_tolerance(float(sums.energy_drift), tolerance), AccuracyWarning)
    return call.marked((y.p, y.q))


@jax.jit(static_argnames="samples")
def _in_order(y: Coordinates, samples: int) -> Coordinates:
    def joined(half: Float[Array, "chunks times D lanes"]) -> Paths:
        return half.transpose(1, 0, 3, 2).reshape(half.shape[1], -1, half.shape[2])[:, :samples]

    return jax.tree.map(joined, y)
