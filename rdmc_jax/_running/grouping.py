"""Decides whether spins are run in groups, and in which."""

from typing import NamedTuple

import numpy as np

from .._capture import as_if_eager, is_traced, without_gradient
from .._core import AccuracyWarning, warn
from .._physics import clusters
from .._planning import (
    Auto,
    Clusters,
    Method,
    Problem,
    has_bath,
    in_groups,
    is_exact,
    realised_couplings,
    states_in,
    why_not_in_groups,
    why_not_observed,
)
from .._results import SPIN_TOLERANCE
from . import method_check
from .checkpoint import recorded_method
from .evaluation import Call
from .options import RunOptions
from .patch_runs import Patches, most_states, why_no_patches

# The size of the default's groups, by whether they hold matrices. Then 4 cost seven times as much.
_SIZES = {False: 4, True: 3}
# Clusters cost more, so they must bring the error under this share of the plain method's.
_WORTH = 0.75
_MOST_WITH_DISORDER = {False: 2**6, True: 2**3}


class Posed(NamedTuple):
    """The problem that is to be run, and any patches that were run to choose its groups."""

    problem: Problem
    patches: Patches | None = None


def with_groups(problem: Problem, method: Method, call: Call) -> Posed:
    """Take the groups of a checkpoint, of a plan or of the method, or else measure what is best."""
    options, found, spins = call.options, call.options.found, problem.alpha.space.spins
    if isinstance(method, Clusters):
        _require_served("rd.Clusters", why_not_in_groups(problem))
    if not spins:
        return Posed(problem)
    plan, groups, errors, patches = call.plan or options.plan, None, None, None
    if found is not None and recorded_method(found, problem) == method:
        if found.plan is not None:  # A file that has none was begun by the plain method.
            groups, errors = found.plan.groups, found.plan.patch_errors
    elif plan is not None:
        if plan.made_for["spins"] == len(spins):  # Otherwise it is about to be refused.
            groups, errors = plan.groups, plan.patch_errors
    elif isinstance(method, Clusters):
        groups = method.groups_for(problem)
    elif isinstance(method, Auto) and _may_group(problem, options):
        groups, errors, patches = _chosen(problem, options)
    if groups:
        reason = why_not_in_groups(problem) or why_not_observed(problem, len(groups))
        _require_served("rd.Clusters" if plan is None else "The plan's clusters", reason)
        problem = in_groups(problem, groups)
    return Posed(problem._replace(patch_errors=errors), patches)


def _may_group(problem: Problem, options: RunOptions) -> bool:
    """Groups have no score, and their baths take steps of their own."""
    has_own_noise = options.solver is not None and problem.system.is_open
    return options.may_group and not (problem.score or has_own_noise)


def _require_served(subject: str, reason: str | None) -> None:
    if reason:
        raise ValueError(
            f"{subject} cannot serve this problem, since {reason}. rd.Auto() and rd.Full() can."
        )


class _Choice(NamedTuple):
    """The default's groups, and the errors that it has measured without and with them."""

    groups: clusters.Grouping | None = None
    errors: np.ndarray | None = None
    patches: Patches | None = None


def _chosen(problem: Problem, options: RunOptions) -> _Choice:
    if method_check.why_unchecked(problem) or is_exact(problem):
        return _Choice()
    if is_traced(problem := without_gradient(problem)):
        warn(
            "Under jit or vmap nothing can be measured, so these spins take the plain discrete "
            "method. An eager call may choose clusters, and give another answer. Pass its result's "
            "plan as `plan=`, or choose with `method=rd.Full()` or `method=rd.Clusters()`.",
            AccuracyWarning,
        )
        return _Choice()
    spins, is_solvable = problem.alpha.space.spins, problem.quantity.is_solvable(problem.ts)
    is_small = states_in(whole := range(len(spins)), spins) <= _most_solved(problem)
    if is_small and is_solvable and not why_not_observed(problem, 1):
        return _Choice((tuple(whole),))
    if why_no_patches(problem) or why_not_observed(problem, len(spins)):
        return _Choice()
    with as_if_eager():
        return _measured(problem, options)


def _most_solved(problem: Problem) -> int:
    """With disorder each trajectory solves them anew, so they may cost only what clusters do."""
    return (
        _MOST_WITH_DISORDER[has_bath(problem.system)] if problem.disorder else most_states(problem)
    )


def _measured(problem: Problem, options: RunOptions) -> _Choice:
    each, couplings = realised_couplings(problem)
    relaxes = clusters.with_jumps_in_baths(each[0].system, problem.alpha.space.spins).has_spin_decay
    groups = clusters.mean_couplings(couplings).grouped(_SIZES[relaxes])
    patches = Patches(each, options, couplings, groups)
    plain = patches.measured(False)
    if np.all(plain.sizes + plain.noise <= SPIN_TOLERANCE):
        return _Choice(None, np.array([plain.sizes.max(), np.nan]), patches)
    # The largest error so far favours the method that stays right for longer.
    both = np.maximum.accumulate([plain.sizes, patches.measured(True).sizes], 1)
    is_worth_it = both[1].mean() < _WORTH * both[0].mean()
    return _Choice(groups if is_worth_it else None, both[:, -1], patches)
