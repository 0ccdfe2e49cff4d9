"""Overlaps on a cylinder."""

import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_within_errors
from tests.potentials import pendulum

TURN = [2 * np.pi]


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Full(), rd.Reduced()], ids=["full", "reduced"])
def test_a_pendulum_that_goes_over_the_top_returns(method):
    alpha = rd.WavePacket(4, 0, 1, 0.01)
    estimate = rd.return_probability(pendulum, alpha, [0, 1.68575], periods=TURN, method=method)
    assert_within_errors(estimate, np.array([1, 0.715]), floor=2e-3)


def test_a_free_rotor_that_winds_round_many_times():
    ts, images = np.array([3.0, 40.0]), 2 * np.pi * np.arange(-60, 61)[:, None]
    variance = 0.2 * (1 + ts**2 / 4)
    exact = np.sum(np.exp(-((2 * ts - images) ** 2) / (2 * variance)), 0) * np.sqrt(0.2 / variance)
    estimate = rd.return_probability(
        lambda p, q: p @ p / 2, rd.WavePacket(2, 0, 1, 0.2), ts, periods=TURN
    )
    assert_within_errors(estimate, exact)


@pytest.mark.parametrize(
    ("settings", "b", "message"),
    [
        ({"periods": [5.0]}, 1, r"H must be periodic in q\[0\]"),
        ({"periods": 2 * np.pi}, 1, "periods must be a list"),
        ({"periods": [-1]}, 1, "periods must be positive"),
        ({"periods": TURN}, 1e-3, "alpha must have a width in q under 1/8"),
        (
            {"periods": TURN, "method": rd.Reduced((), True)},
            1,
            "periods must be None with integrate",
        ),
    ],
)
def test_periods_that_would_mislead_are_refused(settings, b, message):
    with pytest.raises(ValueError, match=message):
        rd.return_probability(pendulum, rd.WavePacket(4, 0, b, 0.01), [0, 1.68575], **settings)
