import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import rdmc_jax as rd
from rdmc_jax._core import omega
from tests.cases import assert_within_errors
from tests.cli.jobs import rdmc, written


@pytest.mark.parametrize(
    ("mass", "frequency", "hbar"), [(3.0, 2.0, 1.0), (3.0, 2.0, 0.7), (1.6e-27, 7e14, 1.05e-34)]
)
@pytest.mark.parametrize("warmth", [0.0, 0.75, 1e4])
def test_a_thermal_oscillator(mass, frequency, hbar, warmth):
    def H(p, q):
        return p @ p / (2 * mass) + mass * frequency**2 * q @ q / 2

    alpha = rd.thermal_state(H, 0, 0, warmth * hbar * frequency, hbar)
    action = hbar / 2 / (np.tanh(0.5 / warmth) if warmth else 1)
    truth = [action * mass * frequency, action / (mass * frequency)]
    np.testing.assert_allclose(np.diagonal(alpha.covariance), truth, rtol=1e-12)


def quadratic(K):
    return lambda p, q: (x := jnp.concatenate([p, q]) - 1) @ K @ x / 2


@pytest.mark.parametrize("seed", range(3))
def test_coupled_modes_and_their_gradient(seed):
    root, direction = np.random.default_rng(seed).normal(size=(2, 6, 6))
    K = root @ root.T + np.eye(6) if seed else np.eye(6)  # The first has three equal frequencies.

    def covariance(s):
        H = quadratic(K + s * (direction + direction.T))
        return rd.thermal_state(H, np.ones(3), np.ones(3), 0.8 + s, 0.7).covariance

    def truth(s):
        generator = 0.35j * omega(3) @ (K + s * (direction + direction.T)) / (0.8 + s)
        return np.linalg.solve(scipy.linalg.tanhm(generator), 0.35j * omega(3)).real

    value, slope = jax.jvp(covariance, (0.0,), (1.0,))
    np.testing.assert_allclose(value, truth(0), atol=1e-12)
    np.testing.assert_allclose(slope, (truth(1e-6) - truth(-1e-6)) / 2e-6, atol=1e-7)
    assert jax.grad(lambda s: covariance(s).sum())(0.0) == pytest.approx(float(slope.sum()))


@pytest.mark.parametrize(
    ("K", "q", "temperature", "message"),
    [
        ([1.0, -1.0], 1, 1, "saddle"),
        ([1.0, 0.0], 1, 1, "flat"),
        ([1.0, 1.0], 3, 1, r"near p = \[1.\], q = \[1.\]"),
        ([1.0, 1.0], 1, -1, "temperature must not be negative"),
    ],
)
def test_a_thermal_state_needs_a_minimum(K, q, temperature, message):
    def covariance(q, temperature):
        return rd.thermal_state(quadratic(np.diag(K)), 1, q, temperature).covariance

    with pytest.raises(ValueError, match=message):
        covariance(q, temperature)
    assert np.isnan(jax.jit(covariance)(1.0 * q, 1.0 * temperature)[1, 1])


@pytest.mark.parametrize("hbar", [1.0, 0.7])
def test_number_states_on_a_beam_splitter(hbar):
    H, alpha = rd.models.bose_hubbard(2, U=0.0, hbar=hbar), rd.number_state([100, 100], hbar)

    def moments(p, q):
        n = rd.observables.occupations(p, q, hbar)[0]
        return jnp.array([n, (n - 100) ** 2 - 0.25])

    estimate = rd.expectation(H, alpha, moments, [0, hbar * np.pi / 4])
    # The exact variances are 0 and 5,050.
    assert_within_errors(estimate, np.array([[100, -0.25], [100, 100.5**2 / 2 - 0.25]]))
    assert estimate.stderr.max() < 10


def test_what_a_number_state_cannot_do_is_refused():
    H, alpha = rd.models.harmonic(), rd.number_state(3)
    with pytest.raises(TypeError, match=r"alpha must be a Gaussian.*NumberState"):
        rd.return_probability(H, alpha, [1.0])
    with pytest.raises(TypeError, match=r"Gaussian unless the method is rd.Full\(\) or rd.Auto"):
        rd.expectation(H, alpha, H, [1.0], method=rd.Reduced())
    with pytest.raises(ValueError, match="occupations must be whole numbers"):
        rd.number_state([1.5])


@pytest.mark.parametrize(
    ("state", "occupation"),
    [("number_state = [3]", 3), ("p = 0\nq = 0\ntemperature = 2", 1 / np.expm1(0.35))],
)
def test_a_job_names_either(tmp_path, state, occupation):
    job = f'[hamiltonian]\nmodel = "harmonic"\n[alpha]\n{state}\nhbar = 0.7\n[run]\ntimes = [1]\n'
    job += 'quantity = "expectation"\nobservables = "occupations"\nmethod = "full"'
    assert rdmc("run", written(tmp_path, job)) == 0
    result = rd.load(tmp_path / "job.nc")
    gap = abs(result.value["occupations"] - occupation)
    assert gap < 5 * result.stderr["occupations"] + 1e-6
