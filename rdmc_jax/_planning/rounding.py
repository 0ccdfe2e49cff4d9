"""Runs a plan's trajectories in float32, and measures what their rounding does to the mean.

A pilot runs the same points in both precisions, at the step that was planned in float64. Chaos
parts the two runs, and then they show only a gross error. There the bound is what one rounding in
each step can add up to.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _checks as checks
from .._capture import on_host, without_gradient, xp
from .._core import Condition, Number, Table, activity
from .._kernel import DRIFT_IN_SINGLE, Ensemble, output_order
from .._results import Flaw, Flaws
from .method import Pilot
from .paired import gap_between, pilot_size
from .problem import Problem, resolves_packet
from .routes import Recipe, Route, Routes

_EPS = float(np.finfo(np.float32).eps)
# An error of this share of an observable's size is refused.
_GROSS = 0.01


class _Rounding(NamedTuple):
    bound: Table
    is_usable: Condition


def in_single(routes: Routes, problem: Problem) -> Routes:
    """Step the routes' trajectories in float32."""
    _require_single(problem)
    is_sharp = resolves_packet(_blur(problem), problem.quantity, 'precision="double"')
    each = [Route(route.applies, partial(_built_in_single, route)) for route in routes.each]
    return routes._replace(each=each, flaws=routes.flaws | Flaw.ROUNDING.unless(is_sharp))


def rounding_error_of(routes: Routes, problem: Problem, pilot: Pilot) -> tuple[Table, Flaws]:
    """Bound what float32 adds to the mean, and refuse a problem that it spoils."""
    _require_single(problem)
    with activity("running a pilot, to measure the rounding"):
        bound, is_usable = routes.taken(partial(_measured, pilot, problem))
    return bound, Flaw.SINGLE.unless(checks.ensure(is_usable, partial(_why_not, problem)))


def _require_single(problem: Problem) -> None:
    solver = problem.dynamics.flow.solver
    rule = 'be None with precision="single", since only the built-in solvers can step in float32'
    checks.require(solver.steps_in_single, "solver", rule, solver.name)


def _built_in_single(route: Route) -> Recipe:
    recipe = route.build()
    if (ensemble := recipe.ensemble) is None or not ensemble.starts.sampled_dims:
        return recipe
    return recipe._replace(
        ensemble=dataclasses.replace(ensemble, dynamics=ensemble.dynamics.in_single())
    )


def _measured(pilot: Pilot, problem: Problem, recipe: Recipe) -> _Rounding:
    if recipe.ensemble is None or not recipe.ensemble.starts.sampled_dims:
        return _Rounding(np.zeros((len(problem.ts), pilot.columns.width)), np.True_)
    probe: Ensemble = without_gradient(recipe.ensemble)
    probe = dataclasses.replace(probe, sampler=probe.sampler.for_probing())
    # Adaptive steps are in float64, and would mend what is to be measured.
    dynamics, size = probe.dynamics.without_adapting(), pilot_size(probe)
    double, single = (
        pilot(dataclasses.replace(probe, dynamics=each), size)
        for each in (dynamics, dynamics.in_single())
    )
    variance = xp.nan_to_num(probe.sampler.variance(double))
    least, most = gap_between(single, double, probe, pilot.columns, variance)
    mean, spread = xp.nan_to_num(xp.abs(double.mean())).max(0), xp.sqrt(size * variance).max(0)
    steps = xp.ceil(xp.abs(output_order(probe.ts).durations) / on_host(dynamics.flow.step)).sum()
    added_up = steps * _EPS * (mean + spread) + xp.sqrt(steps) * _blur(problem) * spread
    is_gross = least > _GROSS * pilot.columns.largest_in_each(mean + spread)
    is_lost = single.failed > 2 * double.failed
    is_lost |= single.energy_drift > xp.maximum(DRIFT_IN_SINGLE, 4 * double.energy_drift)
    all_adapt = on_host(probe.dynamics.all_hard)
    return _Rounding(
        xp.where(all_adapt, 0, xp.clip(added_up, least, most)),
        all_adapt | ~(is_lost | is_gross.any()),
    )


def _blur(problem: Problem) -> Number:
    """The rounding of p and q in float32, in the packet's widths."""
    return on_host(without_gradient(problem.dynamics.rounding)) * _EPS / np.finfo(np.float64).eps


def _why_not(problem: Problem) -> str:
    if (blur := float(_blur(problem))) > _GROSS:
        cause = (
            f"The rounding of p and q is {blur:.2g} of the packet's width. Use coordinates that "
            "are centred on the packet"
        )
    else:
        cause = (
            "Numbers beyond 1e-38 to 1e38 do that, as in SI units, and so does an H that is a "
            "small difference of large terms. Use units in which p, q and H are near 1"
        )
    return (
        'precision must be "double" for this problem, since float32 changes its trajectories too '
        f"much. {cause}."
    )
