"""Gases that depend on time, or have several components or a source."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdmc_jax as rd

from .units import in_both_units


def solver_of(estimate):
    return estimate.record.settings["solver"]


@pytest.mark.slow
@in_both_units
def test_a_shaken_trap_obeys_kohns_theorem(units):
    gas, ts = units.gas(centre=lambda t: 0.5 * jnp.sin(2 * t)), np.linspace(0, 3, 7)
    alpha = gas.bogoliubov_state(gas.ground_state(2000))
    n = rd.expectation(gas, alpha, gas.density, ts * units.time, samples=256)
    x = gas.positions[0] / units.length - 10
    centre = n.map(lambda n: n @ x / n.sum(1))
    expected = 0.5 * (2 * np.sin(ts) - np.sin(2 * ts)) / 3
    assert solver_of(n) == "SplitStep"
    assert (
        np.all(np.abs(centre.value - expected) < 5 * centre.stderr) and centre.stderr.max() < 1e-2
    )


@pytest.mark.slow
@in_both_units
def test_coupled_components_oscillate_at_rabis_frequency(units):
    gas, ts = units.gas(components=2, coupling=units.energy * 3 / 2), np.linspace(0, 2, 9)
    alpha = gas.coherent_state([units.gas().ground_state(2000), 0])
    n = rd.expectation(gas, alpha, gas.density, ts * units.time, samples=256)
    share = n.map(lambda n: n[:, 1].sum(1) / n.sum((1, 2)))
    assert solver_of(n) == "SplitStep" and n.value.shape == (9, 2, 64)
    assert np.all(np.abs(share.value - np.sin(3 * ts / 2) ** 2) < 5 * share.stderr)
    assert share.stderr.max() < 1e-3


X = np.arange(12) / 2
MASSES = np.array([1.0, 2.0])


def g(t):
    return [[0.02, 0.01 * jnp.cos(t)], [0.01 * jnp.cos(t), 0.03]]


def potential(x, t):
    return [jnp.cos(np.pi * x / 3 - t), 0.5]


def coupling(x, t):
    return jnp.where(t < 0.4, 0.5, 1.0) * jnp.exp(1j * (np.pi * x / 3 + 2 * t))


def source(t):
    return [0, 2 * jnp.exp(-1j * t)]


def mixture(strength=1.0):
    def pump(t):
        return [0, strength * source(t)[1]]

    return rd.models.bose_gas(
        12, 6, g, potential, MASSES, components=2, coupling=coupling, source=pump
    )


def gross_pitaevskii(t, flat):
    """The motion of the Weyl symbol, written out. A cell has the volume 1/2."""
    psi, k, pairs = flat.reshape(2, 12), 2 * np.pi * np.fft.fftfreq(12, 0.5), np.array(g(t))
    local = pairs @ (abs(psi) ** 2 - 1) - np.diag(pairs)[:, None]
    local += np.array(np.broadcast_arrays(*potential(X, t)))
    mixed = np.array([coupling(X, t) * psi[1], np.conj(coupling(X, t)) * psi[0] + source(t)[1]])
    return (
        -1j
        * (np.fft.ifft(k**2 / 2 / MASSES[:, None] * np.fft.fft(psi)) + local * psi + mixed).ravel()
    )


@pytest.mark.slow
def test_a_mixture_in_which_all_depends_on_time_follows_its_equation():
    gas = mixture()
    p, q = rd.ensemble(gas, gas.coherent_state([8, 5j]), [0, 1], samples=1)
    psi = gas.psi(p[0, 0], q[0, 0]).ravel()
    for span in ((0, 0.4 - 1e-13), (0.4, 1)):
        psi = solve_ivp(gross_pitaevskii, span, psi, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(gas.psi(p[1, 0], q[1, 0]).ravel(), psi, atol=1e-5)


@pytest.mark.slow
def test_the_terms_add_up_to_the_hamiltonian():
    gas, (p, q) = mixture(), np.random.default_rng(0).normal(size=(2, 24))
    terms = gas.split_form().captured(24).terms
    total = sum(term.energy(p, q, 0.7) for term in terms) - gas.dispersion.sum() / 2
    assert total == pytest.approx(float(gas(p, q, 0.7)), rel=1e-12)


@pytest.mark.slow
def test_a_mixtures_gradient_and_its_single_precision_agree_with_differences():
    def number(strength, **keywords):
        gas = mixture(strength)
        alpha = gas.coherent_state([8, 5j])
        n = rd.expectation(gas, alpha, gas.density, [1.0], samples=32, method=rd.Full(), **keywords)
        return n.value[0, 0].sum()

    difference = (number(1.001) - number(0.999)) / 0.002
    assert jax.grad(number)(1.0) == pytest.approx(float(difference), rel=1e-5)
    assert number(1.0, precision="single") == pytest.approx(float(number(1.0)), rel=1e-4)


@pytest.mark.slow
@in_both_units
def test_a_pumped_and_lossy_gas_fills_as_a_cavity_does(units):
    pump = 3 * units.energy / units.length**0.5
    gas = rd.models.bose_gas(
        8, 8 * units.length, 0, 2 * units.energy, units.mass, units.hbar, source=pump
    )
    lossy = rd.lindblad(gas, lambda p, q: rd.observables.mean_field(p, q) / units.time**0.5)
    ts = np.array([0.5, 3])
    psi = rd.expectation(lossy, gas.coherent_state(0), gas.psi, ts * units.time, samples=1024)
    expected = -3j * (1 - np.exp(-(2j + 0.5) * ts[:, None])) / (2j + 0.5) / units.length**0.5
    np.testing.assert_allclose(psi.value, expected * np.ones(8), rtol=1e-7)


@pytest.mark.parametrize(
    "given",
    [
        lambda x, y, t: (x + 2 * y) * t,
        lambda r, t: (r[0] + 2 * r[1]) * t,
        lambda x, y, *, t: (x + 2 * y) * t,
    ],
)
def test_each_form_of_a_moving_potential_is_read_alike(given):
    still = rd.models.bose_gas((3, 4), 2, 0.35, lambda x, y: (x + 2 * y) * 0.7)
    gas = rd.models.bose_gas((3, 4), 2, rd.pulse([0, 1], [0, 0.5], "linear"), given)
    p, q = np.random.default_rng(0).normal(size=(2, 12))
    assert gas(p, q, 0.7) == pytest.approx(float(still(p, q)), rel=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shape": (4, 4), "potential": lambda x, t: x * t}, "one number for each point"),
        ({"g": lambda t: np.sin(t)}, "JAX function if it takes t"),
        ({"dispersion": lambda k, t: k}, "cannot depend on time"),
        ({"coupling": 1.0}, "`components` is 2 or more"),
        ({"components": 3, "coupling": 1.0}, "matrix of 3 by 3"),
        ({"components": 2, "coupling": [[0, 1], [0, 0]]}, "Hermitian"),
        ({"components": 2, "g": [[1, 1], [0, 1]]}, "symmetric"),
        ({"components": 2, "g": [1, 2]}, "rows of length 2"),
        ({"components": 2, "potential": np.zeros((3, 8))}, "for the components"),
        ({"components": 2, "mass": [1, 2, 3]}, "one for each component"),
        ({"components": 0}, "components must be a whole number"),
        ({"components": 2, "shape": (4, 4), "potential": lambda r: r**2}, "a list of them"),
    ],
)
def test_bad_shapes_are_refused_at_once(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rd.models.bose_gas(**{"shape": 8, "lengths": 4, "g": 0.1, **keywords})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coupling", "g"])
def test_a_matrix_that_stops_being_hermitian_is_refused(name):
    matrix = {"g": 0.01, name: lambda t: [[0.01, 0], [0.01 * t, 0.01]]}
    gas = rd.models.bose_gas(8, 8, components=2, **matrix)
    with pytest.raises(ValueError, match="must be Hermitian and g symmetric"):
        rd.expectation(gas, gas.coherent_state(10), gas.density, [1.0], samples=32)


def test_a_gas_may_have_as_many_points_as_components():
    gas = rd.models.bose_gas(2, 2.0, 0.01, components=2)
    np.testing.assert_allclose(gas.dispersion, [[0, np.pi**2 / 2]] * 2)
