"""The default solver for a particle in a potential."""

from functools import partial
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Count, Form
from .._tracing import TracedFunction, repeat_reversibly, rows_if_faster, traced_counts_are_cheap
from .rates import rates
from .solver import NativeSolver, add_scaled
from .splittings import FOR_PARTICLES, Splitting
from .terms import Terms, as_pair, from_pair, kick_and_drift, require_separable


class BlanesMoan(NativeSolver):
    """A symplectic splitting of order 6 for H = T(p) + V(q, t) with T quadratic.

    For diffrax the state is (p, q), and the terms are (force of q, velocity of p).
    """

    term_structure: ClassVar = (diffrax.AbstractTerm, diffrax.AbstractTerm)
    grades: ClassVar = FOR_PARTICLES.grades

    def require_suits(self, H: TracedFunction) -> None:
        require_separable(H, self)

    def fastest_form(self, H: TracedFunction, y: Form) -> Form:
        return rows_if_faster(H, y)

    def single_step(self, H: TracedFunction, y: Form, h: Array) -> Form:
        return self.graded_step(H, y, h, -1)

    def graded_step(self, H: TracedFunction, y: Form, h: Array, grade: Count | int) -> Form:
        run = _Run(
            kick_and_drift(partial(rates, H), y), 0.0, None, h, 1, FOR_PARTICLES.numbered(grade)
        )
        return from_pair(y, run.whole_step(0, as_pair(y)))

    def many_steps(
        self, H: TracedFunction, y: Form, h: Array, steps: Count, grade: Count | int = -1
    ) -> Form:
        """On a CPU each step shares its last kick with the next. Reverse mode runs them back."""
        terms = kick_and_drift(partial(rates, H), y)
        run = _Run(terms, 0.0, None, h, steps, FOR_PARTICLES.numbered(grade))
        back = run._replace(h=-h)
        if traced_counts_are_cheap():
            trips = run.splitting.stages * steps + 1
            end = repeat_reversibly(
                [run.drift, run.kick], [back.drift, back.kick], trips, as_pair(y)
            )
        else:
            end = repeat_reversibly([run.whole_step], [back.whole_step], steps, as_pair(y))
        return from_pair(y, end)

    def func(self, terms: Terms, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        (force, velocity), (p, q) = terms, y0
        return force.vf(t0, q, args), velocity.vf(t0, p, args)

    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        return _Run(terms, t0, args, h, 1, FOR_PARTICLES.numbered(-1)).whole_step(0, y0)


class _Run(NamedTuple):
    """Successive steps, as numbered stages of a drift and then a kick."""

    terms: Terms
    t: ArrayLike
    args: PyTree
    h: ArrayLike
    steps: Count | int
    splitting: Splitting

    def whole_step(self, _: Count | int, y: PyTree) -> PyTree:
        one = self._replace(steps=1)
        return lax.fori_loop(
            0, self.splitting.stages + 1, lambda i, y: one.kick(i, one.drift(i, y)), y
        )

    def drift(self, number: Count, y: PyTree) -> PyTree:
        (_, velocity), (p, q) = self.terms, y
        weight = jnp.where(number == 0, 0, self.splitting.row(self.splitting.drifts, number))
        return _like(y, p, add_scaled(q, weight * self.h, velocity.vf(self.t, p, self.args)))

    def kick(self, number: Count, y: PyTree) -> PyTree:
        (force, _), (p, q) = self.terms, y
        at_an_end = (number == 0) | (number == self.splitting.stages * self.steps)
        weight = self.splitting.row(self.splitting.kicks, number) * jnp.where(at_an_end, 0.5, 1)
        return _like(y, add_scaled(p, weight * self.h, force.vf(self.t, q, self.args)), q)


def _like(y: PyTree, p: PyTree, q: PyTree) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(y), jax.tree.leaves((p, q)))
