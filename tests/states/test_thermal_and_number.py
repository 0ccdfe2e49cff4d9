import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import rdmc_jax as rd
from rdmc_jax._core import omega
from tests.cases import ANY_UNITS, SI_HBAR, assert_within_errors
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


@pytest.mark.slow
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
    H, alpha = rd.models.harmonic(), rd.number_state(30)
    with pytest.raises(TypeError, match=r"alpha must be a Gaussian.*NumberState"):
        rd.return_probability(H, alpha, [1.0])
    with pytest.raises(TypeError, match=r"Gaussian unless the method is rd.Full\(\) or rd.Auto"):
        rd.expectation(H, alpha, H, [1.0], method=rd.Reduced())
    with pytest.raises(ValueError, match="occupations must be whole numbers"):
        rd.number_state([1.5])


@pytest.mark.parametrize(
    ("state", "occupation"),
    [("number_state = [30]", 30), ("p = 0\nq = 0\ntemperature = 2", 1 / np.expm1(0.35))],
)
def test_a_job_names_either(tmp_path, state, occupation):
    job = f'[hamiltonian]\nmodel = "harmonic"\n[alpha]\n{state}\nhbar = 0.7\n[run]\ntimes = [1]\n'
    job += 'quantity = "expectation"\nobservables = "occupations"\nmethod = "full"'
    assert rdmc("run", written(tmp_path, job)) == 0
    result = rd.load(tmp_path / "job.nc")
    gap = abs(result.value["occupations"] - occupation)
    assert gap < 5 * result.stderr["occupations"] + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("occupations", [[0, 1000, 0], [200, 0]])
@pytest.mark.parametrize("around", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_an_empty_mode_is_the_gaussian_vacuum(occupations, around):
    def moments(occupations):
        alpha, f = rd.number_state(occupations), lambda p, q: jnp.array([q**4, p**2 * q**2])
        return rd.expectation(rd.models.harmonic(), alpha, f, [0.0], method=rd.Full())

    n = np.array(occupations, float)
    truth = np.where(n == 0, [[0.75], [0.25]], np.outer([3 / 8, 1 / 8], (2 * n + 1) ** 2))
    assert_within_errors(around(moments)(n), truth)


def test_a_mode_of_few_bosons_warns():
    for few in (1, 4):
        with pytest.warns(rd.AccuracyWarning, match=f"Mode 1 has the occupation {few}"):
            rd.number_state([100, few])
    assert rd.number_state([5, 100]).sampled_dims == 2


@pytest.mark.parametrize("units", ANY_UNITS, ids=["plain", "SI"])
@pytest.mark.parametrize("trapped", [False, True], ids=["free", "free to turn"])
def test_a_flat_direction_is_refused_however_it_is_rounded(units, trapped):
    def molecule(p, q):
        x, energy = q.reshape(2, 3) / units.q, units.hbar / units.t
        bond = 50 * (jnp.linalg.norm(x[0] - x[1]) - 2) ** 2
        return energy * (jnp.sum((p / units.p) ** 2) / 2000 + bond + trapped * x.sum(0) @ x.sum(0))

    rng = np.random.default_rng(0)
    for stretch in (0, 1e-15, 1e-12, 1e-9, 1e-6, -1e-9) * 2:
        axis = rng.normal(size=3)
        q = np.r_[axis, -axis] / np.linalg.norm(axis) * (1 + stretch) * units.q
        with pytest.raises(ValueError, match="flat"):
            rd.thermal_state(molecule, 0 * q, q, 0.01 * units.hbar / units.t, units.hbar)


def test_a_condensate_whose_phase_is_nearly_flat_is_refused():
    lattice = rd.models.bose_hubbard(2, U=0.01, energies=1 - 0.01 * 1010)
    for excess in (0, 1e-14, 1e-10, 1e-6):
        q = np.full(2, (2 * 1011) ** 0.5 * (1 + excess))
        with pytest.raises(ValueError, match="flat"):
            rd.thermal_state(lattice, 0 * q, q, 5.0)


def test_a_soft_mode_is_not_flat_but_may_be_anharmonic():
    frequencies = np.array([1e-6, 1.0])
    state = rd.thermal_state(rd.models.harmonic(frequencies), [0, 0], [0, 0], 0.0)
    np.testing.assert_allclose(state.covariance.diagonal()[2:], 0.5 / frequencies, rtol=1e-3)
    with pytest.warns(rd.AccuracyWarning, match="far from stationary"):
        rd.thermal_state(lambda p, q: (p @ p + q @ q) / 2 + jnp.sum(q**4), 0, 0, 3.0)


@pytest.mark.slow
@pytest.mark.parametrize("hbar", [1.0, SI_HBAR])
def test_a_ground_state_has_an_autocorrelation(hbar):
    K, ts = (
        np.array([[2, 0.3, 0.2, 0], [0.3, 1, 0, -0.4], [0.2, 0, 1, 0.5], [0, -0.4, 0.5, 3]]),
        np.array([0.5, 2.0]),
    )

    def H(p, q):
        return jnp.r_[p, q] @ K @ jnp.r_[p, q] / 2

    energy = np.abs(np.linalg.eigvals(omega(2) @ K)).sum() / 4
    ground, warm = (rd.thermal_state(H, [0, 0], [0, 0], T * hbar, hbar) for T in (0.0, 0.3))
    np.testing.assert_allclose(
        rd.autocorrelation(H, ground, ts).value, np.exp(-1j * energy * ts), atol=1e-6
    )
    with pytest.raises(TypeError, match="only a pure one"):
        rd.autocorrelation(H, warm, ts)
