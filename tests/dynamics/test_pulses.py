"""Pulses: their values against SciPy's, and the motion that they drive against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import rdmc_jax as rd

VACUUM = rd.coherent_state(0)


def forced(force):
    """An oscillator whose z(T) is exp(-iT) times the integral of i force(t) exp(it) / sqrt(2)."""
    return lambda p, q, t: (p @ p + q @ q) / 2 - force(t) * q[0]


def amplitude(force, last, **keywords):
    field = rd.observables.mean_field
    return rd.expectation(forced(force), VACUUM, field, [last], **keywords).value[0, 0]


def exact_amplitude(edges, heights, last):
    return jnp.exp(-1j * last) * heights @ jnp.diff(jnp.exp(1j * edges)) / 2**0.5


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 4, 9, 600])
def test_the_kinds_agree_with_scipy_in_any_unit_of_time(count):
    rng = np.random.default_rng(count)
    times = 1e-15 * np.cumsum(rng.uniform(0.2, 1, count))
    values = rng.normal(size=(count, 2)) + 1j * rng.normal(size=(count, 2))
    ts = np.r_[times, rng.uniform(0, 1.2 * times[-1], 50)]
    inside = np.clip(ts, times[0], times[-1])
    expected = {
        "constant": values[np.searchsorted(times, inside, side="right") - 1],
        "linear": np.transpose([np.interp(ts, times, column) for column in values.T]),
        "cubic": CubicSpline(times * 1e15, values)(inside * 1e15),
    }
    for kind, curve in expected.items():
        np.testing.assert_allclose(rd.pulse(times, values, kind)(ts), curve, atol=1e-10)


def test_a_value_for_each_interval_is_off_outside_them():
    force = rd.pulse([1, 2, 3], [5, 7])
    assert force(np.array([0.9, 1, 1.9, 2, 3, 3.1])).tolist() == [0, 5, 5, 7, 7, 0]


@pytest.mark.slow
def test_a_piece_far_narrower_than_the_scan_is_followed_though_its_time_is_shifted_and_scaled():
    edges, heights = np.array([1.2345, 1.2345 + 1e-7, 2.5]), np.array([2e7, 0.3])
    in_microseconds = rd.pulse(1e6 * (edges - 1), heights)
    found = amplitude(lambda t: in_microseconds(1e6 * (t - 1)), 4.0)
    assert found == pytest.approx(complex(exact_amplitude(edges, heights, 4.0)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_tall_narrow_piece_does_not_shorten_every_step(wrap):
    """It turns the phase by its area. Even steps would have to number a hundred million."""

    def turned(area):
        detuning = rd.pulse([1.0, 1.0 + 1e-7], area[None] * 1e7)
        H = rd.models.from_amplitudes(lambda z, t: (1 + detuning(t)) * abs(z[0]) ** 2)
        return rd.expectation(H, rd.coherent_state(2), rd.observables.mean_field, [3.0]).value

    assert wrap(turned)(jnp.array(7.0))[0, 0] == pytest.approx(2 * np.exp(-10j), abs=1e-5)


@pytest.mark.slow
def test_a_repeated_pulse_is_found_by_the_scan():
    once = rd.pulse([0, 0.25], [1.0])
    edges = np.ravel(np.arange(4)[:, None] + [0, 0.25])
    exact = exact_amplitude(edges, np.resize([1.0, 0.0], 7), 3.9)
    assert amplitude(lambda t: once(t % 1), 3.9) == pytest.approx(complex(exact), abs=1e-7)


@pytest.mark.slow
def test_gradients_reach_the_values_and_the_times():
    start = jnp.array([0.3, 1.1, 1.7, 2.4]), jnp.array([0.5, 0.0, -1.0])
    found = jax.jit(jax.grad(lambda both: amplitude(rd.pulse(*both), 3.0).real))(start)
    exact = jax.grad(lambda both: exact_amplitude(*both, 3.0).real)(start)
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(exact), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "times must increase"),
        (([0, 1, 2], [1]), "values must have a first axis of length 2 or 3"),
        (([0, 1, 2], [1, 2], "linear"), "values must have a first axis of length 3"),
        (([0, 1], [1, np.nan]), "values must be finite"),
        (([0], [1], "cubic"), "two or more"),
        (([0, 1], [1, 2], "spline"), "kind must be one of"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        rd.pulse(*arguments)


def test_traced_times_that_do_not_increase_give_nan():
    at = jax.jit(lambda times: rd.pulse(times, [1.0, 2.0], "linear")(0.5))
    assert at(jnp.array([0.0, 1.0])) == 1.5
    assert np.isnan(at(jnp.array([1.0, 0.0])))
