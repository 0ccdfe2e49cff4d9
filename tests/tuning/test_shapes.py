"""Tuning a packet's shape."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdmc_jax as rd
from tests.cases import case


@pytest.mark.optimised
def test_tuning_on_the_gap_beats_the_papers_dilation():
    H, alpha, _, ts, _ = case("quartic_1d_curved")
    method = rd.Reduced(integrate_constants=True)
    tuned = rd.tune_shape(H, alpha, rd.losses.reduction_gap(H, ts, method=method)).packet
    reduced = rd.return_probability(H, tuned, ts, method=method, check=False).value
    full = rd.return_probability(H, tuned, ts, method=rd.Full(), samples=2**16, key=7).value
    later = rd.paper.after_initial_decay(full)
    assert np.linalg.norm((reduced - full)[later]) < 0.018 * np.linalg.norm(full[later])


@pytest.mark.optimised
@pytest.mark.parametrize(("optimizer", "slack"), [(None, 0.3), (optax.lbfgs(), 0.05)])
def test_the_least_curvature(optimizer, slack):
    H, alpha, *_ = case("quartic_1d_curved")
    tuning = rd.tune_shape(H, alpha, rd.losses.curvature(H), optimizer)
    assert tuning.packet.b[0, 0] == pytest.approx(15.4 - 5.2j, abs=slack)
    assert np.linalg.det(tuning.packet.A) == pytest.approx(1)
    assert len(tuning.plot().lines) == 2
    assert "b = [[15." in repr(tuning) and f"loss {tuning.losses.min():.5g}" in repr(tuning)


@pytest.mark.slow
def test_restrictions_and_a_free_centroid():
    goal = rd.WavePacket([1, 0], [0, 2], [[2 + 1j, 0.5], [0.5, 3]])

    def loss(packet):
        return jnp.sum(abs(packet.b - goal.b) ** 2) + jnp.sum(
            (packet.centroid - goal.centroid) ** 2
        )

    start, H = rd.WavePacket([0, 0], [0, 0]), rd.models.harmonic()
    free = rd.tune_shape(H, start, loss, steps=200, move_centroid=True)
    assert free.losses.min() < 1e-4
    bound = rd.tune_shape(H, start, loss, real=True, diagonal=True).packet
    np.testing.assert_allclose(bound.b, np.diag([2, 3]), atol=0.01)
    assert not bound.centroid.any()


def test_a_loss_that_is_not_finite_stops_and_keeps_the_best():
    with pytest.raises(FloatingPointError, match="loss must be finite.*at step") as stopped:
        rd.tune_shape(
            rd.models.harmonic(), rd.WavePacket(0, 0), lambda a: jnp.log(a.b[0, 0].real - 0.5)
        )
    assert 0.5 < stopped.value.tuning.packet.b[0, 0].real < 1


def test_a_thermal_state_at_zero_temperature_is_a_packet():
    H = rd.models.harmonic(2.0)
    tuning = rd.tune_shape(H, rd.thermal_state(H, 0, 0, 0), lambda a: abs(a.b[0, 0] - 1) ** 2)
    np.testing.assert_allclose([tuning.initial.b, tuning.packet.b], [[[2]], [[1]]], atol=0.01)
    with pytest.raises(TypeError, match="not that of a pure state"):
        rd.tune_shape(H, rd.thermal_state(H, 0, 0, 1), lambda a: a.b[0, 0].real)
