"""The default solver for a particle in a potential."""

from functools import partial
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import Count, Form, Halves, Rows, Scalar
from ..._tracing import TracedFunction, fields, repeat_reversibly, rows_if_faster
from .solver import NativeSolver, add_scaled
from .terms import Terms, kick_and_drift, require_separable

# Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002): the first half of SRKN_11^b.
_KICKS = [
    0.0414649985182624,
    0.198128671918067,
    -0.0400061921041533,
    0.0752539843015807,
    -0.0115113874206879,
]
_DRIFTS = [
    0.123229775946271,
    0.290553797799558,
    -0.127049212625417,
    -0.246331761062075,
    0.357208872795928,
]
_STAGES = 11


class BlanesMoan(NativeSolver):
    """A symplectic splitting of order 6 for H = T(p) + V(q) with T quadratic.

    For diffrax the state is (p, q), and the terms are (force of q, velocity of p).
    """

    term_structure: ClassVar = (diffrax.AbstractTerm, diffrax.AbstractTerm)

    @property
    def convergence_order(self) -> int:
        return 6

    def require_suits(self, H: TracedFunction) -> None:
        require_separable(H, self)

    def fastest_form(self, H: TracedFunction, y: Halves) -> Halves | Rows:
        return rows_if_faster(H, y)

    def single_step(self, H: TracedFunction, y: Halves, h: Array) -> Halves:
        return self.advance(kick_and_drift(partial(fields, H), Halves), 0.0, h, y, None)

    def many_steps(self, H: TracedFunction, y: Form, h: Array, steps: Count) -> Form:
        """Each step shares its last kick with the next, and reverse mode runs them backward."""
        terms = kick_and_drift(partial(fields, H), type(y))
        stage, unstage = (partial(f, terms, 0.0, None, h, steps) for f in (_stage, _unstage))
        return repeat_reversibly(stage, unstage, _STAGES * steps + 1, y)

    def func(self, terms: Terms, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        (force, velocity), (p, q) = terms, y0
        return force.vf(t0, q, args), velocity.vf(t0, p, args)

    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        return lax.fori_loop(0, _STAGES + 1, partial(_stage, terms, t0, args, h, 1), y0)


def _weights(steps: Count | int, number: Count) -> tuple[Scalar, Scalar]:
    """Of the drift and then the kick, in stage `number` of a run of `steps` steps."""
    kicks = [*_KICKS, 0.5 - sum(_KICKS)]
    kicks = [2 * kicks[0], *kicks[1:], *kicks[:0:-1]]
    drifts = [_DRIFTS[0], *_DRIFTS, 1 - 2 * sum(_DRIFTS), *_DRIFTS[:0:-1]]
    place = lax.rem(number, _STAGES)
    drift, kick = (lax.dynamic_index_in_dim(jnp.array(w), place, 0, False) for w in (drifts, kicks))
    at_an_end = (number == 0) | (number == _STAGES * steps)
    return jnp.where(number == 0, 0, drift), jnp.where(at_an_end, kick / 2, kick)


def _stage(
    terms: Terms,
    t: ArrayLike,
    args: PyTree,
    h: ArrayLike,
    steps: Count | int,
    number: Count,
    y: PyTree,
) -> PyTree:
    (force, velocity), (drift, kick), (p, q) = terms, _weights(steps, number), y
    q = add_scaled(q, drift * h, velocity.vf(t, p, args))
    return _like(y, add_scaled(p, kick * h, force.vf(t, q, args)), q)


def _unstage(
    terms: Terms, t: ArrayLike, args: PyTree, h: ArrayLike, steps: Count, number: Count, y: PyTree
) -> PyTree:
    (force, velocity), (drift, kick), (p, q) = terms, _weights(steps, number), y
    p = add_scaled(p, -kick * h, force.vf(t, q, args))
    return _like(y, p, add_scaled(q, -drift * h, velocity.vf(t, p, args)))


def _like(y: PyTree, p: PyTree, q: PyTree) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(y), jax.tree.leaves((p, q)))
