"""Runs the exact mean of an open system's orders up to 2, and finds the step for it.

It holds nearly all of the step's error, and has no noise. So it takes shorter steps than the
samples do, and is extrapolated from two of them.
"""

import itertools
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._capture import on_device, on_host, without_gradient, xp
from .._core import AnyArray, Number, Table, activity
from .._kernel import NUDGE, Centre, Ensemble, Integrand, SecondOrder, sigma_points
from .._physics import Subspace, written_out
from .._results import Subtraction
from .mean_error import FEWEST_PLANNED, allowed_error, excess_of
from .method import Request
from .problem import Problem

# A step costs as much as this many more lanes. At the second size, its matrices double that cost.
_OVERHEAD, _DIMS_TO_DOUBLE = 256, 1024


class LowOrders(NamedTuple):
    """The mean to second order.

    Attributes:
        size: the sum of the sizes of its terms, and of the linear one's spread.
        growth: of the coordinate whose spread has grown the most.
    """

    mean: Table
    size: Table
    growth: Float[AnyArray, "times 1"]


class Converged(NamedTuple):
    """The outcome of the search.

    Attributes:
        bound: on the step's error in the mean.
        first_error: that of the first step alone, which plain samples would have there.
    """

    subtraction: Subtraction
    orders: LowOrders
    bound: Table
    first_error: Table


def is_linear(problem: Problem) -> bool:
    """Whether the orders up to 2 are the whole mean."""
    return problem.system.has_linear_motion and problem.quantity.degree <= 3


def cost_in_trajectories(problem: Problem) -> float:
    """That of one run at the same step."""
    lanes = sigma_points(problem.dynamics.flow)
    return (lanes + _OVERHEAD) * (1 + 2 * problem.alpha.dof / _DIMS_TO_DOUBLE)


def _runs(
    problem: Problem, request: Request, weights: Table, step: Number, halvings: list[Number]
) -> list[LowOrders]:
    alpha, ts, wanted = problem.packet, on_host(problem.ts), weights.any(1)
    # It goes no further than it must, since it may overflow there.
    ts = xp.where(wanted, ts, xp.max(xp.where(wanted, without_gradient(ts), 0)))
    centre = Subspace(alpha.centroid, on_device(np.zeros((2 * alpha.dof, 0))))
    inner, factor = cast(Integrand, problem.quantity.to_expand()), written_out(alpha.factor_map)

    def at(row: AnyArray) -> Ensemble:
        # Successive runs differ in their nudge, so that its error shows with the step's.
        nudge = (1.0 if is_linear(problem) else NUDGE) / (1 + row % 2)
        integrand = SecondOrder(inner, factor, xp.asarray(nudge, ts.dtype))
        return Ensemble(problem.dynamics.at_step(step, 2**row), ts, centre, integrand, Centre())

    width, runs = request.run_pilot.columns.width, request.run_pilot.each(at, xp.stack(halvings), 1)
    return [LowOrders(*xp.split(run.mean(), [width, 2 * width], 1)) for run in runs]


def _extrapolated(coarse: LowOrders, fine: LowOrders) -> LowOrders:
    return fine._replace(mean=(4 * fine.mean - coarse.mean) / 3)


def low_orders(
    problem: Problem, request: Request, planned: Subtraction, weights: Table
) -> LowOrders:
    """Work the mean out at a plan's steps, for the outputs that have a weight."""
    halvings = [on_host(planned.halvings) - 1, on_host(planned.halvings)]
    with activity("integrating the linear motion"):
        return _extrapolated(*_runs(problem, request, weights, planned.step, halvings))


def converged(
    problem: Problem, request: Request, weights: Table, stderr: Table, plain_stderr: Table | None
) -> Converged:
    """Halve the step until its error hides under `stderr`, or until that would outlast the run.

    An output loses its weight if the error is then still more than plain samples would allow.
    """
    step, samples = on_host(problem.dynamics.flow.step), max(request.samples, FEWEST_PLANNED)

    def run(halvings: int) -> LowOrders:
        with activity("integrating the linear motion"):
            return _runs(problem, request, weights, step, [np.asarray(halvings)])[0]

    first = coarse = last = run(0)
    for halvings in itertools.count(1):
        best = _extrapolated(coarse, coarse := run(halvings))
        bound, last = np.abs(best.mean - last.mean) / 3, best
        counts = (weights > 0) & np.isfinite(bound)
        scale = np.max(best.size, 0, where=counts, initial=0)
        scale = request.run_pilot.columns.largest_in_each(scale) if plain_stderr is None else scale
        allowed = allowed_error(stderr, scale, request.ode_tol and request.ode_tol / 2)
        if excess_of(np.where(counts, bound, 0), allowed, request.ode_tol) <= 1:
            break
        if cost_in_trajectories(problem) * 2**halvings > samples:
            plain_stderr = scale / samples**0.5 if plain_stderr is None else plain_stderr
            counts &= bound <= allowed_error(plain_stderr, scale, request.ode_tol)
            break
    order, growth = np.argsort(ts := np.asarray(problem.ts)), best.growth[counts.any(1)]
    negligible = 4 * allowed_error(0 * scale, scale, None)
    kept = ts[order], (weights * counts)[order], step, np.asarray(halvings), growth.max(initial=0)
    errors = (np.where(counts, each, 0) for each in (bound, np.abs(first.mean - best.mean)))
    return Converged(Subtraction(*kept, negligible), best, *errors)
