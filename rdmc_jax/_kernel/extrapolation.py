"""The default solver for an H that does not separate."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._capture import (
    in_precision_of,
    repeat_adding,
    repeat_reversibly,
    rows_if_faster,
    traced_counts_are_cheap,
)
from .._core import Batch, Coordinates, Count, add_scaled
from .._physics import System, rates
from .solver import Member, SolverFamily

_FEWEST_RULES, _MOST_RULES = 2, 5


def _weights(rules: int) -> list[float]:
    counts = range(1, rules + 1)
    weights = [math.prod(n * n / (n * n - m * m) for m in counts if m != n) for n in counts]
    return weights + [0.0] * (_MOST_RULES - rules)


_WEIGHTS = np.array([_weights(rules) for rules in range(_FEWEST_RULES, _MOST_RULES + 1)])


class Extrapolation(SolverFamily):
    """Gragg's midpoint rule extrapolated to order 10, for any H.

    It takes more evaluations than Dopri8, but each reads one earlier stage, not twelve. Its coarser
    members extrapolate from fewer rules.
    """

    # Stepping the variational equations gives the derivative of a step, and is faster.
    steps_tangents: ClassVar[bool] = True

    @property
    def members(self) -> tuple[Member, ...]:
        return Member(4, 5, 0.45), Member(6, 10, 0.6), Member(8, 17, 0.78), Member(10, 26, 0.9)

    def fused_layout(self, system: System, y: Coordinates) -> Coordinates:
        return rows_if_faster(system.H, y)

    def single_step(
        self, system: System, batch: Batch, h: Array, member: Count | int = -1
    ) -> Batch:
        field = partial(rates, system.H, accrual=system.accrual)
        return extrapolated(partial(in_precision_of, field), batch, h, member)


class _Midpoints(NamedTuple):
    """The latest two points of a midpoint rule, which leap over each other."""

    even: Batch
    odd: Batch


def extrapolated(
    field: Callable[[Batch], Batch], batch: Batch, h: ArrayLike, member: Count | int = -1
) -> Batch:
    """Take one step along any field."""
    start = _without_work(batch)
    first_slope, weights = field(start), jnp.asarray(_WEIGHTS, float)[member]

    def add_rule(leaps: Count | int, total: Batch) -> Batch:
        size = h / (leaps + 1)

        def with_work(odd: Batch, so_far: Batch) -> Batch:
            """Add up the work as each midpoint is made. Later, XLA would have to copy the point."""
            if batch.work is None:
                return odd
            odd = odd._replace(work=so_far.work)
            return odd._replace(work=add_scaled(odd.work, weights[leaps] * size, field(odd).work))

        def move_even(size: ArrayLike, _: Count, both: _Midpoints) -> _Midpoints:
            return both._replace(even=add_scaled(both.even, size, field(_without_work(both.odd))))

        def move_odd(size: ArrayLike, _: Count, both: _Midpoints) -> _Midpoints:
            odd = add_scaled(_without_work(both.odd), size, field(both.even))
            return both._replace(odd=with_work(odd, both.odd))

        # A leap is undone by one of the opposite size.
        ahead, back = ([partial(move, x) for move in (move_even, move_odd)] for x in (size, -size))
        first = with_work(add_scaled(start, size / 2, first_slope), total)
        even, odd = repeat_reversibly(ahead, back, leaps, _Midpoints(start, first))
        # Summing changes rather than states keeps the large weights from amplifying rounding.
        change = add_scaled(add_scaled(even, -1, start), size, field(_without_work(odd)))
        return add_scaled(_without_work(total), weights[leaps], change)._replace(work=odd.work)

    rules = _FEWEST_RULES + member % len(_WEIGHTS)
    if traced_counts_are_cheap() or not isinstance(rules, int):
        return repeat_adding(add_rule, rules, batch)
    return reduce(lambda total, leaps: add_rule(leaps, total), range(rules), batch)


def _without_work(batch: Batch) -> Batch:
    """Drop the work. No rate depends on it, so it needs no sequence of midpoints."""
    return batch._replace(work=None)
