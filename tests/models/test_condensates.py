"""Ground states and Bogoliubov states, against closed forms and direct diagonalisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._physics import bogoliubov

from .units import NATURAL, in_both_units


def covariance_of(state):
    factor = np.asarray(state.displacements(jnp.eye(2 * state.dof)))
    return factor @ factor.T / float(state.hbar)


def depletion(state):
    return (np.trace(covariance_of(state)) - state.dof) / 2


def mode_energies(state, temperature):
    """Invert coth(e / 2T) / 2, which are the covariance's symplectic eigenvalues."""
    omega = np.kron([[0, -1], [1, 0]], np.eye(state.dof))
    variances = np.sort(np.linalg.eigvals(omega @ covariance_of(state)).imag)[::-1]
    return 2 * temperature * np.arctanh(0.5 / variances[:3])


@pytest.fixture
def without_matrices(monkeypatch):
    """Make a small system take a large one's way."""
    return lambda: monkeypatch.setattr(bogoliubov, "MOST_DENSE_DOF", 0)


@in_both_units
def test_the_trap_has_its_known_ground_state_and_modes(units):
    gas = units.gas()
    psi = gas.ground_state(2000)
    own, x, k = (
        np.asarray(psi) * units.length**0.5,
        np.arange(64) * 20 / 64,
        NATURAL.gas().wavenumbers,
    )
    image = np.fft.ifft(k[0] ** 2 / 2 * np.fft.fft(own)) + ((x - 10) ** 2 / 2 + 0.01 * own**2) * own
    mu = np.vdot(own, image) / np.vdot(own, own)
    assert mu == pytest.approx(4.8730, abs=5e-5)
    np.testing.assert_allclose(image, mu * own, atol=1e-9)
    assert own.real.max() ** 2 == pytest.approx(481.98, abs=5e-3)
    cold, warm = (gas.bogoliubov_state(psi, T * units.energy) for T in (0, 5))
    assert isinstance(cold, rd.GaussianState)
    assert depletion(cold) == pytest.approx(1.560, abs=5e-4)
    assert depletion(warm) == pytest.approx(22.50, abs=5e-3)
    np.testing.assert_allclose(mode_energies(warm, 5), [1, 1.7518, 2.5147], atol=5e-5)


@pytest.mark.optimised
@in_both_units
def test_a_bogoliubov_state_moves_only_through_higher_terms(units):
    gas = units.gas()
    psi, ts = gas.ground_state(2000), np.linspace(0, 5, 21) * units.time
    for temperature, expected in ((0, 0.044e-2), (5, 0.62e-2)):
        alpha = gas.bogoliubov_state(psi, temperature * units.energy)
        n = rd.expectation(gas, alpha, gas.density, ts, samples=2048, sampler=rd.Spherical())
        peak = n.value[0].max()
        moved = np.abs(n.value - n.value[0]).max() / peak
        assert moved == pytest.approx(expected, rel=0.02, abs=float(4 * n.stderr.max() / peak))


@pytest.mark.slow
@in_both_units
@pytest.mark.parametrize("shape", [(24,), (4, 3, 2), (40, 36)])
def test_a_uniform_gas_has_bogoliubovs_occupations(units, shape):
    lengths, volume = np.multiply(shape, units.length), units.length ** len(shape)
    g = 0.01 * units.energy * volume
    gas = rd.models.bose_gas(shape, lengths, g, 0, units.mass, units.hbar)
    state = gas.bogoliubov_state((100 / volume) ** 0.5, 0.7 * units.energy)
    factor = np.asarray(state.displacements(jnp.eye(2 * state.dof)))
    found = (jax.vmap(gas.momentum_occupations, 1)(*np.split(factor, 2)) + 0.5).sum(0) - 0.5
    E = sum((k * units.length) ** 2 / 2 for k in gas.wavenumbers).ravel()[1:]
    e = np.sqrt(E * (E + 2))
    v_squared = ((E + 1) / e - 1) / 2
    expected = v_squared + (1 + 2 * v_squared) / np.expm1(e / 0.7)
    np.testing.assert_allclose(found.ravel(), [0, *expected], atol=1e-9)


def two_components():
    """A mixture whose state is complex, with unequal masses and a coupling that kicks."""

    def coupling(x):
        return 0.6 * np.exp(2j * np.pi * x / 10)

    def trap(x):
        return [(x - 5) ** 2 / 2, (x - 5.5) ** 2]

    g = [[0.02, 0.01], [0.01, 0.03]]
    return rd.models.bose_gas(24, 10, g, trap, [1, 2], components=2, coupling=coupling)


@pytest.mark.slow
def test_a_coupled_mixtures_state_is_stationary_under_the_linear_motion():
    gas = two_components()
    state = gas.bogoliubov_state(gas.ground_state(500), 1.0)
    x = np.asarray(state.centroid)

    def mean_field(x):  # The Weyl symbol at |z|^2 + 1/2 differs by a shift of each potential.
        shifts = np.repeat(np.array([0.02 + 0.01 / 2, 0.03 + 0.01 / 2]) * 24 / 10, 24)
        return gas(*jnp.split(x, 2)) + jnp.tile(shifts, 2) @ x**2 / 2

    slope = np.asarray(jax.jit(jax.grad(mean_field))(x))
    mu = slope @ x / (x @ x)
    np.testing.assert_allclose(slope, mu * x, atol=1e-9)
    omega = np.kron([[0, -1], [1, 0]], np.eye(48))
    across = np.eye(96) - (np.outer(x, x) + np.outer(omega @ x, omega @ x)) / (x @ x)
    motion = across @ omega @ (jax.jit(jax.hessian(mean_field))(x) - mu * np.eye(96)) @ across
    change = motion @ covariance_of(state)
    np.testing.assert_allclose(change + change.T, 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_the_series_gives_the_matrixs_covariance(temperature, without_matrices):
    gas = two_components()
    psi = gas.ground_state(500)
    exact = covariance_of(gas.bogoliubov_state(psi, temperature))
    without_matrices()
    state = gas.bogoliubov_state(psi, temperature)
    assert not isinstance(state, rd.GaussianState)
    np.testing.assert_allclose(covariance_of(state), exact, atol=2e-4)


@pytest.mark.slow
def test_a_state_without_matrices_runs_through_several_blocks_and_resumes(
    without_matrices, tmp_path
):
    gas, ts = NATURAL.gas(), np.linspace(0, 1, 70)
    psi = gas.ground_state(2000)
    exact = np.diagonal(covariance_of(gas.bogoliubov_state(psi, 5))).reshape(2, -1).sum(0)
    without_matrices()

    def run(temperature, samples):
        alpha, path = gas.bogoliubov_state(psi, temperature), tmp_path / "run.nc"
        return rd.expectation(gas, alpha, gas.density, ts, samples=samples, checkpoint=path)

    run(5, 256)
    n = run(5, 512)
    expected = abs(psi) ** 2 + (exact - 1) / 2 * 64 / 20
    assert np.all(np.abs(n.value[0] - expected) < 5 * n.stderr[0])
    np.testing.assert_allclose(n.value.sum(1), n.value[0].sum(), rtol=1e-11)
    with pytest.raises(FileExistsError, match="alpha"):
        run(4, 512)


@pytest.mark.slow
def test_uncoupled_components_keep_their_numbers_and_an_empty_one_is_vacuum():
    gas = NATURAL.gas([[0.01, 0.005], [0.005, 0.02]], components=2)
    numbers = (abs(gas.ground_state([1500, 500])) ** 2).sum(1) * 20 / 64
    np.testing.assert_allclose(numbers, [1500, 500])
    state = gas.bogoliubov_state(gas.ground_state([2000, 0]), 5)
    assert depletion(state) == pytest.approx(22.50, abs=5e-3)
    np.testing.assert_allclose(np.diagonal(covariance_of(state)).reshape(2, 2, -1)[:, 1], 0.5)


@pytest.mark.slow
def test_a_ring_with_a_flux_has_a_plane_wave_and_its_modes():
    J = np.exp(0.9j) * np.roll(np.eye(6), 1, 1)
    ring = rd.models.bose_hubbard(J=J + J.conj().T, U=0.02, hbar=0.5)
    z = ring.ground_state(600)
    k = 2 * np.pi * np.arange(6) / 6
    np.testing.assert_allclose(z, 10 * np.exp(-1j * k[1] * np.arange(6)), atol=1e-9)
    E = 2 * np.cos(0.9 - k[1]) * (1 - np.cos(k[1:]))
    expected = np.sum((E + 2) / np.sqrt(E * (E + 4)) - 1) / 2
    assert depletion(ring.bogoliubov_state(z)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_gradients_reach_g_the_trap_the_number_and_the_temperature(is_large, without_matrices):
    if is_large:
        without_matrices()
    normals = np.random.default_rng(0).normal(size=(64, 2))

    def spread(numbers):
        g, omega, particles, temperature = numbers
        gas = rd.models.bose_gas(32, 16, g / 100, lambda x: (omega * (x - 8)) ** 2 / 2)
        state = gas.bogoliubov_state(gas.ground_state(1000 * particles), temperature)
        return jnp.sum(state.points(normals) ** 2 * np.tile(np.arange(-16, 16) ** 2, 2)[:, None])

    at, steps = np.array([1.0, 1.1, 0.9, 2.0]), 1e-4 * np.eye(4)
    differences = [(spread(at + step) - spread(at - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(
        jax.jit(jax.grad(spread))(at), differences, rtol=2e-3 if is_large else 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_a_psi_that_is_no_minimum_is_refused_by_name(is_large, without_matrices):
    if is_large:
        without_matrices()
    gas = NATURAL.gas()
    with pytest.raises(ValueError, match="must be stationary"):
        gas.bogoliubov_state(NATURAL.gas(0.011).ground_state(2000))
    with pytest.raises(ValueError, match="unstable"):
        rd.models.bose_gas(64, 20, -0.01).bogoliubov_state(10.0)
    with pytest.raises(ValueError, match="unstable"):  # It flows faster than sound.
        rd.models.bose_gas(64, 20, 0.01).bogoliubov_state(lambda x: 3 * np.exp(0.4j * np.pi * x))
    with pytest.warns(rd.AccuracyWarning, match="few particles outside"):
        gas.bogoliubov_state(gas.ground_state(2000), 1000)


@pytest.mark.slow
def test_a_free_soliton_is_found_and_its_flat_direction_is_refused():
    def soliton(g):
        gas = rd.models.bose_gas(64, 20, g)
        psi = gas.ground_state(1000, guess=lambda x: np.exp(-((x - 10) ** 2)))
        return jnp.sum((psi.real**2 + psi.imag**2) ** 2) * 20 / 64, psi

    (squared, _), slope = jax.value_and_grad(soliton, has_aux=True)(-0.002)
    np.testing.assert_allclose([squared, slope], np.array([0.002, -1]) * 1000**3 / 6, rtol=1e-4)
    with pytest.raises(ValueError, match="costs it no energy"):
        rd.models.bose_gas(64, 20, -0.0015).bogoliubov_state(soliton(-0.0015)[1])


def test_under_jit_a_refused_state_is_nan():
    gas = NATURAL.gas()
    psi, centre = gas.ground_state(2000), jax.jit(lambda psi: gas.bogoliubov_state(psi).q)
    assert np.isfinite(centre(psi)).all() and np.isnan(centre(1.1 * psi)).all()


@pytest.mark.parametrize(
    ("keywords", "particles", "message"),
    [
        ({}, -1, "particles must be positive"),
        ({}, [1, 2], "particles must be one number"),
        ({"components": 2}, 100, "one number for each component"),
        ({"components": 2, "coupling": 1.0}, [100, 0], "the coupling moves them"),
        ({"source": 1.0}, 100, "source must be 0"),
    ],
)
def test_bad_numbers_of_particles_are_refused(keywords, particles, message):
    with pytest.raises(ValueError, match=message):
        NATURAL.gas(**keywords).ground_state(particles)
