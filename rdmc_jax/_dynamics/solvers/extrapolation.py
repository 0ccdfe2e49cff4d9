"""The default solver for an H that does not separate."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import Count, Form, Halves, Timed
from ..._tracing import (
    TracedFunction,
    fields,
    in_form_of,
    repeat,
    repeat_briefly,
    stacked,
    traced_counts_are_cheap,
)
from .rates import pushed, rates
from .solver import Grade, NativeSolver, add_scaled
from .terms import Terms

_FEWEST_RULES, _MOST_RULES = 2, 5


def _weights(rules: int) -> list[float]:
    counts = range(1, rules + 1)
    weights = [math.prod(n * n / (n * n - m * m) for m in counts if m != n) for n in counts]
    return weights + [0.0] * (_MOST_RULES - rules)


_WEIGHTS = np.array([_weights(rules) for rules in range(_FEWEST_RULES, _MOST_RULES + 1)])


class Extrapolation(NativeSolver):
    """Gragg's midpoint rule extrapolated to order 10, for any field. A clock is part of y.

    It takes more evaluations than Dopri8, but each reads one earlier stage, not twelve. Its coarser
    grades extrapolate from fewer rules.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    grades: ClassVar = (
        Grade(4, 5, 0.45),
        Grade(6, 10, 0.6),
        Grade(8, 17, 0.78),
        Grade(10, 26, 0.9),
    )

    def single_step(self, H: TracedFunction, y: Form, h: Array) -> Form:
        return _step(partial(rates, H), h, y, -1)

    def tangent_step(
        self, H: TracedFunction, y: Form, tangents: Halves, h: Array
    ) -> tuple[Form, Halves]:
        """A step of the variational equations, which equals the step's derivative but is faster."""
        return _step(lambda both: pushed(partial(fields, H), *both), h, (y, tangents), -1)

    def many_steps(
        self, H: TracedFunction, y: Form, h: Array, steps: Count, grade: Count | int = -1
    ) -> Form:
        moved = repeat(lambda y: _step(partial(rates, H), h, y, grade), steps, stacked(y))
        return in_form_of(y, moved)

    def func(self, terms: Terms, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        return _step(lambda y: terms.vf(t0, y, args), h, y0, -1)


def _step(
    field: Callable[[PyTree], PyTree], h: ArrayLike, y0: PyTree, grade: Count | int
) -> PyTree:
    first_slope, weights = field(y0), jnp.asarray(_WEIGHTS)[grade]

    def add_rule(leaps: Count | int, total: PyTree) -> PyTree:
        size = h / (leaps + 1)

        def leap(_: Count, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            even, odd = both
            even = add_scaled(even, size, field(_with_work_of(even, odd)))
            return even, add_scaled(odd, size, field(_idle(even)))

        start = (y0, _idle(add_scaled(y0, size / 2, first_slope)))
        even, odd = repeat_briefly(leap, leaps, _MOST_RULES - 1, start)
        # Summing changes rather than states keeps the large weights from amplifying rounding.
        change = add_scaled(add_scaled(even, -1, y0), size, field(_with_work_of(even, odd)))
        return add_scaled(total, weights[leaps], change)

    rules = _FEWEST_RULES + grade % len(_WEIGHTS)
    if traced_counts_are_cheap() or not isinstance(rules, int):
        return repeat_briefly(add_rule, rules, _MOST_RULES, y0)
    return reduce(lambda total, leaps: add_rule(leaps, total), range(rules), y0)


def _is_timed(node: object) -> bool:
    return isinstance(node, Timed)


def _idle(state: PyTree) -> PyTree:
    """Without its work, which no rate depends on. So only the even points need to sum it."""
    return jax.tree.map(
        lambda y: y._replace(work=None) if _is_timed(y) else y, state, is_leaf=_is_timed
    )


def _with_work_of(model: PyTree, state: PyTree) -> PyTree:
    return jax.tree.map(
        lambda old, y: y._replace(work=old.work) if _is_timed(y) else y,
        model,
        state,
        is_leaf=_is_timed,
    )
