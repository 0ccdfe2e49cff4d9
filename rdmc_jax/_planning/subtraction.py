"""The reduction for open systems: whether it pays, with which weights, and what it then runs.

Each sample loses its orders up to 2 in the start and the noise, and their exact mean is added. Any
weights that the samples had no say in leave the mean unbiased.
"""

import dataclasses
from typing import cast

import numpy as np

from .._capture import has_branch_points, is_rough, on_host, without_gradient, xp
from .._core import NotEnoughMemoryError, Number, Table, is_double
from .._kernel import (
    NUDGE,
    Ensemble,
    Quartets,
    Remainder,
    Subtracted,
    sigma_points,
)
from .._physics import Gaussian, Subspace
from .._results import Flaw, Plan, Subtraction
from .drift import landing_steps
from .low_orders import Converged, converged, cost_in_trajectories, is_linear, low_orders
from .mean_error import FEWEST_PLANNED, ErrorTarget, allowed_error, excess_of, rounded_up
from .method import Decided, Integrated, Request
from .problem import Problem
from .quartet_pilot import QuartetPilot
from .routes import ClosedForm, Recipe, Routes

_GAIN_TO_WIN = 2.0
# The sigma points hold no more numbers than this. A gradient keeps some 60 copies of them.
_MOST_NUMBERS = 2**22
# A plan holds a weight for each output, and its pilot a dozen copies of their sums.
_MOST_OUTPUTS = 2**20
# A second difference magnifies the rounding of the points. It may reach this share of a width.
_MOST_ROUNDING = 1e-6
# Under a plan, an output loses its weight once the linear motion has spread this much further.
_MORE_GROWTH = 2.0


def _why_not_expanded(problem: Problem) -> str | None:
    """Say why this kind of problem has no series to subtract, in words that follow "since"."""
    quantity = problem.quantity
    if not isinstance(problem.alpha, Gaussian):
        return "it needs a Gaussian state of modes, with no disorder"
    if quantity.to_expand() is None:
        return "it serves only means, correlations and plain integrals"
    if problem.score:
        return "the gradient is by the score"
    if any(map(is_rough, [*problem.system.functions.values(), *quantity.functions.values()])):
        return "a function may jump or have a kink"
    if any(map(has_branch_points, quantity.functions.values())):
        return "the observable has a root, a logarithm or a quotient"
    return None


def _why_not(problem: Problem, request: Request) -> str | None:
    if not request.sampler_is_open or request.solver is not None:
        return "a sampler or a solver was given"
    if request.is_single or not is_double():
        return "its differences need float64"
    if reason := _why_not_expanded(problem):
        return reason
    integrand = problem.quantity.integrand()
    numbers = 2 * problem.alpha.dof * (1 + integrand.tangents) + integrand.width
    samples = max(request.samples, FEWEST_PLANNED * _is_exact(problem))
    if numbers * sigma_points(problem.dynamics.flow) > _MOST_NUMBERS:
        return "the covariance would take too much memory"
    if len(problem.ts) * integrand.width > _MOST_OUTPUTS:
        return "there are too many outputs to give each a weight"
    if samples < 2 * cost_in_trajectories(problem):
        return "the run is too short to repay it"
    if not _is_exact(problem) and problem.dynamics.rounding / NUDGE**2 > _MOST_ROUNDING:
        return "the state is too narrow for the rounding of p and q"
    return None


def _is_exact(problem: Problem) -> bool:
    return is_linear(problem) and bool(problem.quantity.is_expanded_at(problem.ts).all())


def with_subtraction(plain: Decided, request: Request) -> Decided:
    """Integrate the low orders beforehand, if that pays. Else say why not in the plain plan."""
    plan, problem = plain.plan, plain.problem

    def declined(reason: str) -> Decided:
        return plain._replace(plan=dataclasses.replace(plan, why_plain=reason))

    if reason := _why_not(problem, request):
        return declined(reason)
    weights: Table = np.ones((len(problem.ts), request.run_pilot.columns.width))
    stderr, plain_stderr = 0 * weights, None
    if not (is_exact := _is_exact(problem)):
        ensemble = cast(Ensemble, plain.routes.first.ensemble)
        pilot = QuartetPilot.of(ensemble, request, problem.quantity.is_expanded_at(problem.ts))
        pilot = pilot.without_step_noise() if pilot.gain() >= _GAIN_TO_WIN else pilot
        if (gain := pilot.gain()) < _GAIN_TO_WIN:
            return plain._replace(plan=dataclasses.replace(plan, gain=gain))
        if pilot.has_rare_paths():
            return declined("a few of them may leave the linear motion, as near a bistability")
        samples = ErrorTarget.of(request, np.nan).samples_for(pilot.reduced)
        stderr, plain_stderr = np.sqrt(pilot.reduced / samples), np.sqrt(pilot.plain / samples)
        weights = pilot.weights
    try:
        found = converged(problem, request, weights, stderr, plain_stderr)
    except NotEnoughMemoryError:
        return declined("memory was short")
    if (found.subtraction.weights > 0).sum() < (weights > 0).sum() * (1 if is_exact else 0.5):
        return declined("the mean of the linear motion could not be found")
    plan = dataclasses.replace(plan, route="exact", subtraction=found.subtraction)
    problem, integrated = problem._replace(low_orders=found.orders), Integrated(found.bound)
    if plain_stderr is not None:
        plan = dataclasses.replace(plan, route="subtracted", gain=gain)
        longest = _plain_step(problem, request, found, plain_stderr)
        integrated = Integrated(found.bound, found.subtraction.negligible / 2, longest)
    return Decided(plan, problem, subtracted_routes(problem, plan, request), integrated=integrated)


def _plain_step(problem: Problem, request: Request, found: Converged, stderr: Table) -> Number:
    """The step that plain samples would need, and so any output that loses its weight."""
    scale = np.nan_to_num(np.where(found.first_error > 0, found.orders.size, 0)).max(0)
    allowed = allowed_error(stderr, scale, request.ode_tol)
    shortening = rounded_up(
        xp.maximum(excess_of(found.first_error, allowed, request.ode_tol), 1) ** 0.5
    )
    return landing_steps(problem.ts, found.subtraction.step / shortening)[0]


def can_subtract(plan: Plan, problem: Problem) -> bool:
    """Whether a plan's subtraction serves these functions, which need not be those it was for."""
    if plan.subtraction is None:
        return True
    return not _why_not_expanded(problem) and (plan.route != "exact" or is_linear(problem))


def _weights_for(planned: Subtraction, problem: Problem, width: int) -> Table:
    """Other times take the weights of the next planned one. Other observables take the least."""
    times, weights = on_host(planned.times), on_host(planned.weights)
    ts = without_gradient(on_host(problem.ts))
    rows = xp.minimum(xp.searchsorted(times, (1 - 1e-9) * ts), len(times) - 1)
    if weights.shape[1] != width:
        weights = xp.tile(weights.min(1, keepdims=True), width)
    return xp.take(weights, rows, 0) * problem.quantity.is_expanded_at(ts)[:, None]


def subtracted_routes(problem: Problem, plan: Plan, request: Request) -> Routes:
    planned, alpha = cast(Subtraction, plan.subtraction), problem.packet
    weights = _weights_for(planned, problem, request.run_pilot.columns.width)
    mean, _, growth = problem.low_orders or low_orders(problem, request, planned, weights)
    if plan.route == "exact":
        whole = ClosedForm(mean, np.ones(len(mean)))
        return Routes.only(Recipe(None, 0, whole), Flaw.STALE.unless(weights.all()))
    holds = xp.isfinite(mean) & (growth <= _MORE_GROWTH * on_host(planned.growth))
    weights = xp.where(holds, weights, 0)
    subtracted = Subtracted(weights, weights * xp.where(weights > 0, mean, 0))
    starts = Subspace(alpha.centroid, alpha.factor_map)
    remainder = Remainder(problem.quantity.integrand(), alpha.centroid)
    ensemble = Ensemble(
        problem.dynamics, problem.ts, starts, remainder, Quartets(), None, subtracted
    )
    return Routes.only(ensemble)
