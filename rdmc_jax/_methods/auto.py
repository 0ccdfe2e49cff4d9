"""The default method: picks the unbiased way that needs the fewest trajectories."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import PhaseFunction, activity
from .._dynamics import ConstantsArgument, as_constants, verify_constants
from .._frames import SURVEYED_DOF, Ranking, rank_directions, unranked
from .._results import Choice
from .._sampling import Centre, Contest, Ensemble, Spherical, spherical_gain
from .._states import Gaussian, Subspace
from .._tracing import degree, has_forward_mode, is_polynomial, is_traced, known
from .auto_overlap import overlap_plan
from .method import Method, Request
from .plan import Plan, PlanChoice, Route
from .problem import Problem

# The leading directions cost a few hundred trajectories, and a pilot two blocks or more.
_SAMPLES_FOR_A_FRAME, _BLOCKS_FOR_A_PILOT = 2**11, 8


class Auto(Method):
    """Pick the unbiased way that suits the problem. The result's summary says which, and why.

    For a quadratic H, an overlap or the mean of a cubic is exact. Otherwise the stability matrix
    aligns Sobol points. For a mean, a pilot on points of its own may prefer `Spherical`, unless a
    sampler is given. An overlap of many modes is sampled from a mixture of the density and its
    square, and one of few is integrated along the flow if `ts` is even and close enough.

    The choice does not depend on the key. `constants` are conserved functions I(p, q) beside H.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def plan(self, problem: Problem, request: Request) -> PlanChoice:
        alpha, quantity = problem.alpha, problem.quantity
        if not isinstance(alpha, Gaussian):
            whole = problem.sampled(alpha.prepared(), request.sampler)
            return PlanChoice.only(whole)._replace(chosen=Choice())
        if degree(problem.dynamics.flow.H) <= 2 and quantity.exact_if_linear:
            centroid = Subspace(alpha.centroid, jax.device_put(np.zeros((2 * alpha.dof, 0))))
            integrand = quantity.linear_integrand(alpha)
            exact = Ensemble(problem.dynamics, problem.ts, centroid, integrand, Centre())
            return PlanChoice.only(exact)._replace(chosen=Choice(exact=True))
        ranking = _ranking(problem, request)
        valid = verify_constants(problem.constants, ranking.nodes, alpha)
        if quantity.is_overlap:
            plan, chosen = overlap_plan(problem, ranking, request.sampler)
        else:
            starts = Subspace(alpha.centroid, ranking.directions)
            ensemble, chosen = _after_pilot(problem.sampled(starts, request.sampler), request)
            plan = Plan(ensemble, 2 * alpha.dof)
        chosen = chosen._replace(ranked=ranking.found)
        return PlanChoice([Route(True, lambda: plan)], valid, chosen=chosen)


def _ranking(problem: Problem, request: Request) -> Ranking:
    alpha, flow = problem.packet, problem.dynamics.central_flow
    pays = alpha.dof <= SURVEYED_DOF or request.samples >= _SAMPLES_FOR_A_FRAME
    if request.earlier is not None:
        pays = bool(request.earlier.ranked)
    if not (pays and all(map(has_forward_mode, problem.constants))):
        return unranked(alpha)
    inputs = flow, problem.constants, alpha, problem.ts
    with activity(f"finding the frame for D = {alpha.dof:,}"):
        if is_traced(inputs) and not is_polynomial(flow.H):
            # A central orbit of no use must not bring its NaN into the gradient.
            still = lax.stop_gradient(inputs)
            usable = rank_directions(*still).found > 0
            inputs = jax.tree.map(lambda a, b: jnp.where(usable, a, b), inputs, still)
            ranking = rank_directions(*inputs)
            return ranking._replace(directions=jnp.where(usable, ranking.directions, alpha.factor))
        return jax.block_until_ready(rank_directions(*inputs))


def _after_pilot(ensemble: Ensemble, request: Request) -> tuple[Ensemble, Choice]:
    """The ensemble with the better of Sobol points and the spherical rule."""
    dims, chosen = ensemble.dims, request.earlier
    if not request.sampler_is_open:
        return ensemble, Choice()
    if chosen is None and request.samples >= _BLOCKS_FOR_A_PILOT * Spherical.block(dims):
        contest = dataclasses.replace(ensemble, sampler=Contest())
        with activity("running a pilot, to pick the sampler"):
            gain = spherical_gain(request.run_pilot(contest, Contest.pilot_size(dims)))
        chosen = Choice(gain=gain, spherical=gain > _gain_to_win(dims))
    if chosen is None or known(chosen.gain) == 0:
        return ensemble, Choice()
    return dataclasses.replace(ensemble, sampler=Contest.won_by(chosen.spherical)), chosen


def _gain_to_win(dims: int) -> float:
    """Sobol points catch up as a run grows from the pilot's size, and sooner in few dimensions.

    This is about where the two break even at the default size, on oscillators and on rings of 3 to
    32 sites. It must not follow `samples`, or a longer run would not begin as a shorter one does.
    """
    return max(200 / dims, 3.0)
