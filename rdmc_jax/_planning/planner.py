"""Makes a plan for a problem, or puts a problem under a plan that has been made.

Making one is ordinary Python wherever the numbers are known, as they are under `grad` too. Where
jit or vmap hides them, the same searches for the step are traced, and nothing else is tried.
"""

import dataclasses
import json
from typing import NamedTuple

import jax
import numpy as np

from .._capture import (
    as_if_eager,
    is_traced,
    known,
    on_cpu_if,
    surely,
    without_gradient,
    xp,
)
from .._core import Description, Table
from .._kernel import BlockSampler, Dynamics, Flow, Sampler, SolverFamily, Turning
from .._physics import Gaussian
from .._results import Flaw, Plan
from .mean_error import FEWEST_PLANNED, with_step_for_mean
from .method import Method, Request
from .pilots import pilots_for, report_range
from .problem import MOST_DOF_ON_CPU, Problem
from .rounding import in_single, rounding_error_of
from .routes import Routes
from .solver_choice import has_strong_decay, under_strong_decay
from .staleness import refitted, tried
from .steps import packet_dynamics, solver_for
from .subtraction import can_subtract

# Up to this D, the CPU finds a frame and runs the pilots of a mean sooner than a GPU does.
_FEW_DOF_ON_CPU = 16


class Planned(NamedTuple):
    """A plan, with the problem under it and what is to be run.

    Attributes:
        step_error: a bound on what the step adds to the mean, if a pilot has just measured it.
    """

    plan: Plan
    problem: Problem
    routes: Routes
    step_error: Table | None = None


def purpose_of(problem: Problem, method: Method, request: Request) -> Description:
    """Describe the kind of problem and its keywords, which a plan serves whatever the numbers."""
    problem = problem.plain
    system, alpha, options = problem.system, problem.alpha, method.describe()
    is_exact = system.is_linear and not problem.disorder and problem.quantity.exact_if_linear
    sampler = None if request.sampler_is_open else request.sampler.describe(0)
    return {
        "estimator": problem.quantity.name,
        "dimensions": alpha.space.dims,
        "spins": len(alpha.space.spins),
        "state": "Gaussian" if isinstance(alpha, Gaussian) else type(alpha).__name__,
        "disorder": problem.disorder.dims if problem.disorder else 0,
        "jumps": system.is_open,
        "drive": system.is_timed,
        "sequence": system.stages is not None,
        "closed form": bool(is_exact and not alpha.is_matrix_free),
        # A frame that is given only fixes the partition, which the plan holds.
        "method": options | {"frame": "numeric"} if type(options.get("frame")) is list else options,
        "constants": len(problem.constants) - 1,
        "sampler": sampler and {name: each for name, each in sampler.items() if name != "samples"},
        "solver": request.solver and type(request.solver).__name__,
        "ode_tol": request.ode_tol,
        "precision": "single" if request.is_single else "double",
    }


def misfits(plan: Plan, problem: Problem, method: Method, request: Request) -> list[str]:
    """Name the ways in which a plan was made for another kind of problem."""
    ours = purpose_of(problem, method, request) | {"solved exactly": problem.is_solved}
    theirs = {"disorder": 0} | plan.made_for | {"solved exactly": plan.is_solved}
    return [
        f"{name} ({_shown(theirs[name])} in the plan, but {_shown(own)} here)"
        for name, own in ours.items()
        if own != theirs[name]
    ]


def _shown(value: object) -> str:
    if isinstance(value, dict):
        options = ", ".join(f"{key}={each!r}" for key, each in value.items() if key != "name")
        return f"{value['name']}({options})"
    return (
        ("yes" if value else "no")
        if isinstance(value, bool)
        else str(value).replace("None", "none")
    )


def make_plan(problem: Problem, method: Method, request: Request) -> Planned:
    """Decide all that is left open, by pilots."""
    if is_traced(still := without_gradient(problem)):
        return _made(problem, method, request)
    with as_if_eager():
        made = _made(still, method, request)
    if not is_traced(problem):
        return made
    under = _under(made.plan, problem, method, request, made.plan.turning)
    return under._replace(step_error=made.step_error)


def _made(problem: Problem, method: Method, request: Request) -> Planned:
    system, quantity, dof = problem.system, problem.quantity, problem.alpha.dof
    if system.is_open:
        _require_suits_noise(request.sampler)
    pilot_state, stops = quantity.pilot_state(problem.alpha), problem.stops
    solver = solver_for(system, request.solver, request.ode_tol)
    with on_cpu_if(dof <= MOST_DOF_ON_CPU, problem):
        pilots = pilots_for(Flow(system, np.ones(()), solver), pilot_state, stops)  # type: ignore[arg-type]
        request = request._replace(pilots=pilots if pilot_state is problem.alpha else None)
        dynamics = packet_dynamics(
            system, pilot_state, stops, request.ode_tol, request.solver, pilots
        )
        dynamics, turning = quantity.refined(dynamics, problem.alpha, stops)
        plan = Plan(
            purpose=json.dumps(purpose_of(problem, method, request)),
            solver=solver.name,
            steps=dynamics.steps,
            order=_order_of(dynamics.flow),
            schedule=without_gradient(system.schedule),
            turning=turning,
            sampler=type(request.sampler).__name__,
            reruns=dynamics.guarded or surely(dynamics.kinked) or surely(dynamics.all_hard),
            groups=problem.grouped.groups if problem.grouped else None,
            is_solved=problem.is_solved,
            patch_errors=problem.patch_errors,
            strong_decay=has_strong_decay(dynamics),
        )
        if plan.strong_decay:
            dynamics = dynamics.with_solver(under_strong_decay())
        problem = problem.with_dynamics(dynamics, turning)
    with on_cpu_if(dof <= _FEW_DOF_ON_CPU, problem):
        decided, step_error = with_step_for_mean(method, problem, plan, request)
        plan, problem, routes = decided.plan, decided.problem, decided.routes
        if request.is_single:
            bound, flaws = rounding_error_of(routes := routes.built(), problem, request.run_pilot)
            step_error = bound if step_error is None else step_error + bound
            routes = in_single(routes._replace(flaws=routes.flaws | flaws), problem)
    flow = problem.dynamics.flow
    plan = dataclasses.replace(plan, steps=problem.dynamics.steps, order=_order_of(flow))
    if not is_traced(problem):
        with on_cpu_if(dof <= MOST_DOF_ON_CPU):
            trial = tried(dataclasses.replace(flow, solver=solver), plan.order, pilots)
        plan = jax.device_get(dataclasses.replace(plan, baseline=trial.baseline))
    return Planned(plan, problem, routes, step_error)


def _order_of(flow: Flow) -> np.ndarray:
    if flow.member is None or not isinstance(flow.solver, SolverFamily):
        return np.asarray(flow.solver.convergence_order)
    return xp.take(np.array([each.order for each in flow.solver.members]), flow.member)


def _require_suits_noise(sampler: Sampler) -> None:
    if isinstance(sampler, BlockSampler) or not sampler.is_random:
        raise ValueError(
            f"sampler must be rd.Sobol() or Random() with rd.lindblad, but got "
            f"{type(sampler).__name__}, whose weights suit only a function of the start."
        )


def _can_follow(plan: Plan, problem: Problem, request: Request) -> bool:
    """A trace can hide what a splitting needs to know, and the plan's step is then of no use."""
    solver = solver_for(problem.system, request.solver, request.ode_tol)
    return solver.name == plan.solver and can_subtract(plan, problem)


def follow_plan(plan: Plan, problem: Problem, method: Method, request: Request) -> Planned:
    """Put a problem under a plan that was made for the same numbers, or is renewed by its owner."""
    if not _can_follow(plan, problem, request):
        return make_plan(problem, method, request)
    return _under(plan, problem, method, request, plan.turning)


def adapt_plan(plan: Plan, problem: Problem, method: Method, request: Request) -> Planned:
    """Put a problem under a plan that was made for other numbers, and check that it suits them."""
    if not _can_follow(plan, problem, request):
        return make_plan(problem, method, request)
    system, quantity, stops = problem.system, problem.quantity, problem.stops
    solver = solver_for(system, request.solver, request.ode_tol)
    share = min(plan.samples / max(request.samples, FEWEST_PLANNED), 1) if plan.samples else 1
    rate = 0.5 if system.is_open else request.sampler.best_rate(problem.alpha.sampled_dims)
    steps, is_stale, observed = refitted(
        plan, system, solver, quantity.pilot_state(problem.alpha), stops, share ** min(rate, 1)
    )
    if surely(is_stale) or surely(steps.step < (1 - 1e-9) * plan.step):
        return make_plan(problem, method, request)
    if known(is_stale) is not None:
        report_range(system, observed, problem.alpha)
    dynamics = Dynamics.of(system, solver, steps, plan.reruns)
    dynamics, turning = quantity.refined(dynamics, problem.alpha, stops)
    under = dataclasses.replace(plan, steps=dynamics.steps)
    if (own := plan.subtraction) is not None:
        shorter = own._replace(step=own.step * steps.step / plan.step)
        under = dataclasses.replace(under, subtraction=shorter)
    found = _under(under, problem, method, request, turning)
    if surely(found.routes.flaws & Flaw.STALE.value):
        return make_plan(problem, method, request)
    flaws = found.routes.flaws | Flaw.STALE.unless(xp.logical_not(is_stale))
    return found._replace(plan=plan, routes=found.routes._replace(flaws=flaws))


def _under(
    plan: Plan, problem: Problem, method: Method, request: Request, turning: Turning | None
) -> Planned:
    system = problem.system
    solver = solver_for(system, request.solver, request.ode_tol)
    solver = under_strong_decay() if plan.strong_decay else solver
    problem = problem.with_dynamics(Dynamics.of(system, solver, plan.steps, plan.reruns), turning)
    routes = method.routes(problem, plan, request)
    return Planned(plan, problem, in_single(routes, problem) if request.is_single else routes)
