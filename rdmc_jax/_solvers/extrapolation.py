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

from .._core import Count, Form, Halves, Timed
from .._tracing import (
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
    start = _idle(y0)
    has_work = len(jax.tree.leaves(start)) < len(jax.tree.leaves(y0))
    first_slope, weights = field(start), jnp.asarray(_WEIGHTS)[grade]

    def add_rule(leaps: Count | int, total: PyTree) -> PyTree:
        size = h / (leaps + 1)

        def with_work(odd: PyTree, so_far: PyTree) -> PyTree:
            """Summed as each midpoint is made. At its next use XLA would have to copy the point."""
            if not has_work:
                return odd
            odd = _with_work_of(so_far, odd)
            return _with_work_of(add_scaled(odd, weights[leaps] * size, field(odd)), odd)

        def leap(_: Count, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            even, odd = both
            even = add_scaled(even, size, field(_idle(odd)))
            return even, with_work(add_scaled(_idle(odd), size, field(even)), odd)

        first = with_work(add_scaled(start, size / 2, first_slope), total)
        even, odd = repeat_briefly(leap, leaps, _MOST_RULES - 1, (start, first))
        # Summing changes rather than states keeps the large weights from amplifying rounding.
        change = add_scaled(add_scaled(even, -1, start), size, field(_idle(odd)))
        return _with_work_of(odd, add_scaled(_idle(total), weights[leaps], change))

    rules = _FEWEST_RULES + grade % len(_WEIGHTS)
    if traced_counts_are_cheap() or not isinstance(rules, int):
        return repeat_briefly(add_rule, rules, _MOST_RULES, y0)
    return reduce(lambda total, leaps: add_rule(leaps, total), range(rules), y0)


def _is_timed(node: object) -> bool:
    return isinstance(node, Timed)


def _idle(state: PyTree) -> PyTree:
    """Without its work, which no rate depends on. So it needs no sequence of its own."""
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
