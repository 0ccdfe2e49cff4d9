"""g1, g2 and the condensate fraction, on Gaussian states whose moments Wick's theorem gives."""

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax.observables import condensate_fraction, g1, g2
from tests.models.units import NATURAL, in_both_units

FULL = {"method": rd.Full(), "samples": 2**13}


def close(estimate, expected, most_error):
    gaps = np.abs(estimate.value - expected)
    return np.all(gaps <= 5 * estimate.stderr + 1e-12) and estimate.stderr.max() < most_error


def warm_condensate(units, shape):
    """An ideal gas whose plane waves are thermal, beside an uneven coherent field."""
    size, rng = int(np.prod(shape)), np.random.default_rng(0)
    gas = rd.models.bose_gas(shape, units.length, 0, dispersion=0, hbar=units.hbar)
    mean = rng.uniform(1, 2, size) * np.exp(1j * rng.uniform(0, 1, size))
    waves = np.fft.fftn(np.eye(size).reshape(size, *shape), axes=(1, 2), norm="ortho")
    waves = waves.reshape(size, size)
    thermal = waves.conj().T * rng.uniform(0, 2, size) @ waves  # The mean of conj(z_i) z_j.
    real, imag = thermal.real + np.eye(size) / 2, thermal.imag
    covariance = units.hbar * np.block([[real, -imag], [imag, real]])
    p, q = np.array([mean.imag, mean.real]) * (2 * units.hbar) ** 0.5
    rho = np.outer(mean.conj(), mean) + thermal
    n = rho.diagonal().real
    pairs = np.outer(n, n) + abs(rho) ** 2 - np.outer(abs(mean), abs(mean)) ** 2
    return gas, rd.GaussianState(p, q, covariance, units.hbar), rho, pairs


def by_separation(matrix, shape):
    rows = matrix.reshape(*shape, *shape)
    return sum(np.roll(rows[place], np.negative(place), (0, 1)) for place in np.ndindex(shape))


@pytest.mark.slow
@in_both_units
def test_each_form_has_wicks_value(units):
    shape, ts = (3, 2), [0.0]
    gas, alpha, rho, pairs = warm_condensate(units, shape)
    n = rho.diagonal().real
    products = np.outer(n, n)
    assert close(g1(gas, alpha, ts, **FULL), by_separation(rho, shape) / n.sum(), 0.01)
    expected = (rho / products**0.5)[3].reshape(shape)
    assert close(g1(gas, alpha, ts, point=(1, 1), **FULL), expected, 0.01)
    expected = by_separation(pairs, shape) / by_separation(products, shape)
    assert close(g2(gas, alpha, ts, **FULL), expected, 0.02)
    assert close(
        g2(gas, alpha, ts, point=(1, 1), **FULL), (pairs / products)[3].reshape(shape), 0.02
    )
    expected = (pairs / products).diagonal().reshape(shape)
    assert close(g2(gas, alpha, ts, point="same", **FULL), expected, 0.02)
    expected = np.linalg.eigvalsh(rho)[-1] / n.sum()
    assert close(condensate_fraction(gas, alpha, ts, **FULL), expected, 0.005)


@pytest.mark.slow
def test_the_condensate_is_followed_as_it_moves_and_needs_no_mean_field():
    ring, ts = rd.models.bose_hubbard(5, U=0), [0, 0.7, 2.0]
    found = condensate_fraction(ring, rd.number_state([200, 0, 0, 50, 0]), ts, samples=4096)
    assert close(found, 0.8, 0.005)


@pytest.mark.slow
def test_a_bogoliubov_states_fraction_has_its_depletion_and_a_gradient():
    gas = NATURAL.gas()
    psi = gas.ground_state(2000)

    def fraction(temperature):
        alpha = gas.bogoliubov_state(psi, temperature)
        return condensate_fraction(gas, alpha, [0.0], method=rd.Full(), samples=1024)

    assert close(fraction(5.0), 2000 / 2022.5, 3e-4)
    difference = (fraction(5.01).value[0] - fraction(4.99).value[0]) / 0.02
    slope = jax.grad(lambda temperature: fraction(temperature).value[0])(5.0)
    np.testing.assert_allclose(slope, difference, rtol=0.01)


def test_components_are_measured_apart_through_a_lossy_sequence():
    gas = rd.models.bose_gas(4, 4, 0, components=2)
    system = rd.lindblad(rd.sequence([(gas, 1.0)]), rd.observables.mean_field)
    found = g2(system, gas.coherent_state([3, 5]), [1.0], samples=4096)
    assert found.value.shape == (1, 2, 4) and close(found, 1, 0.02)


def test_bad_points_and_a_biased_method_are_refused():
    gas = rd.models.bose_gas((4, 4), 4, 0)
    for keywords, message in (
        ({"point": 1}, "an index for each axis"),
        ({"point": (1, 4)}, "from -4 to 3"),
        ({"point": (1, 0.5)}, "whole number"),
        ({"method": rd.Reduced()}, "bias of g1"),
    ):
        with pytest.raises(ValueError, match=message):
            g1(gas, gas.coherent_state(3), [0], **keywords)
