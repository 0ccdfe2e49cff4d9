"""How `Auto` estimates an overlap.

It runs no pilot. Where a few trajectories hold the sum, a pilot's variance is far too small, and
most so for the worst way.
"""

import dataclasses

import jax
import numpy as np
from jax import lax

from .._frames import Ranking
from .._integrands import (
    DensityAlongFlow,
    ReweightedDensity,
    flow_stride,
    mixture_variances,
    purity_at_start,
)
from .._results import Choice
from .._sampling import Ensemble, Sampler
from .._states import FactoredGaussian, Gaussian, Mixture, Subspace, factored
from .._tracing import is_traced, known
from .plan import Plan
from .problem import Problem

# Below this D the density's second moment is under 2.4, and Sobol points do best undivided.
_MANY_MODES = 4


def overlap_plan(problem: Problem, ranking: Ranking, sampler: Sampler) -> tuple[Plan, Choice]:
    alpha, ts = problem.packet, problem.ts
    if alpha.dof >= _MANY_MODES and sampler.is_random:
        return _from_mixture(problem, ranking, sampler), Choice(mixture=True)
    ensemble = problem.sampled(Subspace(alpha.centroid, ranking.directions), sampler)
    if problem.score or sampler.independent_points or not problem.conserves_energy:
        return Plan(ensemble, 2 * alpha.dof), Choice()
    stride = flow_stride(problem.dynamics.flow.H, alpha, ts)
    # An eager call keeps the one program for any times.
    if known(stride) != 0 or not is_traced(problem):
        beta = problem.quantity.target()
        is_beta = _returns(problem) and beta.periods is None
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
    start = purity_at_start(alpha, problem.ts) if _returns(problem) else None
    return Plan(ensemble, 2 * alpha.dof, start)


def _unwrapped(alpha: Gaussian, beta: FactoredGaussian) -> FactoredGaussian:
    """The points are drawn from alpha's plain density, which is given the form of beta's."""
    periods = None if beta.periods is None else jax.device_put(np.zeros(alpha.dof))
    return factored(alpha, periods)


def _returns(problem: Problem) -> bool:
    return "beta" not in problem.quantity.states
