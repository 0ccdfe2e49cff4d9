"""The loop of traced length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rdmc_jax._capture import repeat


def test_the_traced_loop_differentiates_in_both_modes_past_every_checkpoint_level():
    def power(rate, start, trips):
        return repeat(lambda y: y / (1 + rate * y), trips, start)

    trips = jnp.array([0, 1, 16, 17, 300, 4096, 9001])
    denominator = 1 + trips * 0.01 * 2.0
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(jax.vmap(mode(power, (0, 1)), (None, None, 0)))(0.01, 2.0, trips)
        np.testing.assert_allclose(
            slopes, [-4 * trips / denominator**2, denominator**-2], rtol=1e-9
        )
    assert jax.hessian(power, 1)(0.01, 2.0, 17) == pytest.approx(-2 * 0.17 / 1.34**3)
