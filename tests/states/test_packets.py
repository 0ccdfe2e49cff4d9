"""Packets, against their wave functions."""

import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import random_packet

SEEDS = pytest.mark.parametrize("seed", range(5))


@SEEDS
def test_the_shape_matrix_and_its_symplectic_factor(seed):
    alpha, form = random_packet(np.random.default_rng(seed), 3), rd.paper.omega(3)
    inverse, d = np.linalg.inv(alpha.b.real), alpha.b.imag
    A = np.block([[inverse, inverse @ d], [d @ inverse, alpha.b.real + d @ inverse @ d]])
    factor = alpha.symplectic_factor
    np.testing.assert_allclose([alpha.A, factor.T @ factor], [A, A], atol=1e-12)
    np.testing.assert_allclose(factor.T @ form @ factor, form, atol=1e-12)
    np.testing.assert_allclose(alpha.covariance, 0.35 * np.linalg.inv(A), atol=1e-12)


@SEEDS
def test_the_density_is_the_wigner_transform_of_the_wave_function(seed):
    rng = np.random.default_rng(seed)
    alpha = random_packet(rng, 1)
    b, p0, q0 = alpha.b[0, 0], alpha.p[0], alpha.q[0]

    def psi(x):
        norm = (b.real / (np.pi * 0.7)) ** 0.25
        return norm * np.exp((-b * (x - q0) ** 2 / 2 + 1j * p0 * (x - q0)) / 0.7)

    (p, q), x = alpha.centroid + rng.normal(size=2) / 2, np.linspace(-20, 20, 4001)
    transform = np.trapezoid(np.exp(1j * p * x / 0.7) * psi(q - x / 2) * psi(q + x / 2).conj(), x)
    assert alpha.wigner(p, q) == pytest.approx(transform.real / (2 * np.pi * 0.7), rel=1e-9)


def test_coherent_states():
    by_z = rd.coherent_state([2, 3j], hbar=0.5)
    by_number = rd.coherent_state(occupations=[4, 9], phases=[0, np.pi / 2], hbar=0.5)
    np.testing.assert_allclose([by_z.centroid, by_number.centroid], [[0, 3, 2, 0]] * 2, atol=1e-14)
    np.testing.assert_allclose(by_z.covariance, np.eye(4) / 4)
