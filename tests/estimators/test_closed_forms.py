"""Small problems with known answers, for every method."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import rdmc_jax as rd
from tests.cases import assert_within_errors, random_packet

METHODS = pytest.mark.parametrize(
    "method",
    [rd.Auto(), rd.Full(), rd.Aligned(), rd.Reduced()],
    ids=lambda method: type(method).__name__,
)
TS = np.array([0.0, 1.0, 2.0])
oscillator = rd.models.harmonic()


def squares(p, q):
    return jnp.stack([p[0] ** 2, q[0] ** 2])


def quadratic(matrix):
    return lambda p, q: jnp.concatenate([p, q]) @ matrix @ jnp.concatenate([p, q]) / 2


def saddle(p, q):
    return (p @ p - q @ q) / 2


@METHODS
def test_the_ground_state_of_a_heavy_oscillator_stays_put(method):
    H, alpha = rd.models.harmonic(omega=2, mass=10), rd.WavePacket(0, 0, b=20)
    estimate = rd.expectation(H, alpha, squares, TS, method=method)
    assert_within_errors(estimate, np.array([10, 0.025]), floor=1e-9)


@pytest.mark.parametrize(
    "method", [None, rd.Full(), rd.Aligned(), rd.Reduced(), rd.Reduced((), True)]
)
@pytest.mark.parametrize("ts", [[0, 0, 1], [0, -1, 2], [2, 3, 7], [1.7, 0.01, -0.4]])
def test_a_coherent_state_returns_at_any_times(method, ts):
    estimate = rd.return_probability(oscillator, rd.WavePacket(0, 1, hbar=0.7), ts, method=method)
    assert_within_errors(estimate, np.exp(-(1 - np.cos(ts)) / 0.7))
    if not isinstance(method, rd.Full | rd.Aligned):
        assert (estimate.sampled_dims, estimate.samples, estimate.stderr.max()) == (0, 1, 0)


@METHODS
def test_time_zero_alone(method):
    estimate = rd.expectation(rd.models.quartic(), rd.WavePacket(3, 1), squares, [0], method=method)
    assert_within_errors(estimate, np.array([9.5, 1.5]))


@METHODS
def test_the_saddle(method):
    estimate = rd.return_probability(saddle, rd.WavePacket(0, 0), TS, method=method)
    assert_within_errors(estimate, 1 / np.cosh(TS))


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Aligned(), rd.Reduced(sampled_dims=2)])
def test_two_equal_saddles_where_singular_values_coincide(method):
    estimate = rd.return_probability(saddle, rd.WavePacket([0, 0], [0, 0]), TS, method=method)
    assert_within_errors(estimate, 1 / np.cosh(TS) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "ode_tol"), [(rd.Auto(), None), (rd.Auto(), 1e-8), (rd.Reduced(), None)]
)
def test_an_offset_of_H_and_si_units_change_nothing(method, ode_tol):
    def run(mass, length, time, offset):
        momentum, energy = mass * length / time, mass * length**2 / time**2
        numbers = jnp.array([mass, energy, length, offset])

        def H(p, q):
            m, depth, unit, shift = numbers
            return p @ p / (2 * m) + depth * jnp.sum((q / unit) ** 4) + shift

        alpha = rd.WavePacket(3 * momentum, 0, 3 * momentum / length, 0.1 * momentum * length)
        ts = time * np.array([0, 1.25, 2.5])
        return rd.return_probability(
            H, alpha, ts, method=method, samples=512, check=False, ode_tol=ode_tol
        )

    plain = run(1, 1, 1, 0)
    assert plain.value[2] > 0.3
    for changed in (run(1, 1, 1, 1e6), run(1, 1, 1, -4.5), run(1.4e-25, 1e-6, 1e-3, 0)):
        np.testing.assert_allclose(changed.value, plain.value, atol=1e-6)
        assert changed.energy_drift < (1e-8 if plain.step_error is None else 2 * plain.energy_drift)


@METHODS
def test_a_packet_squeezed_by_e10_at_45_degrees(method):
    wide, narrow = np.exp(20) / 2, np.exp(-20) / 2
    alpha = rd.WavePacket(0, 0, b=1 / np.cosh(20) - 1j * np.tanh(20))
    estimate = rd.expectation(oscillator, alpha, squares, TS, method=method)
    along = np.stack([np.cos(TS + np.pi / 4) ** 2, np.sin(TS + np.pi / 4) ** 2], 1)
    assert_within_errors(estimate, wide * along + narrow * (1 - along))


@pytest.mark.slow
@METHODS
def test_escapes_are_counted_and_warned_of(method):
    def H(p, q):
        return (p @ p + q @ q) / 2 - jnp.sum(q**4) / 4

    alpha = rd.WavePacket(0, 0, hbar=0.1)
    with pytest.warns(rd.AccuracyWarning, match="escaped to infinity"):
        estimate = rd.expectation(H, alpha, lambda p, q: q[0], [0, 10, 20], method=method)
    # Those above the barrier at 1/4, and those that start outside it.
    p, q = np.random.default_rng(0).normal(size=(2, 10**6)) * np.sqrt(0.05)
    share = np.mean(((p * p + q * q) / 2 - q**4 / 4 > 0.25) | (abs(q) > 1))
    assert abs(estimate.failed - share * 2**14) < 5 * np.sqrt(share * 2**14)
    assert np.isfinite(estimate.value).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Auto(), rd.Reduced()])
@pytest.mark.parametrize("seed", range(3))
def test_the_reduction_is_exact_for_any_quadratic_H(seed, method):
    settings = {"method": method, "check": False}
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4, 4))
    matrix = (matrix + matrix.T) / 2
    alpha, pure = random_packet(rng, 2), random_packet(rng, 2)
    beta = rd.GaussianState(pure.p, pure.q, 3 * pure.covariance, 0.7)
    M = np.array([scipy.linalg.expm(t * rd.paper.omega(2) @ matrix) for t in TS])
    mean, covariance = M @ alpha.centroid, M @ alpha.covariance @ M.mT
    K, d = covariance + beta.covariance, mean - beta.centroid
    exponent = np.einsum("ti,tij,tj->t", d, np.linalg.inv(K), d)
    overlap = rd.transport(quadratic(matrix), alpha, beta, TS, **settings)
    np.testing.assert_allclose(
        overlap.value, 0.49 * np.exp(-exponent / 2) / np.linalg.det(K) ** 0.5, rtol=1e-6
    )
    moment = rd.expectation(quadratic(matrix), alpha, lambda p, q: p[0] * q[1], TS, **settings)
    np.testing.assert_allclose(
        moment.value, covariance[:, 0, 3] + mean[:, 0] * mean[:, 3], rtol=1e-6
    )


@pytest.mark.parametrize("method", [rd.Auto(), rd.Reduced()])
def test_an_observable_beyond_cubic_is_not_linearised_for_a_quadratic_H(method):
    estimate = rd.expectation(
        oscillator, rd.WavePacket(0, 0), lambda p, q: q[0] ** 4, TS, method=method, check=False
    )
    assert_within_errors(estimate, np.array(0.75))


def test_a_thermal_state_of_an_oscillator():
    thermal = rd.GaussianState(0, 2, 1.5 * np.eye(2))
    estimate = rd.return_probability(oscillator, thermal, TS)
    np.testing.assert_allclose(estimate.value, np.exp(-4 * (1 - np.cos(TS)) / 3) / 3, rtol=1e-6)


@pytest.mark.parametrize("short_time", [False, True])
def test_the_initial_decay_of_an_oscillator(short_time):
    ts = np.array([0, 0.05, 0.1])
    decay = rd.paper.initial_decay(oscillator, rd.WavePacket(0, 10), ts, short_time=short_time)
    np.testing.assert_allclose(
        decay, np.exp(-100 * (1 - np.cos(ts))), atol=6e-3 if short_time else 1e-8
    )


@pytest.mark.slow
def test_a_rotational_pair_beside_a_shearing_one_is_not_sampled():
    def second(p, q):
        return (p[1] ** 2 + 4 * q[1] ** 2) / 2

    def H(p, q):
        return p[0] ** 2 / 2 + q[0] ** 4 + second(p, q)

    alpha, ts = rd.WavePacket([10, 3], [0, 1], b=[4, 1], hbar=0.1), np.linspace(0, 8, 3)
    method = rd.Reduced([second])
    frame = rd.find_frame(H, alpha, ts, method)
    assert [pair.kind for pair in frame.pairs] == ["rotational", "shearing"]
    estimate = rd.expectation(H, alpha, lambda p, q: q[1] ** 2, ts, method=method, check=False)
    assert estimate.sampled_dims == frame.sampled_dims == 1
    cos, sin = np.cos(2 * ts), np.sin(2 * ts) / 2
    truth = (cos + 3 * sin) ** 2 + 0.05 * (cos**2 + sin**2)
    np.testing.assert_allclose(estimate.value, truth, rtol=1e-3)
