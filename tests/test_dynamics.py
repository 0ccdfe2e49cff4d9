"""Solvers, the stability matrix and the exponents."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import rdmc_jax as rd
from rdmc_jax._dynamics.solvers.blanes_moan import BlanesMoan
from rdmc_jax._dynamics.solvers.extrapolation import Extrapolation
from rdmc_jax._tracing.functions import capture
from rdmc_jax._tracing.loop import repeat
from rdmc_jax._tracing.structure import degree, separates


def pendulum(p, q):
    return p @ p / 2 - 9.8 * jnp.cos(q[0])


def saddle(p, q):
    return (p @ p - q @ q) / 2


@pytest.mark.parametrize(
    ("solver", "order", "steps"), [(BlanesMoan(), 6, 16), (Extrapolation(), 10, 16)]
)
def test_solvers_have_their_order_inside_diffeqsolve(solver, order, steps):
    terms = diffrax.ODETerm(lambda t, y, args: (-4 * y[1] ** 3, y[0]))
    if isinstance(solver, BlanesMoan):
        terms = (
            diffrax.ODETerm(lambda t, q, args: -4 * q**3),
            diffrax.ODETerm(lambda t, p, args: p),
        )
    exact = scipy.special.ellipj(2 * 3.0, 0.5)[1]

    def error(count):
        start = (jnp.array(0.0), jnp.array(1.0))
        return abs(
            diffrax.diffeqsolve(terms, solver, 0, 3.0, jnp.array(3 / count), start).ys[1][0] - exact
        )

    assert np.log2(error(steps) / error(2 * steps)) > order - 0.7


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
def test_the_pendulum_of_heyokas_manual(solver):
    M = rd.stability_matrix(pendulum, [0.025], [0.05], [50], solver=solver)[0]
    np.testing.assert_allclose(M, [[0.84245788, 1.82916222], [-0.17679098, 0.80315068]], atol=1e-7)


def test_an_implicit_solver():
    M = rd.stability_matrix(saddle, 0, 0, [1], solver=diffrax.Kvaerno3(), ode_tol=1e-7)[0]
    assert M[0, 1] == pytest.approx(np.sinh(1), abs=1e-4)


def test_the_saddle_at_its_fixed_point_in_both_directions_of_time():
    ts = np.array([0, -1, 3])
    expected = np.moveaxis([[np.cosh(ts), np.sinh(ts)], [np.sinh(ts), np.cosh(ts)]], 2, 0)
    np.testing.assert_allclose(rd.stability_matrix(saddle, 0, 0, ts), expected, rtol=1e-10)


@pytest.mark.parametrize("t", [0.1, 5.0, 3000.0])
def test_the_saddles_exponents_at_any_time(t):
    np.testing.assert_allclose(rd.lyapunov_exponents(saddle, 0, 0, t), [1, -1], atol=1e-7)


def test_the_trace_of_the_axis_orbit_of_the_coupled_quartic():
    period = 2 * scipy.special.ellipk(0.5) * np.sqrt(np.pi / 4)
    M = rd.stability_matrix(rd.models.coupled_quartic(-0.35), [0, 0], [1, 0], [period])[0]
    assert M[1, 1] + M[3, 3] == pytest.approx(13.528124, abs=1e-6)


def test_henon_heiles_exponents_pair_up():
    exponents = rd.lyapunov_exponents(rd.models.henon_heiles(), [0.42081, 0], [0, -0.25], 10_000)
    assert 0.03 < exponents[0] < 0.07
    assert abs(exponents[1]) < 2e-3
    np.testing.assert_allclose(exponents, -exponents[::-1], atol=1e-6)


@pytest.mark.parametrize(
    ("H", "separable", "highest"),
    [
        (lambda p, q: p @ p / 2 + p[0] + jnp.sum(q**4), True, 4),
        (lambda p, q: jnp.sum(p**2.0 + jnp.roll(q, 1) * q), True, 2),
        (lambda p, q: p @ p + jnp.linalg.norm(q), True, np.inf),
        (lambda p, q: jnp.sqrt(1 + p @ p) + q @ q, False, np.inf),
        (lambda p, q: p @ p + p[0] * q[1], False, 2),
        (lambda p, q: p @ p * jnp.where(q[0] > 1e6, 2.0, 1.0), False, np.inf),
        (lambda p, q: p @ p / (1 + q @ q), False, np.inf),
    ],
)
def test_structure_is_read_from_the_function(H, separable, highest):
    captured = capture("H", H, 2)
    assert (separates(captured), degree(captured)) == (separable, highest)


def test_the_traced_loop_differentiates_in_both_modes_past_every_checkpoint_level():
    def power(rate, start, trips):
        return repeat(lambda y: y / (1 + rate * y), trips, start)

    trips = jnp.array([0, 1, 16, 17, 300, 4096, 9001])
    denominator = 1 + trips * 0.01 * 2.0
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(jax.vmap(mode(power, (0, 1)), (None, None, 0)))(0.01, 2.0, trips)
        np.testing.assert_allclose(
            slopes, [-4 * trips / denominator**2, denominator**-2], rtol=1e-9
        )
    assert jax.hessian(power, 1)(0.01, 2.0, 17) == pytest.approx(-2 * 0.17 / 1.34**3)
