"""What is read off a function's program."""

import jax.numpy as jnp
import numpy as np
import pytest

from rdmc_jax._capture import capture, degree, separates


@pytest.mark.parametrize(
    ("H", "separable", "highest"),
    [
        (lambda p, q: p @ p / 2 + p[0] + jnp.sum(q**4), True, 4),
        (lambda p, q: jnp.sum(p**2.0 + jnp.roll(q, 1) * q), True, 2),
        (lambda p, q: p @ p + jnp.linalg.norm(q), True, np.inf),
        (lambda p, q: jnp.sqrt(1 + p @ p) + q @ q, False, np.inf),
        (lambda p, q: p @ p + p[0] * q[1], False, 2),
        (lambda p, q: p @ p * jnp.where(q[0] > 1e6, 2.0, 1.0), False, np.inf),
        (lambda p, q: p @ p / (1 + q @ q), False, np.inf),
    ],
)
def test_structure_is_read_from_the_function(H, separable, highest):
    captured = capture("H", H, 2)
    assert (separates(captured), degree(captured)) == (separable, highest)
