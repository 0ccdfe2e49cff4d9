"""The mixture and the integral along the flow, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_covers, assert_within_errors, relative, ring

QUADRATURE = {"method": rd.Full(), "sampler": rd.Grid(7), "samples": 300**2}
quartic = rd.models.quartic()


def soft(p, q):
    """Its modes are independent, so an overlap of D is that of one to the power D."""
    return jnp.sum((p * p + q * q) / 2 + 0.03 * q**4)


def modes(count, b=1.0, q=0.1):
    return rd.WavePacket([0] * count, [q] * count, b)


@pytest.mark.optimised
def test_the_mixture_covers_a_product_of_twelve_overlaps():
    ts = [0.0, 1.0, 3.0]
    truth = rd.return_probability(soft, modes(1), ts, **QUADRATURE).value ** 12

    def run(key):
        return rd.return_probability(soft, modes(12), ts, samples=2048, key=key, ode_tol=1e-6)

    assert "a mixture of the density and its square" in str(run(0))
    assert (run(0).value[0], run(0).stderr[0]) == (pytest.approx(1, abs=1e-13), 0)
    assert_covers(run, truth)


@pytest.mark.parametrize("covariance", [0.5, 2.0])
def test_the_mixture_between_two_states(covariance):
    def run(count, **settings):
        beta = rd.GaussianState([0.2] * count, [0] * count, covariance)
        return rd.transport(soft, modes(count, 1.3), beta, [0.0, 2.0], **settings)

    assert_within_errors(run(4), run(1, **QUADRATURE).value ** 4)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["score", "path"])
def test_the_mixtures_gradient(gradient):
    def overlap(x, count, **settings):
        alpha = modes(count, x[0], x[1])
        return rd.return_probability(soft, alpha, [2.0], **settings).value[0]

    x = jnp.array([1.5, 0.3])
    truth = [
        (overlap(x + step, 1, **QUADRATURE) ** 4 - overlap(x - step, 1, **QUADRATURE) ** 4) / 2e-4
        for step in 1e-4 * np.eye(2)
    ]
    found = rd.gradient(lambda x, key: overlap(x, 4, key=key, gradient=gradient, samples=4096), x)
    assert np.all(np.abs(found.grad - np.array(truth)) < 4 * found.stderr)
    assert np.all(found.stderr < 0.05 * np.abs(found.grad))


@pytest.mark.optimised
def test_a_ring_of_128_sites_agrees_between_keys():
    H, alpha = ring(128, 100, energies=1.9)
    one, other = (
        rd.return_probability(H, alpha, [0, 2.5, 5, 10], samples=8192, key=key) for key in (0, 1)
    )
    assert one.value[0] == pytest.approx(1, abs=1e-12)
    assert np.all(np.abs(one.value - other.value) <= 4 * np.hypot(one.stderr, other.stderr))


@pytest.mark.optimised
@pytest.mark.parametrize("ts", [np.linspace(0, 3, 101), np.linspace(2, -1, 101)])
def test_integrating_along_the_flow_lowers_the_error_and_covers(ts):
    alpha = rd.WavePacket(6, 0)
    truth = rd.return_probability(quartic, alpha, ts, **QUADRATURE).value

    def run(key, **settings):
        return rd.return_probability(quartic, alpha, ts, samples=1024, key=key, **settings)

    assert "along the flow" in str(run(0))
    assert relative(run(0).stderr, run(0, method=rd.Aligned()).stderr) < 0.8
    assert_covers(run, truth, at=np.argmax(truth * (ts > 1)))


@pytest.mark.slow
def test_along_the_flow_between_two_packets_on_a_cylinder():
    def pendulum(p, q):
        return p @ p / 2 - jnp.cos(q[0])

    packets = rd.WavePacket(4, 0, 1, 0.05), rd.WavePacket(3.8, 1, 2, 0.05)
    problem = pendulum, *packets, np.linspace(0, 4, 128)
    estimate = rd.transport(*problem, periods=[2 * np.pi])
    assert estimate.choice.along_flow
    truth = rd.transport(*problem, periods=[2 * np.pi], **QUADRATURE).value
    assert_within_errors(estimate, truth, sigmas=6, floor=1e-4)


@pytest.mark.slow
def test_uneven_times_and_derivatives_in_time_are_not_convolved():
    def run(ts, plan=None):
        alpha = rd.WavePacket(6, 0)
        return rd.return_probability(quartic, alpha, ts, samples=256, ode_tol=1e-10, plan=plan)

    even = jnp.linspace(0, 3, 101)
    uneven, plan = even.at[50].add(1e-3), run(even).plan
    traced = jax.jit(lambda ts: run(ts, plan))
    assert plan.choice.along_flow and not run(uneven).choice.along_flow
    np.testing.assert_allclose(traced(uneven).value, run(uneven, plan).value, atol=1e-8)
    np.testing.assert_allclose(traced(even).value, run(even).value, atol=1e-12)
    nudge = jnp.zeros(101).at[3].set(1.0)
    slopes = jax.jvp(lambda ts: traced(ts).value, (even,), (nudge,))[1]
    above, below = (run(even + step * nudge, plan).value for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, atol=1e-5)


def test_an_escape_outside_the_output_times_is_no_failure():
    def slope(p, q):
        return p @ p / 2 - q[0] ** 8

    # The centroid reaches infinity at t = 0.13, within the margin after the last time.
    alpha, ts = rd.WavePacket(20, 0, 1, 1e-4), np.linspace(0, 0.11, 128)
    estimate = rd.return_probability(slope, alpha, ts, samples=256)
    assert estimate.choice.along_flow and estimate.failed == 0


@pytest.mark.slow
def test_an_escape_forward_in_time_leaves_negative_times_alone():
    def hill(p, q):
        return (p @ p + q @ q) / 2 - jnp.sum(q**4) / 4

    def run(ts):
        return rd.return_probability(hill, rd.WavePacket(0, 0, hbar=0.3), ts, method=rd.Full())

    with pytest.warns(rd.AccuracyWarning, match="escaped"):
        both = run([-0.01, 20.0])
    assert both.value[0] == pytest.approx(1, abs=1e-3)
