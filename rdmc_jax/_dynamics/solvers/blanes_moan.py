"""The default solver for a particle in a potential."""

from functools import partial
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import Count, Form, Halves, Rows, Scalar
from ..._tracing import (
    TracedFunction,
    fields,
    repeat_reversibly,
    rows_if_faster,
    traced_counts_are_cheap,
)
from .solver import NativeSolver, add_scaled
from .splittings import SPLITTINGS, Splitting
from .terms import Terms, kick_and_drift, require_separable


class BlanesMoan(NativeSolver):
    """A symplectic splitting of order 6 for H = T(p) + V(q) with T quadratic.

    For diffrax the state is (p, q), and the terms are (force of q, velocity of p).
    """

    term_structure: ClassVar = (diffrax.AbstractTerm, diffrax.AbstractTerm)
    grades: ClassVar = tuple(SPLITTINGS)

    def require_suits(self, H: TracedFunction) -> None:
        require_separable(H, self)

    def fastest_form(self, H: TracedFunction, y: Halves) -> Halves | Rows:
        return rows_if_faster(H, y)

    def single_step(self, H: TracedFunction, y: Halves, h: Array) -> Halves:
        return self.advance(kick_and_drift(partial(fields, H), Halves), 0.0, h, y, None)

    def many_steps(
        self, H: TracedFunction, y: Form, h: Array, steps: Count, grade: Count | int = -1
    ) -> Form:
        """Each step shares its last kick with the next, and reverse mode runs them backward."""
        terms = kick_and_drift(partial(fields, H), type(y))
        run = _Run(terms, 0.0, None, h, steps, Splitting.numbered(grade))
        stages = run.splitting.stages
        if traced_counts_are_cheap():
            return repeat_reversibly(run.stage, run.unstage, stages * steps + 1, y)

        def step(number: Count, y: Form) -> Form:
            return lax.fori_loop(0, stages, lambda i, y: run.stage(stages * number + 1 + i, y), y)

        def unstep(number: Count, y: Form) -> Form:
            return lax.fori_loop(
                0, stages, lambda i, y: run.unstage(stages * (number + 1) - i, y), y
            )

        return repeat_reversibly(step, unstep, steps, run.stage(jnp.asarray(0), y))

    def func(self, terms: Terms, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        (force, velocity), (p, q) = terms, y0
        return force.vf(t0, q, args), velocity.vf(t0, p, args)

    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        run = _Run(terms, t0, args, h, 1, Splitting.numbered(-1))
        return lax.fori_loop(0, run.splitting.stages + 1, run.stage, y0)


class _Run(NamedTuple):
    """Successive steps, as numbered stages of a drift and then a kick."""

    terms: Terms
    t: ArrayLike
    args: PyTree
    h: ArrayLike
    steps: Count | int
    splitting: Splitting

    def stage(self, number: Count, y: PyTree) -> PyTree:
        (force, velocity), (drift, kick), (p, q) = self.terms, self._weights(number), y
        q = add_scaled(q, drift * self.h, velocity.vf(self.t, p, self.args))
        return _like(y, add_scaled(p, kick * self.h, force.vf(self.t, q, self.args)), q)

    def unstage(self, number: Count, y: PyTree) -> PyTree:
        (force, velocity), (drift, kick), (p, q) = self.terms, self._weights(number), y
        p = add_scaled(p, -kick * self.h, force.vf(self.t, q, self.args))
        return _like(y, p, add_scaled(q, -drift * self.h, velocity.vf(self.t, p, self.args)))

    def _weights(self, number: Count) -> tuple[Scalar, Scalar]:
        stages, drifts, kicks = self.splitting
        place = lax.rem(number, jnp.asarray(stages, number.dtype))
        drift, kick = (lax.dynamic_index_in_dim(w, place, 0, False) for w in (drifts, kicks))
        at_an_end = (number == 0) | (number == stages * self.steps)
        return jnp.where(number == 0, 0, drift), jnp.where(at_an_end, kick / 2, kick)


def _like(y: PyTree, p: PyTree, q: PyTree) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(y), jax.tree.leaves((p, q)))
