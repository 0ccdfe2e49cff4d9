"""Herman and Kluk's propagator is exact for a quadratic H, phase included."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_within_errors, random_packet
from tests.quantum import under_quadratic

# Several periods apart, out of order, and of both signs.
TS = np.array([9.0, 0.0, 0.3, -7.0, 23.0])


def random_problem(seed, dof, squeezing=1.0, hbar=1.3):
    rng = np.random.default_rng(seed)
    root, slope = rng.normal(size=(2 * dof, 2 * dof)) / 2, rng.normal(size=2 * dof) / 3
    hessian = root @ root.T + 0.5 * np.eye(2 * dof)
    alpha, beta = (random_packet(rng, dof, hbar) for _ in range(2))
    alpha = rd.WavePacket(alpha.p, alpha.q, squeezing * alpha.b, alpha.hbar)

    def H(p, q):
        x = jnp.concatenate([p, q])
        return x @ hessian @ x / 2 + slope @ x

    return (H, alpha, beta, TS), under_quadratic(
        lambda t: hessian, lambda t: slope, alpha, beta, TS
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "dof", [1, pytest.param(2, marks=pytest.mark.slow), 3, pytest.param(6, marks=pytest.mark.slow)]
)
def test_any_quadratic_H_and_any_shapes(dof):
    for seed, squeezing in enumerate([1, 1, 30, 1 / 30][: 4 if dof < 4 else 1]):
        problem, truth = random_problem(seed, dof, squeezing=squeezing)
        found = rd.amplitude(*problem)
        assert found.samples == 1 and not found.stderr.any()
        np.testing.assert_allclose(found.value, truth, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        rd.Full(),
        pytest.param(rd.Reduced(), marks=pytest.mark.slow),
        pytest.param(rd.Aligned(), marks=pytest.mark.slow),
        pytest.param(rd.Reduced(sampled_dims=2), marks=pytest.mark.slow),
        pytest.param(rd.Reduced(sampled_dims=2, share=0.3), marks=pytest.mark.slow),
        pytest.param(rd.Reduced(share=0), marks=pytest.mark.slow),
    ],
)
def test_every_method_has_that_mean(method):
    problem, truth = random_problem(2, 2, hbar=8.0)
    found = rd.amplitude(*problem, method=method, samples=2**13, check=False)
    assert np.all(found.stderr < 0.1 * np.abs(truth))
    assert_within_errors(found, truth, floor=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("hbar", [1.0, 0.3])
def test_the_ground_state_and_its_line(hbar):
    ts = np.linspace(0, 60, 121)
    found = rd.autocorrelation(rd.models.harmonic(), rd.WavePacket(0, 0, hbar=hbar), ts)
    np.testing.assert_allclose(found.value, np.exp(-0.5j * ts), atol=1e-7)
    spectrum = rd.spectrum(found)
    np.testing.assert_allclose(spectrum.peaks.positions, [hbar / 2], rtol=1e-4)
    np.testing.assert_allclose(np.trapezoid(spectrum.value, spectrum.energies), 1, atol=1e-5)
    np.testing.assert_allclose(spectrum.frequencies * hbar, spectrum.energies)


def test_all_modes_may_pass_a_caustic_at_once():
    """With b far from m omega, each mode's phase leaps by pi, and two leaps look like none."""
    ts = np.array([0.11, 1.0, 7.3])
    found = rd.autocorrelation(rd.models.harmonic(50.0), rd.WavePacket([0, 0], [0, 0]), ts)
    np.testing.assert_allclose(found.value, 1 / (np.cos(50 * ts) + 25.01j * np.sin(50 * ts)), 1e-4)


def test_a_saddle_and_free_flight_keep_their_digits():
    ts = np.array([1.0, 20.0, 90.0])
    for curvature, truth in ((-1, np.cosh(ts)), (0.0, 1 + 0.5j * ts)):
        found = rd.autocorrelation(
            lambda p, q, k=1.0 * curvature: (p @ p + k * q @ q) / 2, rd.WavePacket(0, 0), ts
        )
        np.testing.assert_allclose(found.value, truth**-0.5, rtol=1e-5)


def test_the_step_follows_the_phase():
    """The action is 1e8 times hbar."""
    hbar, ts = 1e-6, 2 * np.pi * np.array([1, 31])
    found = rd.autocorrelation(rd.models.harmonic(), rd.WavePacket(0, 1, hbar=hbar), ts)
    np.testing.assert_allclose(found.value, -1, atol=3e-4)


def test_si_units():
    mass, omega, hbar = 1.6e-27, 5e14, 1.05e-34
    alpha, ts = rd.WavePacket(0, 2e-11, mass * omega, hbar), np.array([1, 20.3]) / omega
    found = rd.autocorrelation(rd.models.harmonic(omega, mass), alpha, ts)
    quanta = mass * omega * 2e-11**2 / (2 * hbar)
    truth = np.exp(quanta * (np.exp(-1j * omega * ts) - 1) - 0.5j * omega * ts)
    np.testing.assert_allclose(found.value, truth, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Dopri8(), marks=pytest.mark.slow)])
def test_a_drive_with_a_jump(solver):
    def H(p, q, t):
        return p @ p / 2 + (1 + 0.3 * jnp.cos(t)) * q @ q / 2 - q[0] * (t > 2.5)

    alpha, beta = (random_packet(np.random.default_rng(seed), 1) for seed in (0, 1))
    ts = np.array([1.0, 17.0, -8.0])
    hessian, slope = lambda t: np.diag([1, 1 + 0.3 * np.cos(t)]), lambda t: np.r_[0, -1 * (t > 2.5)]
    truth = under_quadratic(hessian, slope, alpha, beta, ts)
    np.testing.assert_allclose(rd.amplitude(H, alpha, beta, ts, solver=solver).value, truth, 1e-5)


@pytest.mark.slow
def test_gradients_of_the_exact_route():
    def found(omega, b, t):
        alpha = rd.WavePacket(0, 0, b)
        return rd.autocorrelation(rd.models.harmonic(omega), alpha, t[None]).value[0] ** -2

    def truth(omega, b, t):
        return jnp.cos(omega * t) + 0.5j * (omega / b + b / omega) * jnp.sin(omega * t)

    at = jnp.array([1.3, 0.6, 11.0])
    ours, theirs = (jax.grad(lambda x, f=f: (f(*x) * (1 + 2j)).real)(at) for f in (found, truth))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "breaks", "transform"),
    [
        (0.008, None, jax.jit),
        (1e-4, [3.05], lambda f: f),
        pytest.param(1e-4, [3.05], jax.jit, marks=pytest.mark.slow),
    ],
)
def test_a_pulse_that_turns_a_resting_packet_once_changes_its_sign(width, breaks, transform):
    """Only the root moves. The first takes fixed steps, and the others adapt theirs."""

    def H(p, q, t):
        pulse = jnp.exp(-(((t - 3.05) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        return (1 + 2 * np.pi * pulse) * (p @ p + q @ q) / 2

    found = transform(lambda q: rd.autocorrelation(H, rd.WavePacket(0, q), [6.1], breaks=breaks))
    np.testing.assert_allclose(found(0.0).value, -np.exp(-3.05j), atol=1e-7)
