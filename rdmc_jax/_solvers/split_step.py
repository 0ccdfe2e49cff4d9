"""The default solver for a field or a lattice that knows its own two parts."""

from typing import ClassVar, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .. import _checks as checks
from .._core import Count, Form, Halves, untimed, with_points
from .._tracing import (
    TracedFunction,
    in_form_of,
    repeat_invertibly,
    stacked,
    traced_counts_are_cheap,
)
from .solver import NativeSolver
from .split_hamiltonian import SplitHamiltonian
from .splittings import FOR_FIELDS, Splitting
from .terms import Terms


class SplitStep(NativeSolver):
    """Takes turns at the exact flows of H's local and linear parts, to order 6.

    It is symplectic, and keeps the number of particles to rounding. No mode's frequency limits its
    step as it does a Runge-Kutta method's. For diffrax the term is `SplitHamiltonian.term()`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    grades: ClassVar = FOR_FIELDS.grades

    @property
    def splits_a_field(self) -> bool:
        return True

    def cpu_lanes(self, numbers: int) -> int:
        """Its stages need the cache less, and more lanes spread the cost of a field's sums."""
        return max(2**14 // numbers, min(2**18 // numbers, 128), 32)

    def require_suits(self, H: TracedFunction) -> None:
        rule = "suit H, and this one needs rd.models.bose_gas or bose_hubbard"
        checks.require(isinstance(H, SplitHamiltonian), "solver", rule, type(self))

    def single_step(self, H: TracedFunction, y: Form, h: Array) -> Form:
        return self.graded_step(H, y, h, -1)

    def graded_step(self, H: TracedFunction, y: Form, h: Array, grade: Count | int) -> Form:
        stages = _Stages(H, h, 1, FOR_FIELDS.numbered(grade))
        fields = stages.whole_step(0, stages.modes.packed(untimed(y)))
        return with_points(y, stages.modes.unpacked(fields))

    def many_steps(
        self, H: TracedFunction, y: Form, h: Array, steps: Count, grade: Count | int = -1
    ) -> Form:
        """On a CPU each step shares its last turn with the next. Reverse mode runs them back."""
        splitting = FOR_FIELDS.numbered(grade)
        shared = traced_counts_are_cheap()
        ahead, back = (_Stages(H, each, steps if shared else 1, splitting) for each in (h, -h))
        fields = ahead.modes.packed(stacked(y))
        if shared:
            trips = splitting.stages * steps
            fields = repeat_invertibly(ahead.stage, back.undone, trips, ahead.opened(fields))
        else:
            fields = repeat_invertibly(ahead.whole_step, back.whole_step, steps, fields)
        return in_form_of(y, ahead.modes.unpacked(fields))

    def func(self, terms: Terms, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        # diffeqsolve wraps the term, and runs a backward solve in a time of the other sign.
        h = jnp.asarray(h) * getattr(terms, "direction", 1)
        term = getattr(terms, "term", terms)
        local, linear = term.local, term.linear
        stages, drifts, kicks = FOR_FIELDS.numbered(-1)

        def stage(n: Count, y: Halves) -> Halves:
            return local(
                linear(y, drifts[n % stages] * h), kicks[n % stages] * h / (1 + n // stages)
            )

        return lax.fori_loop(1, stages + 1, stage, local(y0, kicks[0] * h / 2))


class _Stages:
    """Successive steps: an opening turn, then stages of a propagation and a turn."""

    def __init__(
        self, H: TracedFunction, h: Array, steps: Count | int, splitting: Splitting
    ) -> None:
        self.H, self.h, self.splitting = cast(SplitHamiltonian, H), jnp.asarray(h), splitting
        self.modes, self.count = self.H.modes, splitting.stages * steps
        self.propagators = self.modes.propagators(jnp.tensordot(splitting.drifts, self.h, 0))

    def whole_step(self, _: Count | int, fields: Array) -> Array:
        return lax.fori_loop(0, self.count, self.stage, self.opened(fields))

    def opened(self, fields: Array) -> Array:
        return self._turned(fields, self.splitting.kicks[0] / 2)

    def stage(self, trip: Count, fields: Array) -> Array:
        return self._turn(trip + 1, self._propagate(trip + 1, fields))

    def undone(self, trip: Count, fields: Array) -> Array:
        """The inverse of the stage that has the opposite step."""
        return self._propagate(trip + 1, self._turn(trip + 1, fields))

    def _propagate(self, number: Count, fields: Array) -> Array:
        own = jax.tree.map(lambda rows: self.splitting.row(rows, number), self.propagators)
        return self.modes.propagated(fields, own)

    def _turn(self, number: Count, fields: Array) -> Array:
        weight = self.splitting.row(self.splitting.kicks, number)
        return self._turned(fields, weight * jnp.where(number == self.count, 0.5, 1))

    def _turned(self, fields: Array, weight: Array) -> Array:
        return self.modes.turned_locally(fields, self.H.frequencies, weight * self.h)
