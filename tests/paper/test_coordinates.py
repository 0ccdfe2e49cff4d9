"""The local canonical coordinates and the decomposition."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import rdmc_jax as rd
from tests.cases import case, first_energy

TS = np.linspace(0, 1.5, 4)


def assert_symplectic(S):
    form = rd.paper.omega(S.shape[-1] // 2)
    assert np.abs(S.mT @ form @ S - form).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("dof", "k"), [(1, 4), (2, 4), (3, 6)])
def test_the_energy_pair_splits_off_at_generic_points(dof, k):
    def H(p, q):
        return p @ p / 2 + jnp.sum(q**k) - 0.4 * jnp.sum((q[1:] * q[:-1]) ** (k // 2))

    for seed in range(3):
        p, q = np.random.default_rng(seed).normal(size=(2, dof))
        parts, rate = rd.paper.decompose(H, p, q, TS), (k - 2) / (2 * k * H(p, q))
        assert_symplectic(parts.S)
        expected = [[[1, 0], [rate * t, 1]] for t in TS]
        np.testing.assert_allclose(parts.shear_block, expected, atol=1e-8)
        ours = np.arange(2 * dof) % dof == 0
        assert np.abs(parts.M_prime[:, ours[:, None] != ours]).max(initial=0) < 1e-8
        assert parts.shearing_rates[0] == pytest.approx(float(rate), rel=1e-8)
    np.testing.assert_allclose(rd.paper.homogeneity_degrees(H, p, q), [2] * dof + [k] * dof)


def test_the_papers_matrix_for_one_quartic_oscillator():
    S = rd.paper.local_coordinates(rd.models.quartic(), 2.0, 1.0)
    np.testing.assert_allclose(S, [[2, 4], [-1 / 12, 1 / 3]], atol=1e-12)


@pytest.mark.slow
def test_both_shearing_rates_of_the_uncoupled_quartic():
    H, p, q = rd.models.coupled_quartic(0.0), np.array([3.0, -4.0]), np.array([0.7, 1.1])
    E, E1 = H(p, q), first_energy(p, q)
    parts = rd.paper.decompose(H, p, q, TS, [first_energy])
    expected = np.eye(4) + np.diag([1 / (4 * E), E / (4 * E1 * (E - E1))], -2) * TS[-1]
    np.testing.assert_allclose(parts.M_prime[-1], expected, atol=1e-8)


def test_an_inhomogeneous_H_is_refused():
    H, alpha, _, ts, _ = case("henon_heiles_chaotic")
    with pytest.raises(ValueError, match="H must be a sum of homogeneous parts"):
        rd.paper.local_coordinates(H, alpha.p, alpha.q)
    with pytest.raises(ValueError, match="H must be a sum of homogeneous parts"):
        rd.find_frame(H, alpha, ts, rd.Reduced(frame="paper"))


@pytest.mark.parametrize("t", [0.0, 2.0])
def test_equal_saddles_mixed_by_a_rotation_diagonalise_symplectically(t):
    turn = np.kron(np.eye(2), [[0.6, -0.8], [0.8, 0.6]])
    M = turn @ scipy.linalg.expm(t * np.kron([[0, 1], [1, 0]], np.eye(2)))
    final, stretches, initial = rd.paper.diagonalise_symplectic(M)
    for O in (final, initial):
        assert_symplectic(O)
        np.testing.assert_allclose(O @ O.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(stretches, np.exp([-t, -t, t, t]))
    np.testing.assert_allclose(final @ M @ initial.T, np.diag(stretches), atol=1e-12)


def test_the_saddles_directions_at_its_fixed_point():
    parts = rd.paper.decompose(lambda p, q: (p @ p - q @ q) / 2, 0, 0, TS)
    assert parts.exponents == pytest.approx([1])
    assert parts.stable.prod() == pytest.approx(-0.5)
    assert parts.unstable.prod() == pytest.approx(0.5)
