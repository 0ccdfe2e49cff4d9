"""Our solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from rdmc_jax._core import Batch, Coordinates
from rdmc_jax._kernel import Extrapolation
from rdmc_jax._kernel.splitting import BlanesMoan
from rdmc_jax._physics import System


@pytest.mark.parametrize("solver", [BlanesMoan(), Extrapolation()], ids=lambda s: s.name)
def test_each_member_of_a_family_has_its_order(solver):
    system = System.of(lambda p, q: p @ p / 2 + jnp.sum(q**4), 1)
    start, exact = (
        Coordinates(jnp.zeros((1, 1)), jnp.ones((1, 1))),
        scipy.special.ellipj(6.0, 0.5)[1],
    )
    end = jax.jit(
        lambda count, member: solver.many_steps(system, Batch(start), 3 / count, count, member).y.q
    )
    for number, member in enumerate(solver.members):
        count = 16 if member.order > 4 else 128
        coarse, fine = (abs(end(n, number)[0, 0] - exact) for n in (count, 2 * count))
        assert np.log2(coarse / fine) > member.order - 0.7, member


@pytest.mark.parametrize("solver", [BlanesMoan(), Extrapolation()], ids=lambda s: s.name)
def test_float32_may_follow_float64_in_one_process(solver):
    def step(y, member):
        system = System.of(lambda p, q: p @ p / 2 + jnp.sum(q**4), 1)
        return solver.many_steps(system, Batch(Coordinates(y, y)), y.sum(), member + 1, member).y.q

    double = jax.jit(step).trace(np.ones((1, 1)), 1)
    with jax.enable_x64(False):
        single = jax.jit(step).trace(np.ones((1, 1), np.float32), 1)
    assert (double.out_info.dtype, single.out_info.dtype) == (np.float64, np.float32)
