"""The default method: picks the unbiased way that needs the fewest trajectories."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._capture import is_differentiated, on_host, possibly, surely, xp
from .._core import AnyArray, PhaseFunction, Table, Times, activity
from .._kernel import (
    Centre,
    DensityAlongFlow,
    Ensemble,
    Orthogonal,
    ReweightedDensity,
    Sampler,
    SobolOrSpherical,
    Spherical,
    Sums,
    flow_stride,
    mixture_variances,
    spherical_gain,
    spherical_variance,
)
from .._physics import (
    ConstantsArgument,
    FactoredGaussian,
    Gaussian,
    Mixture,
    Subspace,
    as_constants,
)
from .._results import Choice
from .mean_error import for_comparing_samplers, with_budgeted_step
from .method import Method, Request
from .problem import Problem
from .ranking import FEW_DOF, Ranking, affordable_ranking, unranked
from .routes import ClosedForm, Plan, PlanChoice, Route

# A run needs this many blocks to pay for a pilot, which itself takes two or more.
_BLOCKS_FOR_A_PILOT = 8
# No frame could give Sobol points such a gain, at the default size of a run.
_BEYOND_A_FRAME = 1e3
_Gain = Float[AnyArray, ""]
# Below this D the density's second moment is under 2.4, and Sobol points do best undivided.
_MANY_MODES = 4


class Auto(Method):
    """The default method, which picks the unbiased way that suits the problem.

    The result's summary says what it picked, and why.

    For a quadratic H, an overlap or the mean of a cubic is exact. Otherwise the stability matrix
    aligns Sobol points. For a mean, a pilot on points of its own may prefer `Spherical`, unless a
    sampler is given. An overlap of many modes is sampled from a mixture of the density and its
    square, and one of few is integrated along the flow if `ts` is even and close enough. Spins 1/2
    get the arrays of `Orthogonal`.

    Unless `ode_tol` or `solver` is given, the step is as long as the sampling error allows.

    The choice does not depend on the key.

    Args:
        constants: conserved, commuting functions I(p, q) beside H. Their gradients start the search
            for the frame.

    Example:
        >>> method = rd.Auto()  # This is the same as giving no method.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def usual_sampler(self, problem: Problem) -> Sampler:
        return Orthogonal() if problem.alpha.signs else super().usual_sampler(problem)

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        alpha, quantity, dims = problem.alpha, problem.quantity, 2 * problem.alpha.dof
        if not isinstance(alpha, FactoredGaussian):
            mean = _mean_plan(problem, request)
            plan = Plan(mean.ensemble, alpha.sampled_dims)
            chosen = mean.chosen._replace(orthogonal=isinstance(request.sampler, Orthogonal))
            return _with_step(plan, chosen, request, mean.variance)
        if problem.system.is_linear and quantity.exact_if_linear and not alpha.is_matrix_free:
            centroid = Subspace(alpha.centroid, jax.device_put(np.zeros((dims, 0))))
            integrand = quantity.linear_integrand(alpha)
            exact = Ensemble(problem.dynamics, problem.ts, centroid, integrand, Centre())
            return _with_step(Plan(exact, 0), Choice(exact=True), request)
        variance: Table | float = np.nan
        if quantity.is_overlap:
            ranking = affordable_ranking(problem, request)
            plan, chosen = _overlap_plan(problem, ranking, request)
        else:
            mean = _mean_plan(problem, request)
            plan, ranking, chosen, variance = (
                Plan(mean.ensemble, dims),
                mean.ranking,
                mean.chosen,
                mean.variance,
            )
        valid = problem.constants_hold(ranking.nodes)
        choice = _with_step(plan, chosen._replace(ranked=ranking.found), request, variance)
        return choice._replace(valid=valid)


def _with_step(
    plan: Plan, chosen: Choice, request: Request, variance: Table | float = np.nan
) -> PlanChoice:
    ensemble, step_error = plan.ensemble, None
    # A grid has no standard error for the step to follow.
    if ensemble is not None and request.step_is_open and request.sampler.is_random:
        ensemble, chosen, step_error = with_budgeted_step(ensemble, chosen, request, variance)
    route = Route(True, lambda: plan._replace(ensemble=ensemble))
    return PlanChoice([route], chosen=chosen, step_error=step_error)


class _MeanPlan(NamedTuple):
    ensemble: Ensemble
    ranking: Ranking
    chosen: Choice
    # The variance for one point of the spherical rule if the pilot picked that, and else NaN.
    variance: Table | float


def _mean_plan(problem: Problem, request: Request) -> _MeanPlan:
    """Plan a mean. A pilot picks aligned Sobol points or the spherical rule."""
    alpha, chosen = problem.alpha, request.earlier or Choice()
    dims = alpha.sampled_dims
    variance: Table | float = np.nan
    if problem.quantity.has_heavy_tails or not alpha.may_suit_spherical:
        request = request._replace(sampler_is_open=False)
    enough = request.samples >= _BLOCKS_FOR_A_PILOT * Spherical.block(dims)
    if request.sampler_is_open and request.earlier is None and enough:
        ranking, gain, variance = _piloted(problem, request)
        chosen = Choice(gain=gain, spherical=gain > _gain_to_win(dims))
        variance = xp.where(chosen.spherical, variance, np.nan)
    else:
        ranking = affordable_ranking(problem, request)
    # The winner stays in the pilot's program, so an eager call needs one for any number of samples.
    sampler: Sampler = SobolOrSpherical.won_by(chosen.spherical)
    if not request.is_eager and surely(chosen.spherical):
        sampler = Spherical()
    elif not request.is_eager and not possibly(chosen.spherical):
        sampler = request.sampler
    if not request.sampler_is_open or (alpha.is_matrix_free and surely(chosen.gain == 0)):
        sampler = request.sampler
    return _MeanPlan(_along(ranking, problem, sampler), ranking, chosen, variance)


def _piloted(problem: Problem, request: Request) -> tuple[Ranking, _Gain, Table]:
    alpha, dims = problem.alpha, problem.alpha.sampled_dims
    is_cheap = alpha.dof <= FEW_DOF or not isinstance(alpha, Gaussian)

    def pilot(ranking: Ranking, count: int) -> Sums:
        both = _along(ranking, problem, SobolOrSpherical())
        with activity("running a pilot, to pick the sampler"):
            return request.run_pilot(
                for_comparing_samplers(both) if request.step_is_open else both, count
            )

    # A large system first tries to do without a frame, which the spherical rule has no use for.
    ranking = affordable_ranking(problem, request) if is_cheap else unranked(problem.packet)
    first = pilot(ranking, SobolOrSpherical.pilot_size(dims))
    gain, variance = spherical_gain(first), spherical_variance(first)
    frameless = gain > _BEYOND_A_FRAME
    if is_cheap or surely(frameless):
        return ranking, gain, variance
    framed = affordable_ranking(problem, request)
    stands = frameless | (gain <= _gain_to_win(dims)) | (on_host(framed.found) == 0)
    if not surely(stands):
        second = SobolOrSpherical.with_sobol_rerun(first, partial(pilot, framed))
        gain = xp.where(stands, gain, spherical_gain(second))
    if possibly(frameless):
        plain = ranking._replace(nodes=framed.nodes)
        framed = jax.tree.map(lambda a, b: jnp.where(frameless, a, b), plain, framed)
    return framed, gain, variance


def _along(ranking: Ranking, problem: Problem, sampler: Sampler) -> Ensemble:
    if not isinstance(problem.alpha, Gaussian):
        return problem.sampled(problem.alpha.as_starts(), sampler)
    return problem.sampled(Subspace(problem.alpha.centroid, ranking.directions), sampler)


def _gain_to_win(dims: int) -> float:
    """The gain that the spherical rule needs over Sobol points, which catch up as a run grows.

    This is about where the two break even at the default size, on oscillators and on rings of 3 to
    32 sites. It must not follow `samples`, or a longer run would not begin as a shorter one does.
    """
    return max(200 / dims, 3.0)


def _overlap_plan(problem: Problem, ranking: Ranking, request: Request) -> tuple[Plan, Choice]:
    """Plan an overlap, with no pilot.

    Where a few trajectories hold the sum, a pilot's variance is far too small, and most so for the
    worst way of sampling.
    """
    alpha, ts, sampler = problem.packet, problem.ts, request.sampler
    if alpha.dof >= _MANY_MODES and sampler.is_random:
        return _from_mixture(problem, ranking, sampler), Choice(mixture=True)
    ensemble = problem.sampled(Subspace(alpha.centroid, ranking.directions), sampler)
    if problem.score or sampler.independent_points or not problem.system.conserves_energy:
        return Plan(ensemble, 2 * alpha.dof), Choice()
    stride = flow_stride(problem.system.H, alpha, ts)
    # An eager call keeps the one program for any times.
    if possibly(stride != 0) or request.is_eager:
        beta = problem.quantity.target()
        is_beta = problem.quantity.returns and beta.periods is None
        along = DensityAlongFlow(beta, None if is_beta else _unwrapped(alpha, beta), stride)
        ensemble = dataclasses.replace(ensemble, integrand=along)
    return Plan(ensemble, 2 * alpha.dof), Choice(along_flow=stride > 0)


def _from_mixture(problem: Problem, ranking: Ranking, sampler: Sampler) -> Plan:
    alpha, beta = problem.packet, problem.quantity.target()
    variances = mixture_variances(alpha, beta, ranking.growth)
    mixture = Mixture(alpha.centroid, ranking.directions, variances)
    if problem.score:
        mixture = lax.stop_gradient(mixture)
    integrand = ReweightedDensity(beta, mixture, alpha if problem.score else None)
    ensemble = Ensemble(problem.dynamics, problem.ts, mixture, integrand, sampler)
    is_known = problem.quantity.returns and not problem.system.kicks  # One may come at the start.
    start = _purity_at_start(alpha, problem.ts) if is_known else None
    return Plan(ensemble, 2 * alpha.dof, start)


def _unwrapped(alpha: FactoredGaussian, beta: FactoredGaussian) -> FactoredGaussian:
    """Give alpha's plain density, which the points are drawn from, the form of beta's."""
    periods = None if beta.periods is None else jax.device_put(np.zeros(alpha.dof))
    return alpha.with_periods(periods)


def _purity_at_start(alpha: Gaussian, ts: Times) -> ClosedForm:
    """Give a return probability its exact value at t = 0, unless it is differentiated in time."""
    log_volume, times = on_host(alpha.log_volume), on_host(ts)
    purity = xp.exp(-log_volume - alpha.dof * np.log(2))
    at_start = (times == 0) & ~is_differentiated(ts)
    return ClosedForm(purity * np.ones(len(ts)), at_start.astype(float))
