"""The default method: picks the unbiased way that needs the fewest trajectories."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import lax

from .._capture import is_differentiated, is_traced, on_device, on_host, surely, xp
from .._core import PhaseFunction, Table, Times, activity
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
    DisorderedState,
    FactoredGaussian,
    Gaussian,
    Mixture,
    Subspace,
    as_constants,
)
from .._results import Plan, Ranking
from .mean_error import for_comparing_samplers
from .method import Decided, Method, Request
from .problem import Problem
from .ranking import FEW_DOF, affordable_ranking, directions_of
from .routes import ClosedForm, Recipe, Routes
from .subtraction import subtracted_routes, with_subtraction

# A run needs this many blocks to pay for a pilot, which itself takes two or more.
_BLOCKS_FOR_A_PILOT = 8
# No frame could give Sobol points such a gain, at the default size of a run.
_BEYOND_A_FRAME = 1e3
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

    An open system of modes has the motion that is linear or quadratic in its start and its noise
    integrated beforehand, if a pilot finds that this pays. If that is all, nothing is sampled.

    A few spins are solved exactly, and more run as `Clusters` where a patch shows that is better.
    That is the one choice which changes the answer. With `check=False` they take the plain method.

    Unless `ode_tol` or `solver` is given, the step is as long as the sampling error allows.

    The choice does not depend on the key. Under jit or vmap with no `plan`, it takes Sobol points
    and no frame, or the plain method for spins.

    Args:
        constants: conserved, commuting functions I(p, q) beside H. Their gradients start the search
            for the frame.

    Example:
        >>> method = rd.Auto()  # This is the same as giving no method.
    """

    lengthens_step: ClassVar[bool] = True

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def usual_sampler(self, problem: Problem) -> Sampler:
        return Orthogonal() if problem.alpha.signs else super().usual_sampler(problem)

    def decide(self, problem: Problem, plan: Plan, request: Request) -> Decided:
        alpha, quantity = problem.alpha, problem.quantity
        variance: Table | float = np.nan
        is_exact = plan.made_for["closed form"] and isinstance(alpha, Gaussian)
        is_mixed = quantity.is_overlap and alpha.dof >= _MANY_MODES and request.sampler.is_random
        is_mixed &= not problem.disorder
        plan = replace(plan, route="exact" if is_exact else "mixture" if is_mixed else "sampled")
        enough = request.samples >= _BLOCKS_FOR_A_PILOT * Spherical.block(alpha.sampled_dims)
        if is_exact or is_traced(problem):  # A frame and a choice of sampler only save time.
            pass
        elif enough and _has_a_choice(problem, request):
            plan, variance = _piloted(problem, plan, request)
        else:
            plan = replace(plan, ranking=affordable_ranking(problem, request))
        routes = self.routes(problem, plan, request)
        integrand = cast(Ensemble, routes.first.ensemble).integrand
        along_flow = isinstance(integrand, DensityAlongFlow) and integrand.stride > 0
        decided = Decided(replace(plan, along_flow=along_flow), problem, routes, variance)
        if (
            problem.system.is_open
            and not is_traced(problem)
            and not problem.plain.alpha.space.spins
        ):
            return with_subtraction(decided, request)
        return decided

    def routes(self, problem: Problem, plan: Plan, request: Request) -> Routes:
        alpha, sampler = problem.alpha, request.sampler
        if plan.subtraction is not None:
            return subtracted_routes(problem, plan, request)
        if plan.route == "exact":
            centroid = Subspace(alpha.centroid, on_device(np.zeros((2 * alpha.dof, 0))))
            integrand = problem.quantity.linear_integrand(problem.packet)
            return Routes.only(
                Ensemble(problem.dynamics, problem.ts, centroid, integrand, Centre())
            )
        if plan.route == "mixture":
            return Routes.only(_from_mixture(problem, plan.ranking, sampler))
        if problem.quantity.is_overlap and not problem.disorder:
            return Routes.only(_overlap(problem, plan.ranking, sampler))
        # The winner keeps the pilot's form, so their trajectories share a program.
        if _has_a_choice(problem, request):
            is_spherical = plan.sampler == "Spherical"
            sampler = SobolOrSpherical.won_by(is_spherical)
            if is_traced(problem) or (alpha.is_matrix_free and not surely(plan.gain > 0)):
                sampler = sampler.specialised()
        return Routes.only(_along(plan.ranking, problem, sampler))


def _has_a_choice(problem: Problem, request: Request) -> bool:
    """Whether a pilot could pick the sampler.

    Where a few trajectories hold the sum, its variance is far too small, and most so for the worst
    way of sampling.
    """
    quantity = problem.quantity
    is_steady = not (quantity.has_heavy_tails or quantity.is_overlap or problem.system.is_open)
    return request.sampler_is_open and problem.alpha.may_suit_spherical and is_steady


def _piloted(problem: Problem, plan: Plan, request: Request) -> tuple[Plan, Table | float]:
    """Pick aligned Sobol points or the spherical rule. If the latter, return its variance too."""
    alpha, dims = problem.alpha, problem.alpha.sampled_dims

    def pilot(ranking: Ranking | None, count: int) -> Sums:
        both = _along(ranking, problem, SobolOrSpherical())
        with activity("running a pilot, to pick the sampler"):
            return request.run_pilot(
                for_comparing_samplers(both) if request.step_is_open else both, count
            )

    # A large system first tries to do without a frame, which the spherical rule has no use for.
    ranking = affordable_ranking(problem, request) if alpha.dof <= FEW_DOF else None
    first = pilot(ranking, SobolOrSpherical.pilot_size(dims))
    gain = spherical_gain(first)
    if alpha.dof > FEW_DOF and gain <= _BEYOND_A_FRAME:
        ranking = affordable_ranking(problem, request)
        if ranking is not None and gain > _gain_to_win(dims):
            gain = spherical_gain(SobolOrSpherical.with_sobol_rerun(first, partial(pilot, ranking)))
    plan = replace(plan, ranking=ranking, gain=gain)
    if gain <= _gain_to_win(dims):
        return plan, np.nan
    return replace(plan, sampler="Spherical"), spherical_variance(first)


def _along(ranking: Ranking | None, problem: Problem, sampler: Sampler) -> Ensemble:
    if isinstance(alpha := problem.alpha, DisorderedState) and ranking is not None:
        return problem.sampled(replace(alpha, turn=ranking[:2]), sampler)
    if not isinstance(alpha, Gaussian):
        return problem.sampled(alpha.as_starts(), sampler)
    return problem.sampled(Subspace(alpha.centroid, directions_of(alpha, ranking)), sampler)


def _gain_to_win(dims: int) -> float:
    """The gain that the spherical rule needs over Sobol points, which catch up as a run grows.

    This is about where the two break even at the default size, on oscillators and on rings of 3 to
    32 sites. It must not follow `samples`, or a longer run would not begin as a shorter one does.
    """
    return max(200 / dims, 3.0)


def _overlap(problem: Problem, ranking: Ranking | None, sampler: Sampler) -> Ensemble:
    alpha, ensemble = problem.packet, _along(ranking, problem, sampler)
    if problem.score or sampler.independent_points or not problem.system.conserves_energy:
        return ensemble
    beta, stride = problem.quantity.target(), flow_stride(problem.system.H, alpha, problem.ts)
    is_beta = problem.quantity.returns and beta.periods is None
    along = DensityAlongFlow(beta, None if is_beta else _unwrapped(alpha, beta), stride)
    return replace(ensemble, integrand=along)


def _from_mixture(problem: Problem, ranking: Ranking | None, sampler: Sampler) -> Recipe:
    alpha, beta = problem.packet, problem.quantity.target()
    growth = np.zeros(2 * alpha.dof) if ranking is None else ranking.growth
    variances = mixture_variances(alpha, beta, on_device(growth))
    mixture = Mixture(alpha.centroid, directions_of(alpha, ranking), variances)
    if problem.score:
        mixture = lax.stop_gradient(mixture)
    integrand = ReweightedDensity(beta, mixture, alpha if problem.score else None)
    ensemble = Ensemble(problem.dynamics, problem.ts, mixture, integrand, sampler)
    is_known = problem.quantity.returns and not problem.system.kicks  # One may come at the start.
    start = _purity_at_start(alpha, problem.ts) if is_known else None
    return Recipe(ensemble, 2 * alpha.dof, start)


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
