"""What a planner is told of a run, and the runner of its pilots."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from .._capture import inside_jit, is_traced
from .._core import AnyArray, platform_in_use
from .._kernel import Columns, Dynamics, Ensemble, Sampler, Sums
from .._planning import Method, Pilot, Problem, Request
from .chunks import ChunkRunner, pilot_lanes
from .evaluation import Call
from .mode_check import ModeCheck
from .scanning import scanned

_PILOT_WORDS = np.array([807538241, 291335854], np.uint32)


def pilot_key() -> PRNGKeyArray:
    """It is made from its words, which compiles nothing."""
    return jax.random.wrap_key_data(jax.device_put(_PILOT_WORDS), impl="threefry2x32")


class PilotRunner(Pilot):
    """Runs the few trajectories that a method wants to see before it plans.

    Its key is fixed, so that no choice depends on the points that are then averaged. If the run
    `is_on_cpu` it takes the run's chunks, so that an eager run reuses its program. While that
    compiles, it calls `meanwhile` with the dynamics, so that another core may compile what is to
    follow the run.
    """

    samples: int = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    is_on_cpu: bool = eqx.field(static=True)
    meanwhile: Callable[[Dynamics], object] | None = eqx.field(static=True)

    def __call__(self, ensemble: Ensemble, count: int) -> Sums:
        key = pilot_key()
        if is_traced(ensemble, key) or inside_jit():
            return scanned(ensemble, key, count, self.chunk_size)[0]
        size = self.chunk_size if self.is_on_cpu else pilot_lanes(ensemble, self.chunk_size)
        runner = ChunkRunner(ensemble, key, self.samples, size)
        if self.meanwhile and not (
            runner.kernel.walking.done() or ensemble.dynamics.flow.is_single
        ):
            self.meanwhile(ensemble.dynamics)
        return functools.reduce(Sums.joined, runner.run(0, count))

    def each(self, at: Callable[[AnyArray], Ensemble], rows: AnyArray, count: int) -> list[Sums]:
        if not (is_traced(at(rows[0])) or inside_jit()):
            return [self(at(row), count) for row in rows]
        stacked = lax.map(lambda row: self(at(row), count), jnp.asarray(rows))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(rows))]


def request_for(
    problem: Problem, method: Method, sampler: Sampler | None, call: Call, checks: bool = False
) -> Request:
    options = call.options

    def prepare_check(dynamics: Dynamics) -> ModeCheck:
        return ModeCheck(problem._replace(dynamics=dynamics), options)

    starts = problem.alpha if problem.alpha.sampled_dims else problem.plain.alpha
    return Request(
        sampler=call.sampler((sampler or method.usual_sampler(problem)).for_starts(starts)),
        sampler_is_open=sampler is None,
        samples=options.samples,
        target_stderr=options.target_stderr,
        run_pilot=PilotRunner(
            Columns.of(problem.quantity.outputs),
            options.samples,
            options.chunk_size,
            platform_in_use() == "cpu",
            prepare_check if checks else None,
        ),
        ode_tol=options.ode_tol,
        solver=options.solver,
        is_single=options.is_single,
    )
