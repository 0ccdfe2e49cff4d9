"""The two default solvers, written for diffrax.

Each loops over its stages. Unrolled, XLA fuses one stage into the next and recomputes the field
many times over: on a lattice that is twenty times slower, and compiles twenty times longer.
"""

from functools import partial
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._tracing import repeat_briefly, repeat_reversibly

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
        stage = partial(_stage, terms, t0, args, h, 1)
        return lax.fori_loop(0, _STAGES + 1, stage, y0)

    def many_steps(self, terms: Any, h: Any, steps: Any, y0: Any) -> Any:
        """`steps` steps, each sharing its last kick with the next."""
        stage, unstage = (partial(f, terms, 0.0, None, h, steps) for f in (_stage, _unstage))
        return repeat_reversibly(stage, unstage, _STAGES * steps + 1, y0)


def _weights(steps: Any, number: Any) -> tuple[Any, Any]:
    """Of the drift and then the kick, in stage `number` of a run of `steps` steps."""
    kicks = [*_KICKS, 0.5 - sum(_KICKS)]
    kicks = [2 * kicks[0], *kicks[1:], *kicks[:0:-1]]
    drifts = [_DRIFTS[0], *_DRIFTS, 1 - 2 * sum(_DRIFTS), *_DRIFTS[:0:-1]]
    place = lax.rem(number, _STAGES)
    drift, kick = (lax.dynamic_index_in_dim(jnp.array(w), place, 0, False) for w in (drifts, kicks))
    at_an_end = (number == 0) | (number == _STAGES * steps)
    return jnp.where(number == 0, 0, drift), jnp.where(at_an_end, kick / 2, kick)


def _stage(terms: Any, t: Any, args: Any, h: Any, steps: Any, number: Any, y: Any) -> Any:
    (force, velocity), (drift, kick) = terms, _weights(steps, number)
    q = _add(y[1], drift * h, velocity.vf(t, y[0], args))
    return _add(y[0], kick * h, force.vf(t, q, args)), q


def _unstage(terms: Any, t: Any, args: Any, h: Any, steps: Any, number: Any, y: Any) -> Any:
    (force, velocity), (drift, kick) = terms, _weights(steps, number)
    p = _add(y[0], -kick * h, force.vf(t, y[1], args))
    return p, _add(y[1], -drift * h, velocity.vf(t, p, args))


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
        first_slope = terms.vf(t0, y0, args)

        def add_rule(total: Any, row: Any) -> tuple[Any, None]:
            leaps, weight = row
            size = h / (leaps + 1)

            def leap(both: Any) -> Any:
                even = _add(both[0], size, terms.vf(t0, both[1], args))
                return even, _add(both[1], size, terms.vf(t0, even, args))

            start = (y0, _add(y0, size / 2, first_slope))
            even, odd = repeat_briefly(leap, leaps, _MIDPOINT_RULES - 1, start)
            # Summing changes rather than states keeps the large weights from amplifying rounding.
            change = _add(_add(even, -1, y0), size, terms.vf(t0, odd, args))
            return _add(total, weight, change), None

        counts = range(1, _MIDPOINT_RULES + 1)
        weights = [np.prod([n * n / (n * n - m * m) for m in counts if m != n]) for n in counts]
        return lax.scan(add_rule, y0, (jnp.arange(_MIDPOINT_RULES), jnp.array(weights)))[0]
