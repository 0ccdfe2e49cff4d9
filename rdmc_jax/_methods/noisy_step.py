"""The step of an open system, whatever the method: the longest whose error in the mean will do.

A round runs a pilot at some step and at half of it, along the same Wiener paths. Each is run again
with the noise's sign reversed. That cancels what is linear in the noise, which differs between the
two steps on every trajectory, but has no effect on a mean.
"""

import dataclasses
from functools import partial
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, Int

from .._core import AnyArray, Condition, Table, activity, library_of
from .._dynamics import MOST_STEPS, landing_steps
from .._open import OpenDynamics
from .._sampling import BlockSampler, Ensemble, Sums
from .._tracing import is_traced, on_host
from .method import Method, Pilot, Request
from .plan import PlanChoice, Route
from .problem import Problem
from .step_pilot import SHARE_OF_STDERR, Aim, expected_error, held_still, measured_error, pilot_size

_MOST_ROUNDS, _MOST_SHRINKING = 8, 8.0
# What each step is cut into, and the noise's sign.
_RUNS = np.array([[1, 1], [1, -1], [2, 1], [2, -1]])

_Number = Float[AnyArray, ""]


class _Round(NamedTuple):
    number: Int[AnyArray, ""] | int
    step: _Number
    bound: Table  # On the step's error in the mean.
    next_step: _Number
    settled: Condition


def plan_with(method: Method, problem: Problem, request: Request) -> PlanChoice:
    """The method's own plan, at the step that any noise calls for."""
    if not problem.is_open:
        return method.plan(problem, request)
    sampler = request.sampler
    if isinstance(sampler, BlockSampler) or not sampler.is_random:
        raise ValueError(
            f"sampler must be rd.Sobol() or Random() with rd.lindblad, but got "
            f"{type(sampler).__name__}, whose weights suit only a function of the start."
        )
    choice = method.plan(problem, request._replace(sampler_is_open=False, step_is_open=False))
    if request.resumes:
        return choice
    plan = choice.routes[0].build()
    assert plan.ensemble is not None
    probe, aim = held_still(plan.ensemble), Aim.of(request, np.nan)
    with activity("running a pilot, to pick the step"):
        search = _traced_search if is_traced(probe, request.run_pilot) else _search
        last = search(request.run_pilot, probe, aim, request.ode_tol)
    plan = plan._replace(ensemble=_at(plan.ensemble, last.step))
    return choice._replace(routes=[Route(True, lambda: plan)], step_error=last.bound)


def _search(pilot: Pilot, probe: Ensemble, aim: Aim, ode_tol: float | None) -> _Round:
    xp: ModuleType = jnp if is_traced(probe, pilot, aim) else np
    step = xp.asarray(probe.dynamics.flow.step)
    unknown = xp.full((len(probe.ts), pilot.width), np.inf, step.dtype)
    last = _Round(0, step, unknown, step, xp.asarray(False))
    refined = partial(_refined, pilot, probe, aim, ode_tol)
    if xp is jnp:
        return lax.while_loop(lambda last: ~last.settled, refined, last)
    while not last.settled:
        with np.errstate(all="ignore"):
            last = refined(last)
    return last


_traced_search = jax.jit(_search)


def _refined(
    pilot: Pilot, probe: Ensemble, aim: Aim, ode_tol: float | None, last: _Round
) -> _Round:
    xp, size = library_of(last.bound), pilot_size(probe)
    order = probe.dynamics.flow.solver.convergence_order
    step = landing_steps(probe.ts, last.next_step)[0]

    def run(row: AnyArray) -> Sums:
        return pilot(_at(probe, step, row[0], row[1]), size)

    if xp is jnp:  # One map, so that the trajectories are compiled once.
        stacked = lax.map(run, jnp.asarray(_RUNS))
        runs = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(_RUNS))]
    else:
        runs = list(map(run, _RUNS))
    whole, halved = runs[0].joined(runs[1]), runs[2].joined(runs[3])
    variance = xp.nan_to_num(sum(map(probe.sampler.variance, runs[2:])) / 2)
    least, most = measured_error(probe, whole, halved, variance, order)
    # Chaos parts the two runs however short the step, but the mean stays smooth in it.
    bound = xp.clip(last.bound * (step / last.step) ** order, least, most)
    scale = (xp.nan_to_num(xp.abs(halved.mean())) + xp.sqrt(size * variance)).max(0)
    allowed = xp.finfo(step.dtype).eps ** 0.5 * scale
    if ode_tol is None:
        error = expected_error(probe, variance, aim._replace(variance=size * variance))
        allowed = allowed + SHARE_OF_STDERR * error
    else:
        allowed = xp.maximum(allowed, ode_tol * scale)
    unstable = whole.failed > 2 * halved.failed
    excess = xp.where(unstable, 4**order, xp.max(xp.where(bound > 0, bound / allowed, 0)))
    # In powers of the root of 2, so that a small change of the problem seldom changes the step.
    shrinking = 2 ** (xp.ceil(2 * xp.log2(xp.maximum(1.1 * excess, 1)) / order) / 2)
    next_step = step / xp.fmin(shrinking, _MOST_SHRINKING)
    too_many = xp.abs(on_host(probe.ts)).max() > MOST_STEPS / 2 * next_step
    return _Round(
        number=last.number + 1,
        step=step,
        bound=xp.where(unstable, np.inf, bound).astype(step.dtype),
        next_step=next_step.astype(step.dtype),
        settled=(excess <= 1)
        | too_many
        | ~on_host(probe.dynamics.converged)
        | (last.number + 1 >= _MOST_ROUNDS),
    )


def _at(
    ensemble: Ensemble, step: ArrayLike, parts: ArrayLike = 1, sign: ArrayLike = 1.0
) -> Ensemble:
    dynamics = cast(OpenDynamics, ensemble.dynamics).at_step(step, parts, sign)
    return dataclasses.replace(ensemble, dynamics=dynamics)
