"""Textbook problems, posed as a new user would, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.special

import rdmc_jax as rd
from tests.cases import assert_within_errors

pytestmark = pytest.mark.slow

HBAR, RUBIDIUM = 1.054571817e-34, 1.443e-25


def double_pendulum(p, q):
    gap = q[0] - q[1]
    kinetic = (p[0] ** 2 + 2 * p[1] ** 2 - 2 * p[0] * p[1] * jnp.cos(gap)) / (1 + jnp.sin(gap) ** 2)
    return kinetic / 2 - 2 * jnp.cos(q[0]) - jnp.cos(q[1])


def spline(p, q):
    knots = np.linspace(-6, 6, 41)
    pieces = jnp.asarray(scipy.interpolate.CubicSpline(knots, np.cosh(knots / 2)).c)
    i = jnp.clip(jnp.searchsorted(knots, q[0]) - 1, 0, 39)
    return p @ p / 2 + jnp.polyval(pieces[:, i], q[0] - jnp.asarray(knots)[i])


def tweezer(p, q):
    return p @ p / (2 * RUBIDIUM) - 1.4e-28 * jnp.exp(-2 * (q @ q) / 1e-12)


def fput(p, q):
    stretch = jnp.diff(q, prepend=0, append=0)
    return p @ p / 2 + jnp.sum(stretch**2 / 2 + stretch**3 / 12 + stretch**4 / 8)


def vortices(p, q):
    i, j = np.triu_indices(3, 1)
    return -jnp.sum(jnp.log((p[i] - p[j]) ** 2 + (q[i] - q[j]) ** 2)) / 2


# H, the state and the last time.
ENSEMBLES = {
    "relativistic oscillator": (
        lambda p, q: jnp.sqrt(1 + p @ p) + q @ q / 2,
        rd.WavePacket(0, 5),
        30,
    ),
    "massless particle": (lambda p, q: jnp.abs(p[0]) + q @ q / 2, rd.WavePacket(1, 2, 1, 0.1), 8),
    "double pendulum": (double_pendulum, rd.WavePacket([0, 0], [2, 2], 1, 0.01), 6),
    "dissociating Morse": (rd.models.morse(2.0), rd.WavePacket(2, 0), 40),
    "Lennard-Jones impact": (
        lambda p, q: p @ p / 2 + 4 * (q[0] ** -12 - q[0] ** -6),
        rd.WavePacket(-8, 20),
        6,
    ),
    "soft floor": (
        lambda p, q: p @ p / 2 + q[0] + 500 * jnp.minimum(q[0], 0) ** 2,
        rd.WavePacket(0, 3),
        15,
    ),
    "polar Kepler": (
        lambda p, q: (p[0] ** 2 + (p[1] / q[0]) ** 2) / 2 - 1 / q[0],
        rd.WavePacket([0, 0.4], [1, 0], 1, 0.003),
        6,
    ),
    "logarithmic well": (
        lambda p, q: p @ p / 2 + jnp.log(q @ q) / 2,
        rd.WavePacket([0, 0.2], [2, 0], 1, 0.05),
        10,
    ),
    "spline table": (spline, rd.WavePacket(1, 0), 20),
    "atom in a tweezer": (tweezer, rd.WavePacket([3e-27, 0], [0, 2e-7], 1e-20, HBAR), 5e-4),
    "Toda ring": (
        lambda p, q: p @ p / 2 + jnp.sum(jnp.exp(q - jnp.roll(q, 1))),
        rd.WavePacket([4, 0, 0, 0, -1], [0] * 5),
        10,
    ),
    "thermal FPUT chain": (fput, rd.GaussianState([0] * 8, [0] * 8, 0.5), 10),
    "Josephson junction": (
        rd.models.bose_hubbard(2, U=0.01),
        rd.coherent_state(occupations=[900, 100]),
        5,
    ),
    "three vortices": (vortices, rd.WavePacket([0, 1, 0], [1, 0, -0.5], 1, 0.005), 4),
}


@pytest.mark.parametrize("name", ENSEMBLES)
def test_an_ensemble_agrees_with_scipy_on_the_same_points(name):
    H, alpha, end = ENSEMBLES[name]
    ts, count, units = np.linspace(0, end, 4), 32, np.sqrt(np.diagonal(alpha.covariance))
    estimate = rd.expectation(
        H, alpha, lambda p, q: jnp.concatenate([p, q]), ts, method=rd.Full(), samples=count
    )
    form = rd.paper.omega(alpha.dof)
    field = jax.jit(lambda t, x: form @ jax.grad(lambda x: H(*jnp.split(x, 2)))(x))
    normals = rd.Sobol().draw(jax.random.key(0), jnp.arange(count), len(units), count).normals
    tolerances = {"rtol": 1e-12, "atol": 1e-12 * units, "max_step": end / 200}
    paths = [
        scipy.integrate.solve_ivp(field, (0, end), x, "DOP853", ts, **tolerances).y.T
        for x in np.asarray(alpha.points(normals)).T
    ]
    np.testing.assert_allclose(estimate.value / units, np.mean(paths, 0) / units, atol=1e-4)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_default_is_right_and_reduced_is_right_or_warns(name, recwarn):
    H, alpha, end = ENSEMBLES[name]
    problem = H, alpha, lambda p, q: p[0] ** 2, np.linspace(0, end, 9)
    default, reduced, full = (
        rd.expectation(*problem, method=method, samples=4096, key=key)
        for key, method in enumerate([None, rd.Reduced(), rd.Full()])
    )
    noise = np.linalg.norm([default.stderr, full.stderr])
    assert np.linalg.norm(default.value - full.value) < 4 * noise
    allowed = 0.03 * np.linalg.norm(full.value) + 4 * np.linalg.norm(reduced.bias_stderr)
    assert reduced.biased or np.linalg.norm(reduced.value - full.value) < allowed
    assert [each.category for each in recwarn] == [rd.LinearizationWarning] * reduced.biased


def test_a_falling_packet():
    ts = np.array([0, 0.3, 1.0])
    estimate = rd.return_probability(lambda p, q: p @ p / 2 + 2 * q[0], rd.WavePacket(0, 0), ts)
    exact = np.exp(-2 * ts**2) / np.sqrt(1 + ts**2 / 4)
    np.testing.assert_allclose(estimate.value, exact, rtol=1e-7)


def test_a_cyclotron_orbit():
    def H(p, q):
        return ((p[0] + q[1] / 2) ** 2 + (p[1] - q[0] / 2) ** 2) / 2

    ts = np.linspace(0, 50, 6)
    estimate = rd.expectation(
        H, rd.WavePacket([1, 0], [0, 0], 0.5), lambda p, q: q[0] + 1j * q[1], ts
    )
    np.testing.assert_allclose(estimate.value, 1j * (np.exp(-1j * ts) - 1), atol=1e-6)


def test_a_parametric_amplifier():
    ts = np.array([1.0, 15.0])
    estimate = rd.expectation(
        lambda p, q: p @ q, rd.WavePacket(0, 0), lambda p, q: (q[0] ** 2, p[0] ** 2), ts
    )
    np.testing.assert_allclose(estimate.value, np.exp(2 * np.outer([1, -1], ts)) / 2, rtol=1e-5)


def test_an_inverse_square_barrier():
    def H(p, q):
        return p @ p / 2 + 1e-3 / q[0] ** 2

    ts, alpha = np.array([0.0, 5.0, 20.0]), rd.WavePacket(-2, 10)
    estimate = rd.expectation(H, alpha, lambda p, q: q[0] ** 2, ts, method=rd.Aligned())
    assert_within_errors(estimate, 100.5 - 40 * ts + (4.5 + 2e-3 / 98.5) * ts**2)


def test_a_pendulum_just_under_its_separatrix():
    m, ts = 1 - 1e-6, np.linspace(0, 40, 5)
    q = rd.trajectory(lambda p, q: p @ p / 2 - jnp.cos(q[0]), 2 * np.sqrt(m), 0, ts)[1][:, 0]
    np.testing.assert_allclose(
        q, 2 * np.arcsin(np.sqrt(m) * scipy.special.ellipj(ts, m)[0]), atol=1e-6
    )


def test_rutherford_scattering():
    H = lambda p, q: p @ p / 2 + 1 / jnp.linalg.norm(q)  # noqa: E731
    p = rd.trajectory(H, [1, 0], [-1e7, 0.5], [2e7])[0][0]
    assert np.arctan2(p[1], p[0]) == pytest.approx(2 * np.arctan(2), abs=1e-5)


def test_arenstorfs_orbit_closes():
    mu = 0.012277471

    def H(p, q):
        earth, moon = (jnp.hypot(q[0] - x, q[1]) for x in (-mu, 1 - mu))
        return p @ p / 2 + q[1] * p[0] - q[0] * p[1] - (1 - mu) / earth - mu / moon

    p, q = [0, 0.994 - 2.00158510637908252], [0.994, 0]
    np.testing.assert_allclose(rd.trajectory(H, p, q, [17.0652165601579626])[1][0], q, atol=1e-8)


def test_the_exponent_of_an_upturned_pendulum():
    exponents = rd.lyapunov_exponents(lambda p, q: p @ p / 2 - 4 * jnp.cos(q[0]), 0, np.pi, 5.0)
    M = np.array([[np.cosh(10), 2 * np.sinh(10)], [np.sinh(10) / 2, np.cosh(10)]])
    np.testing.assert_allclose(
        exponents, np.log(np.linalg.norm(M, 2)) / 5 * np.array([1, -1]), rtol=1e-7
    )
