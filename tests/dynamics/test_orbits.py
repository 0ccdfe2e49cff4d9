"""Single orbits, the stability matrix and the exponents."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import rdmc_jax as rd


def pendulum(p, q):
    return p @ p / 2 - 9.8 * jnp.cos(q[0])


def saddle(p, q):
    return (p @ p - q @ q) / 2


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
