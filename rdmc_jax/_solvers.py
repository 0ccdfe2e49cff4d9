"""The two default solvers, written for diffrax.

Each loops over its stages. Unrolled, XLA fuses one stage into the next and recomputes the field
many times over: on a lattice that is twenty times slower, and compiles twenty times longer.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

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
_MIDPOINT_RULES = 5


def _add(y: Any, scale: Any, slope: Any) -> Any:
    return jax.tree.map(lambda leaf, rate: leaf + scale * rate, y, slope)


class _StatelessSolver(diffrax.AbstractSolver):
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def advance(self, terms: Any, t0: Any, h: Any, y0: Any, args: Any) -> Any:
        raise NotImplementedError

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1 = self.advance(terms, t0, t1 - t0, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class BlanesMoan(_StatelessSolver):
    """A symplectic splitting of order 6 for H = T(p) + V(q) with T quadratic.

    The state is (p, q), and the terms are (force of q, velocity of p).
    """

    term_structure: ClassVar[Any] = (diffrax.AbstractTerm, diffrax.AbstractTerm)

    def order(self, terms: Any) -> int:
        return 6

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms[0].vf(t0, y0[1], args), terms[1].vf(t0, y0[0], args)

    def advance(self, terms: Any, t0: Any, h: Any, y0: Any, args: Any) -> Any:
        force, velocity = terms
        kicks = [*_KICKS, 0.5 - sum(_KICKS)]
        drifts = [0.0, *_DRIFTS, 1 - 2 * sum(_DRIFTS), *_DRIFTS[::-1]]

        def stage(y: Any, weights: Any) -> tuple[Any, None]:
            q = _add(y[1], weights[0] * h, velocity.vf(t0, y[0], args))
            return (_add(y[0], weights[1] * h, force.vf(t0, q, args)), q), None

        return lax.scan(stage, y0, (jnp.array(drifts), jnp.array(kicks + kicks[::-1])))[0]


class Extrapolation(_StatelessSolver):
    """Gragg's midpoint rule extrapolated to order 10, for any autonomous field.

    It takes more evaluations than Dopri8, but each reads one earlier stage, not twelve.
    """

    term_structure: ClassVar[Any] = diffrax.AbstractTerm

    def order(self, terms: Any) -> int:
        return 2 * _MIDPOINT_RULES

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def advance(self, terms: Any, t0: Any, h: Any, y0: Any, args: Any) -> Any:
        def restart(first: Any, y: Any) -> Any:
            return jax.tree.map(lambda start, leaf: jnp.where(first, start, leaf), y0, y)

        def leap(carry: Any, row: Any) -> tuple[Any, None]:
            first, fraction, weight = row
            even, odd = (restart(first, y) for y in carry[:2])
            odd = _add(odd, jnp.where(first, 0.5, 1) * fraction * h, terms.vf(t0, even, args))
            even = _add(even, fraction * h, terms.vf(t0, odd, args))
            # Summing changes rather than states keeps the large weights from amplifying rounding.
            return (even, odd, _add(carry[2], weight, _add(even, -1, y0))), None

        counts = range(1, _MIDPOINT_RULES + 1)
        weights = {n: np.prod([n * n / (n * n - m * m) for m in counts if m != n]) for n in counts}
        rows = [(i == 0, 1 / n, weights[n] * (i == n - 1)) for n in counts for i in range(n)]
        table = tuple(map(jnp.array, zip(*rows, strict=True)))
        return lax.scan(leap, (y0, y0, y0), table)[0][2]
