"""Splittings, which take turns at the exact flows of a Hamiltonian's terms.

A stage moves by each term in turn, inward to the last and outward again to the first. The clock
runs only beside the last term, and all the others are read at a time that stands still. That is the
same splitting in a phase space which has the time and the work as one more conjugate pair.

The weights are those of symmetric splittings that begin and end with a kick.
"""

import abc
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import (
    in_layout_of,
    in_precision_of,
    repeat_reversibly,
    rows_if_faster,
    traced_counts_are_cheap,
)
from .._core import Batch, Coordinates, Count, Flag, Half, Scalar, is_double
from .._physics import Accrual, Drift, Kick, Layout, Split, System, Term
from .solver import Member, SolverFamily, require_separable

_ROOT = math.sqrt(471)
# The leading kicks and drifts of a member. Symmetry and a sum of 1 give the others.
_Leading = tuple[list[float], list[float]]
_LEAPFROG: _Leading = ([], [])
# McLachlan, SIAM J. Sci. Comput. 16, 151 (1995): type S with m = 2, and with m = 4.
_TWO_STAGES: _Leading = ([0.1931833275037836], [])
_FOUR_STAGES: _Leading = ([(642 + _ROOT) / 3924, 121 * (12 - _ROOT) / 3924], [6 / 11])

_FOR_PARTICLES: dict[Member, _Leading] = {
    Member(2, 1, 0.12): _LEAPFROG,
    Member(4, 4, 0.3): _FOUR_STAGES,
    # Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002): SRKN_6^b and SRKN_11^b.
    Member(4, 6, 0.9): (
        [0.0829844064174052, 0.396309801498368, -0.0390563049223486],
        [0.245298957184271, 0.604872665711080],
    ),
    Member(6, 11, 0.67): (
        [
            0.0414649985182624,
            0.198128671918067,
            -0.0400061921041533,
            0.0752539843015807,
            -0.0115113874206879,
        ],
        [
            0.123229775946271,
            0.290553797799558,
            -0.127049212625417,
            -0.246331761062075,
            0.357208872795928,
        ],
    ),
}
# These splittings need nothing of the terms but exact flows.
_FOR_ANY_TERMS: dict[Member, _Leading] = {
    Member(2, 1, 0.35): _LEAPFROG,
    Member(2, 2, 1.3): _TWO_STAGES,
    Member(4, 4, 0.5): _FOUR_STAGES,
    # This member has the least error terms of degree 5 and 7 at a long step.
    # `benchmarks.splittings` finds it, and the one of 7 stages.
    Member(4, 5, 0.85): (
        [0.09651718279311718, 0.4583213762262212],
        [0.2590056482468182, -0.16594275332589817],
    ),
    # McLachlan, BIT 35, 258 (1995): of order 8 in the terms that are linear in the local part.
    Member(4, 5, 0.6): (
        [0.81186273854451628884, -0.67748039953216912289],
        [-0.00758691311877447385, 0.31721827797316981388],
    ),
    Member(4, 7, 1.3): (
        [0.06145158651738565, 0.18157225390293805, -0.11633433108154635],
        [0.15728929802453287, 0.258837963753932, -0.040734354959351994],
    ),
    # Blanes and Moan's S_10.
    Member(6, 10, 0.75): (
        [
            0.0502627644003922,
            0.413514300428344,
            0.0450798897943977,
            -0.188054853819569,
            0.541960678450780,
        ],
        [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175],
    ),
}
_Move = Callable[[Count, Batch], Batch]


def palindrome(leading: list[float], length: int) -> list[float]:
    """Complete the leading weights to a symmetric list that sums to 1."""
    middle = length - 2 * len(leading)
    return [*leading, *[(1 - 2 * sum(leading)) / middle] * middle, *leading[::-1]]


def _in_a_cycle(stages: int, leading: _Leading, most: int) -> np.ndarray:
    """The rows of `StageWeights`. Stage 0 ends one step and begins the next, so it has both kicks.

    Every such splitting is a composition of a first-order method with its adjoint (McLachlan,
    1995). Their weights divide each drift in two, which is how any further terms get theirs.
    """
    kicks, drifts = palindrome(leading[0], stages + 1), palindrome(leading[1], stages)
    inward = np.cumsum(kicks[:-1]) - np.cumsum([0, *drifts[:-1]])
    cycle = np.roll([drifts, inward, drifts - inward], 1, 1)
    return np.pad(np.vstack([[2 * kicks[0], *kicks[1:-1]], cycle]), ((0, 0), (0, most - stages)))


class StageWeights(NamedTuple):
    """The weights of one member, with an entry for each stage.

    `kicks` are the first term's and `drifts` the last term's. Any terms between those two are
    passed twice in a stage: on the way `inward` to the last, and on the way `outward` again.
    """

    stages: Count | int
    kicks: Float[Array, " most_stages"]
    drifts: Float[Array, " most_stages"]
    inward: Float[Array, " most_stages"]
    outward: Float[Array, " most_stages"]

    def place(self, number: Count) -> Count:
        """The entry for this stage, which is counted from the first of many steps."""
        stages = jnp.asarray(self.stages, number.dtype)
        if not is_double():
            return lax.rem(number, stages)
        # XLA fuses this, and would run a remainder as a kernel of its own.
        return number - stages * ((number + 0.5) * (1 / stages)).astype(number.dtype)


class WeightTable:
    """A family's weights, padded to one length so that a traced number can pick a member."""

    def __init__(self, members: dict[Member, _Leading]) -> None:
        self.members, self._stages = tuple(members), np.array([each.passes for each in members])
        most = int(self._stages.max())
        self._cycles = np.array([_in_a_cycle(m.passes, own, most) for m, own in members.items()])

    def numbered(self, member: Count | int) -> StageWeights:
        # Given no dtype, JAX would keep the precision under which it first saw these arrays.
        if isinstance(member, int):
            rows = (jnp.asarray(row, float) for row in self._cycles[member])
            return StageWeights(int(self._stages[member]), *rows)
        stages, cycles = jnp.asarray(self._stages, int), jnp.asarray(self._cycles, float)
        return StageWeights(stages[member], *cycles[member])


FOR_PARTICLES, FOR_ANY_TERMS = WeightTable(_FOR_PARTICLES), WeightTable(_FOR_ANY_TERMS)


class Splitting(SolverFamily):
    """A family of splittings. They are reversible, so reverse mode stores no steps."""

    table: ClassVar[WeightTable]
    # Where drifts are cheap, a run opens with one of length 0, so the kick is compiled only once.
    drifts_are_cheap: ClassVar[bool]

    @abc.abstractmethod
    def terms_of(self, system: System) -> tuple[Term, ...]: ...

    @property
    def members(self) -> tuple[Member, ...]:
        return self.table.members

    def is_exact_for(self, system: System) -> bool:
        """Whether H is a lone term, whose flow any member then follows exactly."""
        first, *others = self.terms_of(system)
        return not (others or first.is_timed)

    def single_step(
        self, system: System, batch: Batch, h: Array, member: Count | int = -1
    ) -> Batch:
        stages = _Stages(self, system, member, h, 1)
        return stages.unpacked(stages.whole_step(0, stages.packed(batch)))

    def many_steps(
        self, system: System, batch: Batch, h: Array, steps: Count, member: Count | int = -1
    ) -> Batch:
        """Take many steps. Unless they are fused, each shares its last kick with the next one."""
        start = batch.laid_out(partial(self.fastest_layout, system))

        def shared() -> Batch:
            ahead, back = (_Stages(self, system, member, x, steps) for x in (h, -h))
            opened, is_palindrome = ahead.opened(ahead.packed(start)), ahead.first == 0
            moved = repeat_reversibly(ahead.moves, back.moves, ahead.trips, opened, is_palindrome)
            return ahead.unpacked(moved)

        def fused(member: int) -> Batch:
            ahead, back = (_Stages(self, system, member, x, 1) for x in (h, -h))
            return repeat_reversibly([ahead.whole_step], [back.whole_step], steps, start)

        if not _fuses(start):
            moved = shared()
        elif isinstance(member, int):
            moved = fused(member)
        else:
            moved = lax.switch(member, [partial(fused, n) for n in range(len(self.members))])
        return moved.laid_out(partial(in_layout_of, batch.y))


def _fuses(batch: Batch) -> bool:
    """Whether a GPU takes a whole step as one kernel, as for a few modes. A field may be packed."""
    return isinstance(batch.y, Coordinates) and batch.y.in_rows and not traced_counts_are_cheap()


class BlanesMoan(Splitting):
    """Kicks and drifts to order 6, for H = T(p) + V(q, t) with T quadratic."""

    table: ClassVar[WeightTable] = FOR_PARTICLES
    drifts_are_cheap: ClassVar[bool] = True

    def terms_of(self, system: System) -> tuple[Term, ...]:
        return Kick(system.H, system.accrual), Drift(system.H)

    def fastest_layout(self, system: System, y: Coordinates) -> Coordinates:
        return rows_if_faster(system.H, y)

    def require_suits(self, system: System) -> None:
        require_separable(system, self)


class SplitStep(Splitting):
    """A model's own terms, to order 6.

    For a field it keeps the number of particles to rounding, and no mode's frequency limits its
    step as it does a Runge-Kutta method's.
    """

    table: ClassVar[WeightTable] = FOR_ANY_TERMS
    drifts_are_cheap: ClassVar[bool] = False

    @property
    def splits_a_field(self) -> bool:
        return True

    def terms_of(self, system: System) -> tuple[Term, ...]:
        first, *others = terms = cast(Split, system.split).terms
        # A solver for noise makes the integrals itself.
        return (
            (first, Accrual(system.accrual), *others)
            if system.accrual and not system.is_open
            else terms
        )

    def many_steps(
        self, system: System, batch: Batch, h: Array, steps: Count, member: Count | int = -1
    ) -> Batch:
        if self.is_exact_for(system):
            return self.single_step(system, batch, h * steps, 0)
        return super().many_steps(system, batch, h, steps, member)

    def require_suits(self, system: System) -> None:
        rule = "suit H, and this one needs rd.models.bose_gas, bose_hubbard or spins"
        checks.require(system.split is not None, "solver", rule, type(self))


class _Clock(Term):
    """A term that moves nothing. It takes the last place where the clock must run alone."""

    def energy(self, p: Half, q: Half, t: Scalar | None) -> Scalar:
        return jnp.zeros(())

    def advanced(self, batch: Batch, propagator: Array, layout: Layout) -> Batch:
        return batch


class _Stages:
    """Successive steps, as numbered stages that each end with a kick by the first term.

    Stage 0 has only that kick, at half its weight, and the last stage has half a kick too.
    """

    def __init__(
        self, solver: Splitting, system: System, member: Count | int, h: Array, steps: Count | int
    ) -> None:
        terms, weights = solver.terms_of(system), solver.table.numbered(member)
        first, *middle, last = (*terms, _Clock()) if terms[-1].is_timed or not terms[1:] else terms
        self.layout = next((term.layout for term in terms if term.layout), Layout())
        self.weights, self.h, self.last = weights, jnp.asarray(h), weights.stages * steps
        self.first = 0 if solver.drifts_are_cheap else 1
        self.trips = self.last + 1 - self.first
        self.moves = [
            *(self._inner(term, weights.inward) for term in middle),
            self._inner(last, weights.drifts, runs_clock=True),
            *(self._inner(term, weights.outward) for term in middle[::-1]),
            self._kick(first),
        ]

    def packed(self, batch: Batch) -> Batch:
        return batch._replace(y=self.layout.packed(batch.y))

    def unpacked(self, batch: Batch) -> Batch:
        return batch._replace(y=self.layout.unpacked(batch.y))

    def opened(self, batch: Batch) -> Batch:
        """Take stage 0, if the trips leave it out."""
        return self.moves[-1](jnp.asarray(-1), batch) if self.first else batch

    def whole_step(self, _: Count | int, batch: Batch) -> Batch:
        def trip(number: Count, batch: Batch) -> Batch:
            return reduce(lambda batch, move: move(number, batch), self.moves, batch)

        fuses = isinstance(self.trips, int) and _fuses(batch)
        return lax.fori_loop(0, self.trips, trip, self.opened(batch), unroll=fuses or None)

    def _kick(self, term: Term) -> _Move:
        kicks = self.weights.kicks
        return self._move(
            term, jnp.append(kicks, kicks[0] / 2), lambda n: (n == 0) | (n == self.last)
        )

    def _inner(self, term: Term, weights: Array, runs_clock: bool = False) -> _Move:
        if self.first:
            return self._move(term, weights, lambda n: False, runs_clock)
        return self._move(term, jnp.append(weights, 0), lambda n: n == 0, runs_clock)

    def _move(
        self,
        term: Term,
        weights: Array,
        takes_last: Callable[[Count], Flag | bool],
        runs_clock: bool = False,
    ) -> _Move:
        """Make a term's move. A stage takes its own weight, or the last if `takes_last` says so."""
        durations = jnp.tensordot(weights, self.h, 0)
        tables = durations, term.propagators(durations)

        def move(trip: Count, batch: Batch) -> Batch:
            number = trip + self.first
            place = jnp.where(takes_last(number), len(weights) - 1, self.weights.place(number))
            duration, propagator = jax.tree.map(
                lambda rows: lax.dynamic_index_in_dim(
                    rows, place, 0, False, allow_negative_indices=False
                ),
                tables,
            )
            moved = in_precision_of(
                lambda batch: term.advanced(batch, propagator, self.layout), batch
            )
            return moved.later(duration) if runs_clock else moved

        return move
