"""Packets in potentials that no fixed step serves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import rdmc_jax as rd
from tests.cases import assert_within_errors
from tests.potentials import eckart, kepler, norm_quartic, pendulum, table, vee, wall


def position(p, q):
    return q[0]


def full(H, alpha, f, ts, **settings):
    return rd.expectation(H, alpha, f, ts, **{"method": rd.Full(), "samples": 1024, **settings})


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [rd.Full(), rd.Aligned(), rd.Reduced()], ids=["full", "aligned", "reduced"]
)
def test_a_norm_at_the_origin(method):
    alpha = rd.WavePacket([1, 0], [0, 0])
    estimate = rd.expectation(norm_quartic, alpha, lambda p, q: q @ q, [0, 1, 2], method=method)
    assert_within_errors(estimate, np.array([1, 1.212, 1.057]), floor=1e-3)


@pytest.mark.slow
def test_a_force_that_is_nan_is_located_and_its_other_form_is_right():
    problem = rd.WavePacket(1.4, -200, 0.05), lambda p, q: q[0] > 0, [700]
    with pytest.warns(rd.AccuracyWarning, match=r"NaN or infinite at .* q = \[709\.7") as said:
        full(eckart, *problem)
    assert "escaped" not in str(said[0].message)
    passed = full(lambda p, q: p @ p / 2 + 1 - jnp.tanh(q[0]) ** 2, *problem)
    assert_within_errors(passed, scipy.special.ndtr((1.4 - np.sqrt(2)) / np.sqrt(0.025)))


@pytest.mark.slow
def test_a_table_runs_at_a_tolerance_that_it_states():
    ts = np.array([1.0, 2.0, 5.0])
    with pytest.warns(rd.AccuracyWarning, match="too rough.*held to 0.001"):
        estimate = rd.expectation(table, rd.WavePacket(1, 0), position, ts, samples=1024)
    assert_within_errors(estimate, np.sin(ts), floor=1e-4)
    assert estimate.energy_drift < 1e-3


@pytest.mark.slow
def test_a_kink_meets_the_default_tolerance():
    def exact(p, q, t):
        """In V = |q| the motion repeats parabolic arcs."""
        speed, side = np.sqrt(p * p + 2 * abs(q)), np.sign(q)
        arcs, phase = np.divmod(speed - side * p + t, 2 * speed)
        return side * (-1) ** arcs * phase * (speed - phase / 2)

    alpha, ts = rd.WavePacket(1, 0), np.array([1.0, 10.0])
    estimate = full(vee, alpha, position, ts)
    normals = rd.Sobol().draw(jax.random.key(0), jnp.arange(1024), 2, 1024).normals
    p, q = np.asarray(alpha.points(normals))
    np.testing.assert_allclose(estimate.value, exact(p, q, ts[:, None]).mean(1), atol=1e-7)
    assert estimate.energy_drift <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_rare_close_encounters_are_finished_accurately(traced):
    def invariants(p, q):
        spin = q[0] * p[1] - q[1] * p[0]
        return p[1] * spin - q[0] / jnp.sqrt(q @ q)  # Of the Runge-Lenz vector.

    def run(hbar):
        return full(kepler, rd.WavePacket([0, 0.7], [1, 0], hbar=hbar), invariants, [0, 5, 10])

    estimate = (jax.jit(run) if traced else run)(0.05)
    np.testing.assert_allclose(estimate.value, estimate.value[0], atol=1e-7)
    assert estimate.failed == 0 and estimate.energy_drift <= 1e-8


@pytest.mark.parametrize(
    ("H", "alpha", "settings", "cause"),
    [
        (wall(0.05), rd.WavePacket(1, -10, 1, 1e-4), {}, "jump in H.*not smooth"),
        (rd.models.harmonic(1e12), rd.WavePacket(1, 0), {}, "no step meets 1e-08"),
        (lambda p, q: p @ p + jnp.sin(1e9 * q[0]), rd.WavePacket(1, 0), {}, "no step meets"),
        (rd.models.quartic(), rd.WavePacket(1, 0), {"ode_tol": 1e-18}, "The drift got to"),
    ],
    ids=["wall", "stiff", "noise", "rounding"],
)
def test_when_no_step_will_do(H, alpha, settings, cause):
    with pytest.raises(ValueError, match=cause):
        full(H, alpha, position, [20], **settings)


@pytest.mark.slow
def test_hard_trajectories_fare_alike_in_any_chunk():
    def H(p, q):
        return (p @ p + q @ q) / 2 + (q[0] / 2.5) ** 20

    small, large = (
        full(H, rd.WavePacket(0, 0), lambda p, q: q @ q, [0.5], samples=2**17, chunk_size=size)
        for size in (None, 2**17)
    )
    np.testing.assert_allclose(large.value, small.value, rtol=1e-11)
    assert max(small.energy_drift, large.energy_drift) <= 1e-8


def test_a_packet_narrower_than_its_rounding():
    alpha = rd.WavePacket(0, 1, 1, 1e-34)
    with pytest.raises(ValueError, match="alpha must be wider than its rounding"):
        rd.return_probability(pendulum, alpha, [0.0])
    with pytest.warns(rd.AccuracyWarning, match="rounding of p and q"):
        assert full(pendulum, alpha, position, [0.0]).value[0] == 1
