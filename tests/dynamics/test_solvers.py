"""Our solvers."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from rdmc_jax._dynamics.solvers.blanes_moan import BlanesMoan
from rdmc_jax._dynamics.solvers.extrapolation import Extrapolation


@pytest.mark.parametrize(
    ("solver", "order", "steps"), [(BlanesMoan(), 6, 16), (Extrapolation(), 10, 16)]
)
def test_solvers_have_their_order_inside_diffeqsolve(solver, order, steps):
    terms = diffrax.ODETerm(lambda t, y, args: (-4 * y[1] ** 3, y[0]))
    if isinstance(solver, BlanesMoan):
        terms = (
            diffrax.ODETerm(lambda t, q, args: -4 * q**3),
            diffrax.ODETerm(lambda t, p, args: p),
        )
    exact = scipy.special.ellipj(2 * 3.0, 0.5)[1]

    def error(count):
        start = (jnp.array(0.0), jnp.array(1.0))
        return abs(
            diffrax.diffeqsolve(terms, solver, 0, 3.0, jnp.array(3 / count), start).ys[1][0] - exact
        )

    assert np.log2(error(steps) / error(2 * steps)) > order - 0.7
