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
    in_groups,
    is_exact,
    states_in,
    why_not_in_groups,
    why_not_observed,
)
from .._results import SPIN_TOLERANCE
from . import method_check
from .checkpoint import recorded_method
from .evaluation import Call
from .options import RunOptions
from .spin_check import SpinCheck

# The size of the default's groups, by whether they hold matrices. Then 4 cost seven times as much.
_SIZES = {False: 4, True: 3}
# Clusters cost more, so they must bring the error under this share of the plain method's.
_WORTH = 0.75


class Posed(NamedTuple):
    """The problem that is to be run, and the check of its spins if their numbers are known."""

    problem: Problem
    check: SpinCheck | None = None


def with_groups(problem: Problem, method: Method, call: Call) -> Posed:
    """Take the groups of a checkpoint, of a plan or of the method, or else measure what is best."""
    options, found, spins = call.options, call.options.found, problem.alpha.space.spins
    if isinstance(method, Clusters):
        _require_served("rd.Clusters", why_not_in_groups(problem))
    if not spins:
        return Posed(problem)
    check = None if is_traced(still := without_gradient(problem)) else SpinCheck(still, options)
    plan, groups, errors = call.plan or options.plan, None, None
    if found is not None and recorded_method(found, problem) == method:
        if found.plan is not None:  # A file that has none was begun by the plain method.
            groups, errors = found.plan.groups, found.plan.patch_errors
    elif plan is not None:
        if plan.made_for["spins"] == len(spins):  # Otherwise it is about to be refused.
            groups, errors = plan.groups, plan.patch_errors
    elif isinstance(method, Clusters):
        groups = method.groups_for(problem)
    elif isinstance(method, Auto) and _may_group(problem, options):
        groups, errors = _chosen(problem, check)
    if groups:
        reason = why_not_in_groups(problem) or why_not_observed(problem, len(groups))
        _require_served("rd.Clusters" if plan is None else "The plan's clusters", reason)
        problem = in_groups(problem, groups)
    if check and groups:
        check.groups = groups
    return Posed(problem._replace(patch_errors=errors), check)


def _may_group(problem: Problem, options: RunOptions) -> bool:
    """Groups have no score, and their baths take steps of their own."""
    has_own_noise = options.solver is not None and problem.system.is_open
    return options.may_group and not (problem.score or has_own_noise)


def _require_served(subject: str, reason: str | None) -> None:
    if reason:
        raise ValueError(
            f"{subject} cannot serve this problem, since {reason}. rd.Auto() and rd.Full() can."
        )


def _chosen(
    problem: Problem, check: SpinCheck | None
) -> tuple[clusters.Grouping | None, np.ndarray | None]:
    """Return the default's groups, and the errors that it has measured without and with them."""
    if method_check.why_unchecked(problem) or is_exact(problem):
        return None, None
    if check is None:
        warn(
            "Under jit or vmap nothing can be measured, so these spins take the plain discrete "
            "method. An eager call may choose clusters, and give another answer. Pass its result's "
            "plan as `plan=`, or choose with `method=rd.Full()` or `method=rd.Clusters()`.",
            AccuracyWarning,
        )
        return None, None
    spins, is_solvable = problem.alpha.space.spins, problem.quantity.is_solvable(problem.ts)
    is_small = states_in(whole := range(len(spins)), spins) <= check.most_states
    if is_small and is_solvable and not why_not_observed(problem, 1):
        return (tuple(whole),), None
    if check.reason or why_not_observed(problem, len(spins)):
        return None, None
    with as_if_eager():
        relaxes = clusters.with_jumps_in_baths(check.problem.system, spins).has_spin_decay
        check.groups = check.couplings.grouped(_SIZES[relaxes])
        plain = check.measured(False)
        if np.all(plain.sizes + plain.noise <= SPIN_TOLERANCE):
            return None, np.array([plain.sizes.max(), np.nan])
        # The largest error so far favours the method that stays right for longer.
        both = np.maximum.accumulate([plain.sizes, check.measured(True).sizes], 1)
    return check.groups if both[1].mean() < _WORTH * both[0].mean() else None, both[:, -1]
