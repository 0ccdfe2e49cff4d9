"""Wineland's parameter and the collective moments, and the gradients that tune them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdmc_jax as rd
from rdmc_jax.observables import collective_spin_moments, spin_squeezing
from tests.spins.classical import along_x, assert_agrees, couplings


def twisted(count, ts):
    """Kitagawa and Ueda's solution of H = (S^z)^2."""
    A, B = 1 - np.cos(2 * ts) ** (count - 2), 4 * np.sin(ts) * np.cos(ts) ** (count - 2)
    return (1 + (count - 1) / 4 * (A - np.hypot(A, B))) / np.cos(ts) ** (2 * count - 2)


def twisting(s):
    return s[:, 2].sum() ** 2


def twisting_of_modes(p, q):
    return jnp.diff(rd.observables.occupations(p, q))[0] ** 2 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "alpha"),
    [
        (twisting, along_x(200)),
        (rd.models.spins(Jz=2), along_x(200)),
        (twisting, rd.spin_state([1, 0, 0], 100)),
        (twisting_of_modes, rd.coherent_state([10, 10])),
    ],
    ids=["own", "model", "one large spin", "two modes"],
)
def test_twisting_200_spins_squeezes_as_the_exact_solution_does(H, alpha):
    ts = np.array([0, 0.02, 0.05])
    np.testing.assert_allclose(truth := twisted(200, ts), [1, 0.0621, 0.0842], atol=5e-5)
    result = spin_squeezing(H, alpha, ts, samples=2**16)
    assert_agrees(result, truth, truth * [1e-9, 0.02, 0.05])


@pytest.mark.slow
def test_free_spins_that_decay_are_never_squeezed():
    ts, system = np.array([0.5, 1, 2]), rd.lindblad(rd.models.spins(), rd.spin_bath(decay=1))
    assert_agrees(spin_squeezing(system, along_x(6), ts), 1 / (np.exp(-ts) + np.expm1(-ts) ** 2))


@pytest.mark.slow
def test_a_heisenberg_model_keeps_the_squeezing_that_it_is_given():
    J = couplings(6)
    system = rd.sequence([(rd.models.spins(Jz=2), 0.2), (rd.models.spins(J, J, J), 3)])
    first, last = spin_squeezing(system, along_x(6), [0.2, 3.2], samples=1024, ode_tol=1e-8).value
    assert first < 0.6 and float(last) == pytest.approx(float(first), rel=1e-5)


def test_only_a_spin_one_half_has_its_product_with_itself_replaced():
    s = np.random.default_rng(0).normal(size=(2, 3))
    np.testing.assert_allclose(collective_spin_moments(s[:1]), np.eye(3) / 4, atol=1e-15)
    f, H = jax.jit(collective_spin_moments), rd.models.spins()
    for sizes in ([0.5, 0.5], [0.5, 3], [2, 3]):
        result = rd.expectation(H, rd.spin_state([[0, 0, 1]] * 2, sizes), f, [0], samples=1024)
        assert_agrees(result, np.diag([sum(sizes) / 2, sum(sizes) / 2, sum(sizes) ** 2]))


@pytest.mark.slow
def test_gradients_reach_couplings_pulses_and_directions():
    def loss(x):
        drive = rd.pulse([0, 0.4, 0.8], x[:2])
        H = rd.models.spins(x[2] * couplings(4), 0, 1, lambda t: drive(t) * jnp.array([1, 0, 0]))
        alpha = rd.spin_state(jnp.array([[1, x[3], 0.1]] * 3 + [[0, 0, 1]]))
        return spin_squeezing(H, alpha, [0.8], samples=256, ode_tol=1e-8).value[0]

    x, step = jnp.array([0.5, -1, 0.3, 0.2]), 1e-4 * np.array([1, -2, 3, 2])
    slope = jax.grad(loss)(x)
    assert np.all(slope != 0)
    assert float(2 * slope @ step) == pytest.approx(
        float(loss(x + step) - loss(x - step)), rel=1e-4
    )


@pytest.mark.slow
def test_a_direction_at_a_pole_has_a_gradient():
    def mean(n):
        return rd.expectation(
            rd.models.spins(), rd.spin_state(n), lambda s: s[0], [0], samples=128
        ).value[0]

    np.testing.assert_allclose(
        jax.jacfwd(mean)(jnp.array([0, 0, -2.0])), np.diag([0.25, 0.25, 0]), atol=1e-12
    )


def test_minimize_finds_the_field_that_flips_a_spin():
    def loss(rate):
        def H(s):
            return rate * s[:, 0].sum() + s[0, 2] * s[jnp.arange(1, 2), 2].sum() * 0.01

        return rd.expectation(
            H, rd.spin_state([[0, 0, 1]] * 2), lambda s: s[0, 2], [1], samples=128
        ).value[0]

    assert float(rd.minimize(loss, 2.5, optax.sgd(1.5), steps=20).params) == pytest.approx(
        np.pi, abs=1e-3
    )
