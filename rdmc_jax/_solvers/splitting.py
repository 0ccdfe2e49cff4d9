"""Splittings, which take turns at the exact flows of a Hamiltonian's terms.

A stage moves by each term in turn, inward to the last and outward again to the first. The clock
runs only beside the last term, and all the others are read at a time that stands still. That is the
same splitting in a phase space which has the time and the work as one more conjugate pair.
"""

import abc
from collections.abc import Callable
from functools import partial, reduce
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._core import Batch, Coordinates, Count, Flag, Half, Scalar
from .._system import Drift, Kick, Layout, Split, System, Term
from .._tracing import in_layout_of, repeat_reversibly, rows_if_faster, traced_counts_are_cheap
from .solver import Member, SolverFamily, require_separable
from .weights import FOR_ANY_TERMS, FOR_PARTICLES, WeightTable

_Move = Callable[[Count, Batch], Batch]


class Splitting(SolverFamily):
    """It is symplectic and reversible, so reverse mode runs its steps back and stores nothing."""

    table: ClassVar[WeightTable]
    # If so, a run opens with a drift of length 0, and the kick is then compiled only once.
    drifts_are_cheap: ClassVar[bool]

    @abc.abstractmethod
    def terms_of(self, system: System) -> tuple[Term, ...]: ...

    @property
    def members(self) -> tuple[Member, ...]:
        return self.table.members

    def single_step(
        self, system: System, batch: Batch, h: Array, member: Count | int = -1
    ) -> Batch:
        stages = _Stages(self, system, member, h, 1)
        return stages.unpacked(stages.whole_step(0, stages.packed(batch)))

    def steps_by(
        self, member: Count | int, system: System, batch: Batch, h: Array, steps: Count
    ) -> Batch:
        """On a CPU each step shares its last kick with the first of the next."""
        shared = traced_counts_are_cheap()
        ahead, back = (_Stages(self, system, member, x, steps if shared else 1) for x in (h, -h))
        moved = ahead.packed(batch.laid_out(partial(self.fastest_layout, system)))
        if shared:
            opened, is_palindrome = ahead.opened(moved), ahead.first == 0
            moved = repeat_reversibly(ahead.moves, back.moves, ahead.trips, opened, is_palindrome)
        else:
            moved = repeat_reversibly([ahead.whole_step], [back.whole_step], steps, moved)
        return ahead.unpacked(moved).laid_out(partial(in_layout_of, batch.y))


class BlanesMoan(Splitting):
    """Kicks and drifts to order 6, for H = T(p) + V(q, t) with T quadratic."""

    table: ClassVar[WeightTable] = FOR_PARTICLES
    drifts_are_cheap: ClassVar[bool] = True

    def terms_of(self, system: System) -> tuple[Term, ...]:
        return Kick(system.H), Drift(system.H)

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
        return cast(Split, system.split).terms

    def require_suits(self, system: System) -> None:
        rule = "suit H, and this one needs rd.models.bose_gas or bose_hubbard"
        checks.require(system.split is not None, "solver", rule, type(self))


class _Clock(Term):
    """It moves nothing. It comes last where that place is needed for the clock alone."""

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
        self.layout = next((term for term in terms if isinstance(term, Layout)), Layout())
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

        return lax.fori_loop(0, self.trips, trip, self.opened(batch))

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
        """A stage takes its own weight, or the last of them if `takes_last` says so."""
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
            moved = term.advanced(batch, propagator, self.layout)
            return moved.later(duration) if runs_clock else moved

        return move
