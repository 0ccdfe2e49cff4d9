"""The frame that `Auto` aligns its points with, where one pays."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from .._core import activity
from .._dynamics import extremes
from .._frames import Ranking, rank_directions, unranked
from .._states import is_vast
from .._tracing import has_forward_mode, is_polynomial, is_traced
from .method import Request
from .problem import Problem

# Up to this D a frame costs under 64 trajectories. Beyond it, it costs up to 256.
FEW_DOF, _SAMPLES_FOR_A_FRAME = 8, 2**11


def affordable_ranking(problem: Problem, request: Request) -> Ranking:
    alpha, flow = problem.packet, problem.dynamics.central_flow
    pays = alpha.dof <= FEW_DOF or request.samples >= _SAMPLES_FOR_A_FRAME
    pays &= not is_vast(alpha) and not problem.is_open  # Its way back needs a symplectic flow.
    if request.earlier is not None:
        pays = bool(request.earlier.ranked)
    if not (pays and all(map(has_forward_mode, problem.generators))):
        return unranked(alpha)
    inputs = flow, problem.constants, alpha, extremes(problem.ts)
    with activity(f"finding the frame for D = {alpha.dof:,}"):
        if is_traced(inputs) and not is_polynomial(flow.H):
            # A central orbit of no use must not bring its NaN into the gradient.
            still = lax.stop_gradient(inputs)
            usable = rank_directions(*still).found > 0
            inputs = jax.tree.map(lambda a, b: jnp.where(usable, a, b), inputs, still)
            ranking = rank_directions(*inputs)
            both = ranking.directions, Ranking.none(alpha).directions
            return ranking._replace(directions=jax.tree.map(partial(jnp.where, usable), *both))
        return jax.block_until_ready(rank_directions(*inputs))
