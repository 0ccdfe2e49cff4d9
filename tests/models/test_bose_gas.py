"""The gas against closed forms. Those on one grid share one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_within_errors

POINTS, LENGTH, MASS, HBAR = 64, 24.0, 1.3, 0.7
TS = np.array([0.0, 1.0, 2.5])


def on_the_line(g, **options):
    options = {"potential": np.zeros(POINTS), "mass": MASS, "hbar": HBAR} | options
    return rd.models.bose_gas(POINTS, LENGTH, g, **options)


def observed(gas, psi, samples=1024):
    def f(p, q):
        return {"n": gas.density(p, q), "k": gas.momentum_occupations(p, q), "H": gas(p, q)}

    whole = rd.expectation(
        gas,
        gas.coherent_state(psi),
        f,
        TS,
        method=rd.Full(),
        sampler=rd.Spherical(),
        samples=samples,
    )
    return {
        name: rd.Estimate(TS, whole.value[name], whole.stderr[name], samples, 0, 0.0, 0)
        for name in whole.value
    }


def test_a_free_packet_spreads():
    gas, width, speed = on_the_line(0.0), 1.1, 0.3
    x = gas.positions[0] - 11
    psi = np.exp(-(x**2) / (4 * width**2) + 1j * MASS * speed * x / HBAR)
    now = width * np.hypot(1, HBAR * TS[:, None] / (2 * MASS * width**2))
    truth = width / now * np.exp(-((x - speed * TS[:, None]) ** 2) / (2 * now**2))
    # The rule is exact for a density under linear motion, so half a particle too many would show.
    np.testing.assert_allclose(observed(gas, psi)["n"].value, truth, atol=1e-8)


def bogoliubov_pairs(gas, interaction, ts):
    """The particles in each plane wave, once g n is switched on in a uniform condensate."""
    free = (HBAR * gas.wavenumbers[0][1:]) ** 2 / (2 * MASS)
    energy = jnp.sqrt(free * (free + 2 * interaction))
    return (interaction / energy * jnp.sin(energy * ts[:, None] / HBAR)) ** 2


def test_a_quench_makes_pairs_at_the_bogoliubov_frequencies():
    gas = on_the_line(0.8e-8)
    found = observed(gas, 1e4)["k"].value[:, 1:]
    np.testing.assert_allclose(found, bogoliubov_pairs(gas, 0.8, TS), atol=1e-4)


def test_a_bright_soliton_keeps_its_shape():
    g, speed = -1e-9, 4 * 2 * np.pi * HBAR / (MASS * LENGTH)
    gas, peak = on_the_line(g), HBAR**2 / (MASS * -g)
    x = gas.positions[0] - 12
    psi = np.sqrt(peak) / np.cosh(x) * np.exp(1j * MASS * speed * x / HBAR)
    truth = np.cosh(x - speed * TS[:, None]) ** -2.0
    np.testing.assert_allclose(observed(gas, psi)["n"].value / peak, truth, atol=1e-4)


@pytest.mark.slow
def test_the_number_is_conserved_and_the_energy_is_normally_ordered():
    g, cell, x = 0.05, LENGTH / POINTS, np.arange(POINTS) * 2 * np.pi / POINTS
    trap, psi = 0.4 * np.cos(x) + 0.2, 4 + np.sin(x) + 1j * np.cos(2 * x)
    found, density = observed(on_the_line(g, potential=trap), psi, 4096), abs(psi) ** 2
    for counted in (cell * found["n"].value, found["k"].value):
        np.testing.assert_allclose(counted.sum(1), cell * density.sum(), rtol=1e-12)
    slope = (np.cos(x) - 2j * np.sin(2 * x)) * 2 * np.pi / LENGTH
    energy = cell * np.sum(abs(HBAR * slope) ** 2 / (2 * MASS) + (trap + g / 2 * density) * density)
    assert_within_errors(found["H"], np.full(3, energy))
    assert found["H"].stderr.max() < g / (4 * cell) * POINTS / 20  # The least of the corrections.


@pytest.mark.slow
def test_the_gradient_in_g():
    ts, density = TS[1:2], 1e8

    def pairs(interaction):
        gas = rd.models.bose_gas(8, 8.0, interaction / density, mass=MASS, hbar=HBAR)
        estimate = rd.expectation(
            gas,
            gas.coherent_state(density**0.5),
            gas.momentum_occupations,
            ts,
            method=rd.Full(),
            sampler=rd.Spherical(),
            samples=32,
        )
        return estimate.value[0, 1:].sum()

    free = rd.models.bose_gas(8, 8.0, 0.0)
    truth = jax.grad(lambda interaction: bogoliubov_pairs(free, interaction, ts).sum())(0.8)
    assert jax.grad(pairs)(0.8) == pytest.approx(float(truth), rel=1e-4)


@pytest.mark.parametrize(
    ("psi", "doubt"),
    [
        (1.0, "about 0.4 particles for each mode"),
        (lambda x: 100.0 * (x < 12), "highest quarter of its momenta"),
    ],
)
def test_a_result_that_depends_on_the_grid_says_so(psi, doubt):
    with pytest.warns(rd.AccuracyWarning, match=f"depends on the grid.*{doubt}"):
        observed(on_the_line(1e-5), psi)


def test_a_lattices_band_may_be_full_and_is_the_bose_hubbard_model():
    cell = LENGTH / POINTS
    gas = on_the_line(1e-5, dispersion=lambda k: -2 * 0.4 * np.cos(k * cell))
    observed(gas, lambda x: 100.0 * (x < 12))  # A warning would be an error.
    p, q = np.random.default_rng(0).normal(size=(2, POINTS))
    lattice = rd.models.bose_hubbard(POINTS, 0.4, 1e-5 / cell, hbar=HBAR)
    assert gas(p, q) == pytest.approx(float(lattice(p, q)), rel=1e-12)


@pytest.mark.parametrize(
    "trap",
    [
        lambda x, y, z: x**2 + 2 * y + z,
        lambda *r: r[0] ** 2 + 2 * r[1] + r[2],
        lambda r: r[0] ** 2 + 2 * r[1] + r[2],
        lambda r: float(np.dot(r, [r[0], 2, 1])),
    ],
)
def test_a_trap_may_take_each_axis_or_one_point(trap):
    x, y, z = np.meshgrid([0, 1], [0, 2, 4], np.arange(4) / 4, indexing="ij")
    gas = rd.models.bose_gas((2, 3, 4), (2, 6, 1), 0.1, trap)
    np.testing.assert_allclose(gas.potential, x**2 + 2 * y + z)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((2, 2, 2, 2), 1.0, 1.0), "shape must have 1 to 3 axes"),
        ((8.5, 1.0, 1.0), "shape must"),
        (((1024, 512), 1.0, 1.0), "at most 262,144 points"),
        (((4, 4), (1.0, 2.0, 3.0), 1.0), "lengths must be one number or one for each"),
        ((4, -1.0, 1.0), "lengths must be positive"),
        (((4, 2), 1.0, 1.0, np.zeros((2, 4))), r"potential must .* shape \(4, 2\)"),
        ((4, 1.0, 1.0, lambda x, y: x), "potential must take an array for each of the 1 axes"),
        ((4, 1.0, np.nan), "g must"),
        ((4, 1.0, 1.0, 1j), "potential must"),
    ],
)
def test_a_wrong_gas_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rd.models.bose_gas(*arguments)


def test_a_state_must_suit_the_gas():
    gas = rd.models.bose_gas(4, 1.0, 1.0, hbar=0.5)
    with pytest.raises(ValueError, match=r"model's hbar = 0\.5"):
        rd.expectation(gas, rd.coherent_state(np.ones(4)), gas.density, TS)
    with pytest.raises(ValueError, match="must have length 4"):
        rd.expectation(gas, rd.coherent_state(np.ones(5), hbar=0.5), gas.density, TS)
