"""A pulse counts however short it is beside the whole run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._physics import System

UP, WHEN, WIDTH = rd.spin_state([0, 0, 1]), 2e-3, 16e-9
PULSES = {
    "two sides": lambda t: jnp.where((t > WHEN) & (t < WHEN + WIDTH), 1, 0),
    "a distance": lambda t: 1.0 * (abs(t - WHEN) < WIDTH / 2),
    "a square": lambda t: 1.0 * ((t - WHEN) ** 2 < WIDTH**2 / 4),
    "a train": lambda t: ((t - 1e-4) % 1e-3 < WIDTH) / 3,
    "a triangle": lambda t: jnp.maximum(1 - abs(t - WHEN) / WIDTH, 0),
    "a table": lambda t: jnp.interp(t, WHEN + WIDTH * np.arange(3), np.eye(3)[1]),
    "a Gaussian": lambda t: 16 / np.pi**0.5 * jnp.exp(-((16 * (t - WHEN) / WIDTH) ** 2)),
    "soft edges": lambda t: (jnp.tanh((t - WHEN) / 1e-9) - jnp.tanh((t - WHEN - WIDTH) / 1e-9)) / 2,
}


def z_after(H, ts):
    return rd.expectation(H, UP, lambda s: s[0, 2], ts, samples=32).value


def driven(pulse):
    return lambda s, t: np.pi / WIDTH * pulse(t) * s[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two sides", pytest.param("a Gaussian", marks=pytest.mark.slow)])
def test_a_pi_pulse_between_two_points_of_the_scan(name):
    np.testing.assert_allclose(z_after(driven(PULSES[name]), [1e-3, 3e-3]), [0.5, -0.5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", PULSES)
def test_its_edges_are_found_however_it_is_written(name):
    system = System.of(driven(PULSES[name]), UP.space).scheduled(jnp.array([3e-3]), None, UP)
    edges = np.asarray(system.schedule.listed)
    ts = np.linspace(edges[:-1], edges[1:], 2001)[:, np.diff(edges) < 1e-6]
    areas = PULSES[name]((ts[1:] + ts[:-1]) / 2) * np.diff(ts, axis=0)
    assert float(areas.sum()) == pytest.approx(WIDTH, rel=1e-5)


@pytest.mark.slow
def test_under_jit_its_time_may_be_traced():
    def later(pulse):
        return jax.jit(lambda delay: z_after(driven(lambda t: pulse(t - delay)), [3e-3]))(1e-4)

    np.testing.assert_allclose(later(PULSES["two sides"]), -0.5, atol=1e-6)
    assert np.isnan(later(PULSES["a Gaussian"]))


def test_a_pulse_that_the_clock_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="t = 200 .* rd.sequence"):
        z_after(lambda s, t: 3e12 * s[0, 0] * ((t > 200) & (t < 200 + 1e-12)), [201.0])


@pytest.mark.parametrize("length", [1e-9, 1e-12, 1e-20])
def test_a_stage_keeps_its_own_duration(length):
    wait, pulse = (
        rd.models.spins(field=[1e-30, 0, 0]),
        rd.models.spins(field=[np.pi / length, 0, 0]),
    )
    system = rd.sequence(
        [(pulse, length), (wait, 200), (pulse, length), (wait, 1), (pulse, length)]
    )
    found = z_after(system, [0, 199, 200.5, system.duration])
    np.testing.assert_allclose(found, [0.5, -0.5, 0.5, -0.5], atol=1e-9)


@pytest.mark.slow
def test_a_moving_trap_and_two_close_steps_hide_nothing():
    x = np.linspace(0, 10, 2048)

    def H(p, q, t):
        return p @ p + q[0] * (jnp.exp(-4 * (x - t) ** 2).sum() + (t > 3) + 1.0 * (t > 3 + 1e-6))

    alpha = rd.WavePacket(0, 0)
    assert System.of(H, 1).scheduled(jnp.array([9.0]), None, alpha).schedule.listed is None
