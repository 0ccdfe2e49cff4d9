import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import rdmc_jax as rd
from rdmc_jax import observables
from tests.cases import assert_within_errors, relative


def quadratures(z):
    return np.sqrt(2) * np.imag(z), np.sqrt(2) * np.real(z)


def test_weyl_symbols_and_bonds():
    z = np.array([1.5 + 0.5j, -0.3 + 2j, 0.7j])
    x, U, energies = abs(z) ** 2, np.array([1.0, 2.0, 3.0]), np.array([0.1, 0.2, 0.4])
    on_site = U / 2 * (x * x - 2 * x + 0.5) + energies * (x - 0.5)
    bonds = -0.7 * 2 * (z.conj() * np.roll(z, -1)).real
    for sites, periodic, count in [(3, True, 3), (3, False, 2), (2, True, 1), (1, True, 0)]:
        H = rd.models.bose_hubbard(
            sites, 0.7, U[:sites], energies=energies[:sites], periodic=periodic
        )
        assert H(*quadratures(z[:sites])) == pytest.approx(
            on_site[:sites].sum() + bonds[:count].sum()
        )
    np.testing.assert_allclose(observables.occupations(*quadratures(z)), x - 0.5)
    np.testing.assert_allclose(observables.occupations_squared(*quadratures(z)), x * x - x)


@pytest.mark.parametrize("sites", [3, 12])
def test_any_hopping_matrix_equals_the_form_in_amplitudes(sites):
    rng = np.random.default_rng(sites)
    J = np.triu(rng.normal(size=(sites, sites)) + 1j * rng.normal(size=(sites, sites)), 1)
    J += J.conj().T
    model, p, q = rd.models.bose_hubbard(J=J, U=0.0, hbar=0.3), *rng.normal(size=(2, sites))
    own = rd.models.from_amplitudes(lambda z: -z.conj() @ J @ z, hbar=0.3)
    ours, theirs = (jax.tree.leaves(jax.value_and_grad(H, (0, 1))(p, q)) for H in (model, own))
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), atol=1e-12)


def test_the_gradient_in_the_hopping():
    p, q = np.array([[1.0, 2.0, 3.0], [0.5, -1.0, 2.0]])
    slope = jax.grad(lambda J: rd.models.bose_hubbard(3, J)(p, q))(1.0)
    assert slope == pytest.approx(-(p @ np.roll(p, 1) + q @ np.roll(q, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "bias"), [(rd.Full(), 1e-6), (rd.Reduced(), 0.01)])
def test_one_site_dephases(method, bias):
    H, alpha = rd.models.bose_hubbard(1, U=1.0), rd.coherent_state(2.0)
    estimate = rd.expectation(H, alpha, observables.mean_field, [0.3], method=method, check=False)
    assert_within_errors(estimate, np.array(0.637876 - 1.511152j), floor=bias)


def test_free_bosons_stay_coherent():
    z0, ts = np.array([3, 1j, 0]), np.array([0, 0.4, 1.3])
    z = np.array([scipy.linalg.expm(1j * t * (1 - np.eye(3))) @ z0 for t in ts])
    H, alpha = rd.models.bose_hubbard(3, U=0.0), rd.coherent_state(z0)

    def f(p, q):
        return observables.one_body_density(p, q), observables.momentum_occupations(p, q)

    density, momenta = rd.expectation(H, alpha, f, ts, check=False).value
    np.testing.assert_allclose(density, z.conj()[:, :, None] * z[:, None], atol=1e-6)
    np.testing.assert_allclose(momenta, abs(np.fft.fft(z)) ** 2 / 3, atol=1e-6)
    variances = observables.occupation_variances(H, alpha, ts, method=rd.Full())
    assert_within_errors(variances, abs(z) ** 2)
    assert variances.stderr.max() < 0.05


@pytest.mark.slow
def test_a_stationary_state_where_H_and_N_have_one_gradient():
    H = rd.models.bose_hubbard(3, J=1.0, U=0.004)
    alpha, ts = rd.coherent_state(jnp.full(3, 20.0)), np.linspace(0, 12, 121)
    frame = rd.find_frame(H, alpha, ts)
    assert frame.curvature["H"] > 1 > frame.curvature["constants[0]"]
    reduced, full = (
        rd.expectation(
            H, alpha, observables.mean_field, ts, method=method, samples=2048, check=False
        )
        for method in (rd.Reduced(), rd.Full())
    )
    assert relative(reduced.value - full.value, full.stderr) < 4
