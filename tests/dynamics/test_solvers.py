"""Our solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from rdmc_jax.solvers.blanes_moan import BlanesMoan
from rdmc_jax.solvers.extrapolation import Extrapolation

from rdmc_jax._core import Halves
from rdmc_jax._tracing import capture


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


@pytest.mark.parametrize("solver", [BlanesMoan(), Extrapolation()], ids=lambda s: s.name)
def test_each_member_of_a_family_has_its_order(solver):
    H = capture("H", lambda p, q: p @ p / 2 + jnp.sum(q**4), 1)
    start, exact = Halves(jnp.zeros((1, 1)), jnp.ones((1, 1))), scipy.special.ellipj(6.0, 0.5)[1]
    end = jax.jit(lambda count, grade: solver.graded_steps(H, start, 3 / count, count, grade).q)
    for number, grade in enumerate(solver.grades):
        count = 16 if grade.order > 4 else 128
        coarse, fine = (abs(end(n, number)[0, 0] - exact) for n in (count, 2 * count))
        assert np.log2(coarse / fine) > grade.order - 0.7, grade
