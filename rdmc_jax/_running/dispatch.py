"""Plans a problem and hands it to a driver: the eager one, or the scan if it is being traced.

A run for raw points is the same plan, with an integrand that keeps them.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._capture import inside_jit, is_traced, stacked, surely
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
    Ensemble,
    Integrand,
    Observer,
    Sampler,
    Sums,
    Tally,
)
from .._planning import (
    Full,
    Method,
    Planned,
    Problem,
    Request,
    adapt_plan,
    follow_plan,
    make_plan,
    misfits,
)
from .._results import Estimate, Flaw, Plan
from .checkpoint import plan_to_resume
from .diagnostics import causes_of_failure, in_words, many_mode_doubt, missed_tolerance
from .eager import EagerRun
from .evaluation import Call, Health
from .grouping import with_groups
from .options import RunOptions
from .requests import request_for
from .scanning import run_traced, scanned
from .statistics import Statistics, as_estimate, with_flaws

Paths = Float[Array, "times samples D"]
_COPIES = 3
# Under a plan, a drift beyond this and beyond 4 times the plan's tolerance shows it to be stale.
_STALE_DRIFT = 1e-3


def _planned(problem: Problem, method: Method, request: Request, call: Call) -> Planned:
    """Take the plan of a checkpoint, of an optimiser or of the user, or else make one."""
    given, stored = call.options.plan, plan_to_resume(call.options.found)
    if given is not None and (wrong := misfits(given, problem, method, request)):
        raise ValueError(
            f"plan was made for another kind of problem, which differs in: {'; '.join(wrong)}. "
            "Call this one eagerly with no plan, and pass on the `plan` of its result."
        )
    if stored is not None and not misfits(stored, problem, method, request):
        return follow_plan(stored, problem._replace(is_vouched_for=True), method, request)
    if call.plan is not None:
        return follow_plan(call.plan, problem, method, request)
    if given is not None:
        return adapt_plan(given, problem, method, request)
    return make_plan(problem, method, request)


def _is_eager(problem: Problem, options: RunOptions) -> bool:
    return not (is_traced(problem, options.key, options.plan) or inside_jit())


def run_problem(problem: Problem, method: Method, sampler: Sampler | None, call: Call) -> Estimate:
    """Plan the problem with the method, and run the plan with the driver that suits it."""
    if not (is_eager := _is_eager(problem, options := call.options)):
        options.require_traceable()
    problem, patches = with_groups(problem, method, call)
    checks_modes = is_eager and options.check and not problem.plain.alpha.space.spins
    request = request_for(problem, method, sampler, call, checks_modes)
    planned = _planned(problem, method, request, call)
    if is_eager:
        estimate = EagerRun(planned, method, request, options, patches).run()
    else:
        _warn_beforehand(planned, options.samples)
        guards = _guards(problem, call)
        statistics = run_traced(planned.routes, options, request.sampler.replicates, guards)
        flaws = planned.problem.flaws | planned.routes.flaws
        if planned.plan is options.plan and not (guards or planned.plan.reruns):
            flaws |= Flaw.STALE.unless(_needed_no_rerun(statistics, planned.plan))
        estimate = as_estimate(planned, request, with_flaws(statistics, flaws))
        estimate = dataclasses.replace(estimate, flaws=flaws)
    if not is_eager or call.is_planning:
        _warn_of_kinks(planned.problem)
    call.ran(estimate.plan or planned.plan, Health(estimate.energy_drift, estimate.failed))
    return estimate


def _guards(problem: Problem, call: Call) -> bool:
    """Whether a traced run needs a guard. An optimiser's plan has one, if its eager run did."""
    return not (problem.system.is_plain or call.plan is not None)


def _needed_no_rerun(statistics: Statistics, plan: Plan) -> Condition:
    allowed = jnp.maximum(4 * plan.steps.tolerance, _STALE_DRIFT)
    return (statistics.energy_drift <= allowed) & (statistics.failed == 0)


def _warn_beforehand(planned: Planned, samples: int) -> None:
    """Warn of what the number of samples and the dimension show, since a trace hides the values."""
    problem = planned.problem
    spared = planned.routes.control is not None or planned.plan.route in ("exact", "mixture")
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
    options = call.options
    samples, numbers = options.samples, len(problem.ts) * 2 * problem.alpha.dof
    advice = "Ask for fewer samples or times, or average as you go with rd.expectation."
    require_memory(_COPIES * problem.ts.dtype.itemsize * samples * numbers, advice)
    request = request_for(problem, Full(), sampler, call)
    plan, problem, routes, _ = _planned(problem, Full(), request, call)
    averaged = cast(Ensemble, routes.first.ensemble)
    sampler, dynamics = averaged.sampler.for_raw_points(), averaged.dynamics
    ensemble = dataclasses.replace(averaged, integrand=_Points(), sampler=sampler)

    def run(guarded: Condition) -> tuple[Sums, Coordinates]:
        own = ensemble.with_guard() if guarded else ensemble
        sums, y = scanned(own, options.key, samples, options.chunk_size)
        return sums, _in_order(y, samples)

    if not _is_eager(problem, options):
        (sums, y), valid = run(_guards(problem, call)), jnp.where(problem.flaws == 0, 1, jnp.nan)
        call.ran(plan, Health(sums.energy_drift, sums.failed))
        return valid * y.p, valid * y.q
    sums, y = run(guarded := dynamics.guarded or dynamics.all_hard)
    if not guarded and dynamics.is_hard(np.inf if sums.failed else float(sums.energy_drift)):
        sums, y = run(guarded := True)
    plan = dataclasses.replace(plan, reruns=bool(guarded))
    call.ran(plan, Health(sums.energy_drift, sums.failed))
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
