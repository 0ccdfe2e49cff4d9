"""The cluster method for spins: which problems it serves, and the problem that it runs."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, cast

import equinox as eqx
import jax
import numpy as np

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    as_if_eager,
    degree,
    has_fixed_curvature,
    is_traced,
    possibly,
    with_each_function,
    with_typical_numbers,
    without_gradient,
)
from .._core import AnyArray, Description
from .._kernel import Orthogonal, Sampler
from .._physics import SpinState, State, System, clusters
from .._results import Flaw, Plan
from .disorder import in_each_realisation, some_realisations
from .method import Decided, Method, Request
from .problem import Grouped, Problem
from .quantity import Quantity
from .routes import Routes

# The most states of a group, by whether it has a bath: if it is the only one, and otherwise.
_MOST_SOLVED, _MOST_SAMPLED = {False: 2**16, True: 2**8}, {False: 2**10, True: 2**6}
_LARGEST_SPIN = 500
# With disorder, the groups are formed and the method is checked on so many realisations.
REALISATIONS = 8
_HIDDEN = (
    "rd.Clusters cannot form its groups from couplings that jit or vmap hides. Give it `groups`, "
    "or pass the `plan` of an eager call."
)


class Clusters(Method):
    """A method for spins, which treats each group of them exactly.

    The groups feel each other's mean spins, and start with the right fluctuations. One group that
    holds all the spins is the exact solution, and takes no samples. The default method runs
    clusters by itself wherever it measures them to be better.

    H must have degree 2 or less in `s`. Each jump must be that of one spin 1/2, and each kick must
    only turn the spins. The observables must have degree 2 or less too, but one group of all the
    spins also gives any function of their components along one axis, such as a histogram.

    Args:
        size: the most spins 1/2 in a group, from 1 to 16. The most strongly coupled go together.
            Larger spins count by their states, and one that has a term of its own stays alone.
        groups: lists of the spins' numbers, in place of that. A spin in none is a group by itself.

    Example:
        >>> H = rd.models.spins(Jx=np.eye(3, k=1), Jy=np.eye(3, k=1))
        >>> alpha = rd.spin_state([[0, 0, 1], [0, 0, -1], [0, 0, -1]])
        >>> ts = [np.pi * 2**0.5]
        >>> last = rd.expectation(H, alpha, lambda s: s[2, 2], ts, method=rd.Clusters())
        >>> print(np.round(last.value, 6))
        [0.5]
    """

    lengthens_step: ClassVar[bool] = True

    size: int = eqx.field(static=True)
    groups: clusters.Grouping | None = eqx.field(static=True)

    def __init__(self, size: int = 4, groups: Iterable[Iterable[int]] | None = None) -> None:
        self.size = checks.whole_number("size", size, 1, 16)
        self.groups = None if groups is None else _checked(groups)

    def describe(self) -> Description:
        groups = self.groups and [*map(list, self.groups)]
        return {**super().describe(), "groups": groups}

    def require_serves(self, quantity: Quantity, gradient: str) -> None:
        checks.require(gradient == "path", "gradient", "be 'path' with rd.Clusters", gradient)

    def usual_sampler(self, problem: Problem) -> Sampler:
        return Orthogonal() if problem.alpha.signs else super().usual_sampler(problem)

    def decide(self, problem: Problem, plan: Plan, request: Request) -> Decided:
        return super().decide(problem, replace(plan, route="sampled"), request)

    def routes(self, problem: Problem, plan: Plan, request: Request) -> Routes:
        return Routes.only(problem.sampled(problem.alpha, request.sampler))

    def groups_for(self, problem: Problem) -> clusters.Grouping:
        spins = problem.alpha.space.spins
        if self.groups is not None:
            listed = {spin for group in self.groups for spin in group}
            rule = f"hold only the numbers of spins, from 0 to {len(spins) - 1}"
            checks.require(max(listed) < len(spins), "groups", rule, max(listed))
            return (*self.groups, *((spin,) for spin in range(len(spins)) if spin not in listed))
        if states_in(range(len(spins)), spins) <= 2**self.size:
            return (tuple(range(len(spins))),)
        if problem.disorder and not is_traced(still := without_gradient(problem)):
            with as_if_eager():
                return clusters.mean_couplings(realised_couplings(still)[1]).grouped(self.size)
        checks.ensure(problem.disorder is None, lambda: _HIDDEN)
        physics = without_gradient((problem.system, problem.alpha, problem.stops))
        with as_if_eager():
            return self._formed(*physics)

    def _formed(self, system: System, alpha: State, ts: AnyArray) -> clusters.Grouping:
        """Traced numbers take two sets of typical values, which must give the same groups."""
        if has_fixed_curvature(system.H):
            system, ts = System(system.H), np.ones(1)
        given = [(system, alpha, ts)]
        if is_traced(given) and not is_traced(system.schedule, ts):
            typical = with_typical_numbers(given[0])  # type: ignore[arg-type]
            other = typical and jax.tree.map(lambda a, b: a if a is b else a**-3, typical, given[0])
            given = [typical, other] if typical else given  # type: ignore[list-item]
        found = [] if is_traced(given) else [clusters.couplings_of(*each) for each in given]  # type: ignore[arg-type]
        if len(groupings := {each.grouped(self.size) for each in found}) != 1:
            raise ValueError(_HIDDEN)
        return groupings.pop()


def _checked(groups: Iterable[Iterable[int]]) -> clusters.Grouping:
    rule = "a list of lists of the spins' numbers"
    checks.require_type("groups", groups, Iterable, rule)
    for group in (given := [*groups]):
        checks.require_type("groups", group, Iterable, rule)
    own = [[checks.whole_number("Each entry of groups", i, 0) for i in group] for group in given]
    spins, counts = np.unique([spin for group in own for spin in group], return_counts=True)
    checks.require(own and all(own), "groups", "hold a group, and none that is empty", own)
    checks.require(counts.max() == 1, "groups", "hold no spin twice", spins[counts > 1])
    return tuple(sorted(tuple(sorted(group)) for group in own))


def realised_couplings(problem: Problem) -> tuple[list[Problem], list[clusters.Couplings]]:
    """A few realisations of any disorder, and the couplings of each."""
    each = some_realisations(problem, REALISATIONS)
    return each, [clusters.couplings_of(x.system, cast(SpinState, x.alpha), x.stops) for x in each]


def states_in(group: Iterable[int], spins: tuple[float, ...]) -> int:
    return math.prod(clusters.states_of(spins[spin]) for spin in group)


def why_not_observed(problem: Problem, count: int) -> str | None:
    """Say which observable so many groups cannot give, in words that follow "since"."""
    is_solved = count == 1 and possibly(problem.quantity.is_solvable(problem.ts))
    for name, function in problem.typical.quantity.functions.items():
        if degree(function) <= 2:
            continue
        if not is_solved:
            return f"{name} is not a polynomial of degree 2 in the spins"
        if clusters.axes_of_entries(function, problem.alpha.space.spins) is None:
            return f"{name} is neither of degree 2 in the spins, nor a function of one axis"
    return None


def why_not_in_groups(problem: Problem) -> str | None:
    """Say what else a problem has that no groups can serve."""
    space, quantity = problem.alpha.space, problem.quantity
    if space.modes:
        return "the spins are joined to modes" if space.spins else "the state has no spins"
    if not quantity.suits_groups:
        return "it has a `then`" if quantity.accrual else "it is neither a mean nor a correlation"
    if max(space.spins) > _LARGEST_SPIN:
        return f"a spin is larger than {_LARGEST_SPIN}"
    system = problem.alpha.typical_of(problem.system)
    return clusters.why_not_in_groups(clusters.with_jumps_in_baths(system, space.spins))


def has_bath(system: System) -> bool:
    """Whether any stage has a jump that is not 0."""
    each = (part.jumps for part in system.parts if part.jumps)
    return any(degree(jumps.symbols) or (jumps.bath and jumps.bath.channels) for jumps in each)


def in_groups(problem: Problem, groups: clusters.Grouping, as_sums: bool = False) -> Problem:
    """Pose the same problem for the kets of these groups.

    With `as_sums`, all its observables take the products that a function of sums does.
    """
    spins = problem.alpha.space.spins
    system = clusters.with_jumps_in_baths(problem.alpha.typical_of(problem.system), spins)
    is_solvable = problem.quantity.is_solvable(problem.ts)
    is_solved = len(groups) == 1 and possibly(is_solvable)
    has_matrices = has_bath(system) if is_solved else system.has_spin_decay
    most = (_MOST_SOLVED if is_solved else _MOST_SAMPLED)[has_matrices]
    if (largest := max(states_in(group, spins) for group in groups)) > most:
        kind = "the only group" if is_solved else "a sampled group"
        kind += " under a bath" * has_matrices
        raise ValueError(
            f"rd.Clusters allows {kind} {most:,} states, as {most.bit_length() - 1} spins 1/2 "
            f"have. But one here has {largest:,}."
        )
    layout = clusters.Groups.of(groups, spins, clusters.frame_for(system), has_matrices, is_solved)

    def symbol(function: TracedFunction) -> TracedFunction:
        if degree(function) > 2:
            reads = cast(np.ndarray, clusters.axes_of_entries(function, spins))
            return clusters.by_outcomes(function, layout, reads)
        of_sums = () if is_solved else None if as_sums else clusters.sums_in(function, spins)
        return clusters.symbol_in_groups(function, layout, spins, of_sums)

    def converted(own: Problem) -> Problem:
        plain = clusters.with_jumps_in_baths(own.system, spins) if problem.disorder else system
        return own.with_physics(
            with_each_function(symbol, own.quantity),
            clusters.in_groups(plain, layout, spins),
            clusters.GroupState.of(cast(SpinState, own.alpha), layout),
        )

    return in_each_realisation(converted, problem)._replace(
        flaws=problem.flaws | Flaw.UNSUITED.unless(not is_solved or is_solvable),
        grouped=Grouped(problem, groups),
    )
