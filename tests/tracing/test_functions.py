"""Users' functions are known by what they compute."""

import numpy as np

import rdmc_jax as rd


def test_a_changed_global_is_not_remembered():
    stiffness = 1.0

    def spring(p, q):
        return (p @ p + stiffness * q @ q) / 2

    before = rd.trajectory(spring, 0, 1, [1])[1]
    stiffness = 4.0
    np.testing.assert_allclose(
        [before[0, 0], rd.trajectory(spring, 0, 1, [1])[1][0, 0]], np.cos([1, 2])
    )
