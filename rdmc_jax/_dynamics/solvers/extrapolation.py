"""The default solver for an H that does not separate."""

from typing import ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import Count, Halves, Scalar
from ..._tracing import TracedFunction, fields, repeat_briefly
from .solver import NativeSolver, add_scaled
from .terms import Terms

_MIDPOINT_RULES = 5


class Extrapolation(NativeSolver):
    """Gragg's midpoint rule extrapolated to order 10, for any autonomous field.

    It takes more evaluations than Dopri8, but each reads one earlier stage, not twelve.
    """

    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def convergence_order(self) -> int:
        return 2 * _MIDPOINT_RULES

    def single_step(self, H: TracedFunction, y: Halves, h: Array) -> Halves:
        return self.advance(diffrax.ODETerm(lambda t, y, args: fields(H, y)), 0.0, h, y, None)

    def func(self, terms: Terms, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def advance(
        self, terms: Terms, t0: ArrayLike, h: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        first_slope = terms.vf(t0, y0, args)

        def add_rule(total: PyTree, row: tuple[Count, Scalar]) -> tuple[PyTree, None]:
            leaps, weight = row
            size = h / (leaps + 1)

            def leap(both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
                even, odd = both
                even = add_scaled(even, size, terms.vf(t0, odd, args))
                return even, add_scaled(odd, size, terms.vf(t0, even, args))

            start = (y0, add_scaled(y0, size / 2, first_slope))
            even, odd = repeat_briefly(leap, leaps, _MIDPOINT_RULES - 1, start)
            # Summing changes rather than states keeps the large weights from amplifying rounding.
            change = add_scaled(add_scaled(even, -1, y0), size, terms.vf(t0, odd, args))
            return add_scaled(total, weight, change), None

        counts = range(1, _MIDPOINT_RULES + 1)
        weights = [np.prod([n * n / (n * n - m * m) for m in counts if m != n]) for n in counts]
        return lax.scan(add_rule, y0, (jnp.arange(_MIDPOINT_RULES), jnp.array(weights)))[0]
