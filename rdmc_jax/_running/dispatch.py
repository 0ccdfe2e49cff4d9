"""Hands a problem to one of the two drivers: the eager one, or the scan if it is being traced."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import AccuracyWarning, AnyArray, warn
from .._dynamics import KINK
from .._methods import Method, Pilot, PlanChoice, Problem, Request, plan_with
from .._results import Estimate
from .._sampling import Columns, Ensemble, Sampler, Sums
from .._tracing import is_traced, surely, without_gradient
from .chunks import ChunkRunner
from .diagnostics import many_mode_doubt
from .eager import EagerRun
from .options import RunOptions
from .scanning import run_traced, scanned
from .statistics import Labels, as_estimate

_PILOT = 0x9170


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
        sampler=sampler or method.usual_sampler(problem.quantity),
        sampler_is_open=sampler is None,
        step_is_open=options.step_is_open,
        samples=options.samples,
        target_stderr=options.target_stderr,
        run_pilot=PilotRunner(
            Columns.of(problem.quantity.outputs).width,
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
    problem: Problem, method: Method, sampler: Sampler | None, options: RunOptions
) -> Estimate:
    columns = Columns.of(problem.quantity.outputs)
    request = request_for(problem, method, sampler, options)
    choice = plan_with(method, problem, request)
    left_open = sampler is None and choice.chosen is not None
    step_error = None if choice.step_error is None else columns.errors(choice.step_error**2)
    labels = Labels(method, request.sampler, left_open, choice.chosen, step_error)
    if not request.is_eager:
        _warn_beforehand(problem, choice, options.samples)
        statistics = run_traced(choice, problem.valid, options, request.sampler.replicates)
        return as_estimate(problem, labels, statistics)
    eager = EagerRun(problem, choice.routes[0].build(), labels, options)
    return eager.run(choice.control if options.check_bias else None)


def _warn_beforehand(problem: Problem, choice: PlanChoice, samples: int) -> None:
    """No values are known under a trace, but their number and dimension may be enough to tell."""
    chosen = choice.chosen
    spared = choice.control is not None or (chosen is not None and (chosen.exact or chosen.mixture))
    if (
        problem.quantity.is_overlap
        and not spared
        and (doubt := many_mode_doubt(problem, 2 * problem.alpha.dof, samples))
    ):
        warn(doubt, AccuracyWarning)
    if surely(problem.dynamics.kinked) and not problem.score:
        warn(
            f"Path derivatives are NaN, since {KINK}. For the packet's, pass gradient='score'.",
            AccuracyWarning,
        )
