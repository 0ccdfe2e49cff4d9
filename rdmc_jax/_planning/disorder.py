"""Poses a problem that has disorder, and says what must be the same in all its realisations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._capture import (
    Realisations,
    Rule,
    TracedFunction,
    as_template,
    capture,
    filled_by_lane,
    has_random_edges,
    has_random_jumps,
    is_traced,
    is_varied,
    on_host,
    on_host_if_short,
    thresholds,
    warn_if_differentiated,
    with_each_function,
    with_own_numbers,
    without_gradient,
    xp,
)
from .._core import AnyArray, Condition, Half, PhaseFunction, Scalar
from .._physics import (
    Disordered,
    DisorderedState,
    RangeCheck,
    State,
    System,
    SystemArgument,
    haste_of,
    horizon_of,
    indices_checked,
    through_disorder,
    typical_normals,
    usual_rate,
)
from .._results import Flaw
from .problem import Captured, Problem, captured_for, pose, prepared
from .quantity import Quantity

# A drive is scanned in so many realisations at once, or fewer if they hold over the second.
_MOST_SCANNED, _NUMBERS_SCANNED = 16, 2**20
_SAME_TIMES = "Let the strength of the pulse be random in its place."


class Physics(NamedTuple):
    """The arguments of `pose` that come from the user's functions. They may be templates."""

    captured: Captured
    alpha: State
    quantity: Quantity


def captured_physics(
    H: SystemArgument, alpha: State, quantity: Quantity, constants: tuple[PhaseFunction, ...] = ()
) -> Physics:
    """Capture the system, and with it any disorder of all three."""
    given = through_disorder(lambda *all_three: all_three)(H, alpha, quantity)
    if not isinstance(given, Disordered):
        return Physics(captured_for(alpha, H, constants), alpha, quantity)

    def realised(normals: AnyArray) -> Physics:
        H, alpha, quantity = given.at(normals)
        # The constants would only start the search for a frame.
        return Physics(Captured(captured_for(alpha, H).system, ()), alpha, quantity)

    with indices_checked(given.normals):  # Known numbers meet the checks that a trace would pass.
        realised(typical_normals(given.normals)[0])
    rule, (captured, alpha, quantity) = as_template(realised, given.normals)
    system = dataclasses.replace(captured.system, accrual=quantity.accrual)
    _require_shared(system, alpha, quantity)
    if is_traced(rule):
        warn_if_differentiated(
            thresholds(rule.function, *[jnp.asarray(typical_normals(rule.dims)[0])] * 2),
            "build compares a random number with one that is being differentiated. If the result "
            "jumps there, the gradient leaves out the jump's share. For the odds of a choice, use "
            "finite differences with many samples.",
        )
    return Physics(Captured(system, ()), DisorderedState.of(rule, alpha), quantity)


def _require_shared(system: System, alpha: State, quantity: Quantity) -> None:
    """The trajectories of a chunk share a clock."""
    if not quantity.suits_disorder:
        raise ValueError(
            f"rd.{quantity.name} cannot take a disordered H. Means, correlations and transport "
            "coefficients can, and rd.accumulated gives the phase along each path."
        )
    if is_varied(alpha.hbar):
        raise ValueError("hbar must be the same in all realisations of the disorder.")
    if system.stages and is_varied(system.stages.durations):
        raise ValueError(f"The durations in a sequence must not be disordered. {_SAME_TIMES}")
    if any(map(has_random_jumps, system.stepped.values())):
        raise ValueError(f"The times at which a drive jumps must not be disordered. {_SAME_TIMES}")


def pose_any(
    captured: Captured, alpha: State, quantity: Quantity, *rest: Any, **how: Any
) -> Problem:
    """Do as `pose` does. With disorder, its checks and its scan are those of a few realisations."""
    if not isinstance(alpha, DisorderedState):
        return pose(captured, alpha, quantity, *rest, **how)
    system, own = alpha.typical_of(_for_the_scan(captured.system, quantity, alpha))
    typical = pose(Captured(system, ()), alpha.typical, own, *rest, **how)
    schedule, disorder = typical.system.schedule, alpha

    def realised(normals: Array) -> Problem:
        parts = captured.system, disorder.template, quantity
        system, alpha, own = prepared(*disorder.realisation_of(parts, normals), typical.clock)
        system = system.scheduled(own.stops(typical.ts), None, alpha, schedule)
        return typical.with_physics(*own.suited_to(system), alpha)

    flaws = typical.flaws | Flaw.DRIVE.unless(_has_fixed_edges(captured.system, typical.system))
    problem = _with_templates(typical._replace(flaws=flaws), realised, alpha.rule.dims)
    has_haste = not alpha.space.modes and is_varied(problem.system.H)
    return _with_haste(problem) if has_haste else problem


def _with_haste(problem: Problem) -> Problem:
    """Spins keep their lengths, so their couplings tell beforehand how fast they can move."""
    alpha, system = cast(DisorderedState, problem.alpha), problem.system
    peak = system.schedule and on_host(system.schedule.peaks)[0]
    rule, H, x, t = without_gradient((alpha.rule, system.H, alpha.centroid, peak))
    # However weak the couplings are, a run takes some steps.
    usual = xp.maximum(usual_rate(rule, H, x, t), 4 / horizon_of(without_gradient(problem.stops)))

    def realised(normals: Array) -> Problem:
        own = problem.realisation(normals)
        haste = haste_of(lax.stop_gradient(own.system.H).at(t), x, usual)
        return own._replace(system=dataclasses.replace(own.system, haste=haste))

    return _with_templates(problem, realised, alpha.rule.dims)


def in_each_realisation(change: Callable[[Problem], Problem], problem: Problem) -> Problem:
    """Convert a problem. With disorder, each trajectory converts its own realisation."""
    if problem.disorder is None:
        return change(problem)
    return _with_templates(problem, lambda x: change(problem.realisation(x)), problem.disorder.dims)


def some_realisations(problem: Problem, count: int) -> list[Problem]:
    """So many fixed realisations, or the problem itself if it has no disorder."""
    if problem.disorder is None:
        return [problem]
    return [*map(problem.realisation, typical_normals(problem.disorder.dims, count))]


def _with_templates(problem: Problem, realised: Callable[[Array], Problem], dims: int) -> Problem:
    def physics(normals: Array) -> tuple[Quantity, System, State]:
        own = realised(normals)
        return own.quantity, own.system, own.alpha

    rule, (quantity, system, alpha) = as_template(physics, dims)
    alpha = DisorderedState.of(rule, alpha)

    def is_check(node: object) -> bool:
        return isinstance(node, RangeCheck)

    def with_typical_check(node: Any) -> Any:
        return alpha.typical_of(node) if is_check(node) else node

    system = jax.tree.map(with_typical_check, system, is_leaf=is_check)
    return problem.with_physics(quantity, system, alpha)


def _for_the_scan(
    system: System, quantity: Quantity, alpha: DisorderedState
) -> tuple[System, Quantity]:
    """Take each drive's mean over a few realisations, since it may be slow or off in any one."""

    def mean(function: TracedFunction) -> TracedFunction:
        if not (function.is_timed and is_varied(function)):
            return function
        count = np.clip(_NUMBERS_SCANNED // alpha.rule.size, 1, _MOST_SCANNED)
        some = _for_lanes(alpha.rule, typical_normals(alpha.rule.dims, count).T)

        def whole(p: Half, q: Half, t: Scalar) -> PyTree[Array]:
            written = filled_by_lane(function.as_written, some)
            each = with_own_numbers(lambda own: own.at(t)(p, q), written, [], 0)()
            return jax.tree.map(lambda leaf: jnp.mean(leaf, 0), each)

        captured = capture("H", whole, function.dof, may_be_timed=True)
        return dataclasses.replace(captured, spins=function.spins)

    H, jumps = with_each_function(mean, (system.H, system.jumps))
    quantity = with_each_function(mean, quantity) if quantity.accrual else quantity
    return dataclasses.replace(system, H=H, jumps=jumps), quantity


@on_host_if_short
def _for_lanes(rule: Rule, normals: AnyArray) -> Realisations:
    return rule.for_lanes(jnp.asarray(normals))


def _has_fixed_edges(template: System, typical: System) -> Condition:
    """Steps that are shortened at a narrow pulse would leap it wherever else it came."""
    schedule = typical.schedule
    if schedule is None or not any(map(has_random_edges, template.stepped.values())):
        return True
    is_sharp = schedule.mesh is not None and xp.any(on_host(schedule.mesh.centres) < np.inf)
    return checks.ensure(
        ~xp.logical_or(is_sharp, schedule.had_hidden),
        lambda: f"The time and the width of a narrow pulse must not be disordered. {_SAME_TIMES}",
    )
