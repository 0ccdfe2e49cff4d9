"""The kind of a jump is told rightly in any units, and whatever a parameter's value is."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import rdmc_jax as rd
from rdmc_jax._physics import System
from rdmc_jax.observables import mean_field
from tests.cases import ANY_UNITS, SI, SI_HBAR, Units, assert_within_errors


def nothing(p, q):
    return 0.0


def test_a_jump_with_a_constant_in_SI_units():
    system = rd.lindblad(nothing, lambda p, q: mean_field(p, q) - 3)
    result = rd.expectation(system, rd.coherent_state(0, hbar=SI_HBAR), mean_field, [10.0])
    assert_within_errors(result, np.array(3 * (1 - np.exp(-5))))


def kinds_of_jump(rng):
    """Functions of (z, x), with whether they only damp each coordinate by itself."""
    rates, phases = rng.uniform(0.5, 2, 3), np.exp(1j * rng.uniform(0, 6, 3))
    return [
        (lambda z, x: rates * phases * z, True),
        (lambda z, x: [rates * z, phases * z.conj()], True),
        (lambda z, x: jnp.fft.fft(z), True),
        (lambda z, x: np.array([1e9, 1, 0]) * z, True),
        (lambda z, x: [z, x], True),
        (lambda z, x: z - 1e-9, False),
        (lambda z, x: z + 0.3j * z.conj(), False),
        (lambda z, x: [1e9 * z[0], z[1] + 1e-3 * z[2]], False),
        (lambda z, x: [z, x[0] + 1j * x[1]], False),
    ]


@pytest.mark.parametrize("number", range(9))
def test_the_verdict_and_the_rates_are_the_same_in_any_units(number):
    rng = np.random.default_rng(number)
    jump, only_damps = kinds_of_jump(rng)[number]
    rates = []
    for units in (*ANY_UNITS, Units(*10 ** rng.uniform(-20, 20, 3))):
        system = rd.lindblad(nothing, lambda p, q, u=units: {"L": jump(u.field(p, q), q / u.q)})
        damping = System.of(system, 3, jnp.array(units.hbar)).jumps.damping
        assert (damping is not None) == only_damps
        if only_damps:
            diffusion = damping.diffusion
            rates.append([*damping.rate, diffusion.p / units.p**2, diffusion.q / units.q**2])
    for other in rates[1:]:
        np.testing.assert_allclose(other, rates[0], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "units", [Units(), pytest.param(SI, marks=pytest.mark.slow)], ids=["plain", "SI"]
)
def test_a_coupling_of_exactly_0_has_its_gradient(units):
    def mean(c):
        system = rd.lindblad(
            nothing, lambda p, q: units.field(p, q) @ jnp.array([1, c]) / units.t**0.5
        )
        alpha = units.packet([0, 0], 2**0.5 * np.array([2, 3]))
        return rd.expectation(system, alpha, units.field, [units.t], samples=4096).value[0, 0].real

    def exact(c):
        return (expm(-np.outer([1, c], [1, c]) / 2) @ [2, 3])[0]

    value, slope = jax.value_and_grad(mean)(0.0)
    # Each trajectory's value and slope scatter by under 1.
    np.testing.assert_allclose(
        [value, slope], [exact(0), (exact(1e-6) - exact(-1e-6)) / 2e-6], atol=5 / 64
    )


def test_a_lossy_gas_that_no_step_can_follow_is_refused_as_a_closed_one_is():
    gas = rd.models.bose_gas(16, 8.0, 1e20)
    for system in (gas, rd.lindblad(gas, lambda p, q: 0.1 * mean_field(p, q))):
        with pytest.raises(ValueError, match="no step meets"):
            rd.expectation(system, gas.coherent_state(10.0), gas.density, [1.0], samples=64)


@pytest.mark.slow
def test_both_modes_of_differentiation_go_through_a_stochastic_runge_kutta_solver():
    def mean(rate):
        system = rd.lindblad(nothing, lambda p, q: jnp.sqrt(rate) * mean_field(p, q))
        settings = {"solver": diffrax.GeneralShARK(), "samples": 1024}
        return (
            rd.expectation(system, rd.coherent_state(3), mean_field, [1.0], **settings)
            .value[0, 0]
            .real
        )

    forward = jax.jvp(mean, (1.0,), (1.0,))[1]
    assert forward == pytest.approx(-1.5 * np.exp(-0.5), abs=5 * 0.5 / 32)
    assert forward == pytest.approx(float(jax.grad(mean)(1.0)), rel=1e-9)


@pytest.mark.slow
def test_the_grid_warning_of_a_pumped_gas_has_a_true_figure():
    """Every momentum is pumped alike, and 7 of the 32 are high."""
    gas = rd.models.bose_gas(32, 16.0, 0.0)
    system = rd.lindblad(gas, lambda p, q: [(z := mean_field(p, q)).conj(), 0.05 * z**2])
    with pytest.warns(rd.AccuracyWarning, match="highest quarter") as caught:
        rd.expectation(
            system, gas.coherent_state(0.0), gas.density, [6.0], samples=64, ode_tol=1e-2
        )
    share = float(str(caught[0].message).split(": ")[1].split("%")[0]) / 100
    assert share == pytest.approx(7 / 32, abs=5 * (7 * 25 / 32**3 / 32) ** 0.5)
