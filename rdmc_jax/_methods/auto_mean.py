"""How `Auto` estimates a mean: a pilot picks aligned Sobol points or the spherical rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._core import AnyArray, activity
from .._frames import Ranking, unranked
from .._results import Choice
from .._sampling import Contest, Ensemble, Sampler, Spherical, spherical_gain
from .._states import Subspace
from .._tracing import known
from .auto_frame import FEW_DOF, affordable_ranking
from .method import Request
from .plan import Plan
from .problem import Problem

# The pilot itself takes two or more.
_BLOCKS_FOR_A_PILOT = 8
# More than any frame could give Sobol points, at the default size of a run.
_BEYOND_A_FRAME = 1e3

_Gain = Float[AnyArray, ""]


def mean_plan(problem: Problem, request: Request) -> tuple[Plan, Ranking, Choice]:
    dims, chosen = 2 * problem.alpha.dof, request.earlier or Choice()
    enough = request.samples >= _BLOCKS_FOR_A_PILOT * Spherical.block(dims)
    if request.sampler_is_open and request.earlier is None and enough:
        ranking, gain = _piloted(problem, request)
        chosen = Choice(gain=gain, spherical=gain > _gain_to_win(dims))
    else:
        ranking = affordable_ranking(problem, request)
    # The winner stays in the pilot's program, which is compiled already.
    sampler = request.sampler if known(chosen.gain) == 0 else Contest.won_by(chosen.spherical)
    return Plan(_along(ranking, problem, sampler), dims), ranking, chosen


def _piloted(problem: Problem, request: Request) -> tuple[Ranking, _Gain]:
    dims = 2 * problem.alpha.dof

    def gain_along(ranking: Ranking) -> _Gain:
        contest = _along(ranking, problem, Contest())
        with activity("running a pilot, to pick the sampler"):
            return spherical_gain(request.run_pilot(contest, Contest.pilot_size(dims)))

    if problem.alpha.dof <= FEW_DOF:
        ranking = affordable_ranking(problem, request)
        return ranking, gain_along(ranking)
    # A large system first tries to do without a frame, which the spherical rule has no use for.
    plain = unranked(problem.packet)
    gain = gain_along(plain)
    frameless, lost = gain > _BEYOND_A_FRAME, gain <= _gain_to_win(dims)
    if known(frameless):
        return plain, gain
    ranking = affordable_ranking(problem, request)
    if known(lost) is not None:
        return ranking, gain if lost or known(ranking.found) == 0 else gain_along(ranking)
    plain = plain._replace(nodes=ranking.nodes)
    return (
        jax.tree.map(lambda a, b: jnp.where(frameless, a, b), plain, ranking),
        jnp.where(frameless | lost, gain, gain_along(ranking)),
    )


def _along(ranking: Ranking, problem: Problem, sampler: Sampler) -> Ensemble:
    return problem.sampled(Subspace(problem.alpha.centroid, ranking.directions), sampler)


def _gain_to_win(dims: int) -> float:
    """Sobol points catch up as a run grows from the pilot's size, and sooner in few dimensions.

    This is about where the two break even at the default size, on oscillators and on rings of 3 to
    32 sites. It must not follow `samples`, or a longer run would not begin as a shorter one does.
    """
    return max(200 / dims, 3.0)
