"""How `Auto` estimates a mean: a pilot picks aligned Sobol points or the spherical rule."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core import AnyArray, Table, activity, library_of
from .._frames import Ranking, unranked
from .._results import Choice
from .._sampling import (
    Contest,
    Ensemble,
    Sampler,
    Spherical,
    Sums,
    spherical_gain,
    spherical_variance,
)
from .._states import Subspace, is_vast
from .._tracing import is_traced, known, on_host
from .auto_frame import FEW_DOF, affordable_ranking
from .auto_step import for_a_contest
from .method import Request
from .problem import Problem

# The pilot itself takes two or more.
_BLOCKS_FOR_A_PILOT = 8
# More than any frame could give Sobol points, at the default size of a run.
_BEYOND_A_FRAME = 1e3

_Gain = Float[AnyArray, ""]


class MeanPlan(NamedTuple):
    ensemble: Ensemble
    ranking: Ranking
    chosen: Choice
    # For one point of the spherical rule, if the pilot picked it; else NaN.
    variance: Table | float


def mean_plan(problem: Problem, request: Request) -> MeanPlan:
    dims, chosen = 2 * problem.alpha.dof, request.earlier or Choice()
    variance: Table | float = np.nan
    if problem.quantity.has_heavy_tails:
        request = request._replace(sampler_is_open=False)
    enough = request.samples >= _BLOCKS_FOR_A_PILOT * Spherical.block(dims)
    if request.sampler_is_open and request.earlier is None and enough:
        ranking, gain, variance = _piloted(problem, request)
        chosen = Choice(gain=gain, spherical=gain > _gain_to_win(dims))
        variance = library_of(variance).where(chosen.spherical, variance, np.nan)
    else:
        ranking = affordable_ranking(problem, request)
    # The winner stays in the pilot's program, so an eager call needs one for any number of samples.
    sampler: Sampler = Contest.won_by(chosen.spherical)
    reuses_nothing = is_traced(problem) or is_vast(problem.alpha)
    if not request.sampler_is_open or (reuses_nothing and known(chosen.gain) == 0):
        sampler = request.sampler
    return MeanPlan(_along(ranking, problem, sampler), ranking, chosen, variance)


def _piloted(problem: Problem, request: Request) -> tuple[Ranking, _Gain, Table]:
    dims, is_small = 2 * problem.alpha.dof, problem.alpha.dof <= FEW_DOF

    def pilot(ranking: Ranking, count: int) -> Sums:
        contest = _along(ranking, problem, Contest())
        with activity("running a pilot, to pick the sampler"):
            return request.run_pilot(
                for_a_contest(contest) if request.step_is_open else contest, count
            )

    # A large system first tries to do without a frame, which the spherical rule has no use for.
    ranking = affordable_ranking(problem, request) if is_small else unranked(problem.packet)
    first = pilot(ranking, Contest.pilot_size(dims))
    gain, variance = spherical_gain(first), spherical_variance(first)
    frameless = gain > _BEYOND_A_FRAME
    if is_small or known(frameless):
        return ranking, gain, variance
    framed = affordable_ranking(problem, request)
    stands = frameless | (gain <= _gain_to_win(dims)) | (on_host(framed.found) == 0)
    if not known(stands):
        second = Contest.with_sobol_rerun(first, partial(pilot, framed))
        gain = library_of(variance).where(stands, gain, spherical_gain(second))
    if known(frameless) is None:
        plain = ranking._replace(nodes=framed.nodes)
        framed = jax.tree.map(lambda a, b: jnp.where(frameless, a, b), plain, framed)
    return framed, gain, variance


def _along(ranking: Ranking, problem: Problem, sampler: Sampler) -> Ensemble:
    return problem.sampled(Subspace(problem.alpha.centroid, ranking.directions), sampler)


def _gain_to_win(dims: int) -> float:
    """Sobol points catch up as a run grows from the pilot's size, and sooner in few dimensions.

    This is about where the two break even at the default size, on oscillators and on rings of 3 to
    32 sites. It must not follow `samples`, or a longer run would not begin as a shorter one does.
    """
    return max(200 / dims, 3.0)
