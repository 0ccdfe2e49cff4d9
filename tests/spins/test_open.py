"""Spins under a local bath and under collective jumps, against the master equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdmc_jax as rd
from tests.spins.classical import along_x, assert_agrees, itself

TS = np.array([0.5, 2.0, 6.0])


def bloch(drive, rates, start, ts):
    def slope(t, s):
        decay, pump, dephasing = rates(t)
        relaxed = s * ((decay + pump) * np.array([0.5, 0.5, 1]) + dephasing * np.array([1, 1, 0]))
        return np.cross([drive, 0, 0], s) - relaxed + [0, 0, (pump - decay) / 2]

    return solve_ivp(slope, (0, ts[-1]), start, t_eval=ts, rtol=1e-10, atol=1e-12).y.T


@pytest.mark.slow
def test_each_spin_follows_its_own_bloch_equations():
    decay, pump = np.array([0.7, 1.0, 0]), np.array([0.2, 0, 0])
    drives, bath = [2.0, 0, 1], rd.spin_bath(decay, pump, lambda t: 0.1 * t)
    system = rd.lindblad(lambda s: s[:, 0] @ jnp.array(drives), bath)
    result = rd.expectation(system, rd.spin_state([[0, 0.6, 0.8]] * 3), itself, TS)
    each = [
        bloch(drives[i], lambda t, i=i: (decay[i], pump[i], 0.1 * t), [0, 0.3, 0.4], TS)
        for i in range(3)
    ]
    assert_agrees(result, np.stack(each, 1))
    assert result.stderr.max() < 0.01


@pytest.mark.slow
def test_decay_alone_ends_at_the_pole_and_its_rate_has_a_gradient_even_at_0():
    def z(rate, t):
        system = rd.lindblad(rd.models.spins(), rd.spin_bath(decay=rate))
        result = rd.expectation(system, along_x(1), lambda s: s[0, ::2], [t], samples=1024)
        return result.value[0]

    assert z(1.0, 30.0)[1] == pytest.approx(-0.5, abs=5 * np.exp(-15) / 1024**0.5)
    np.testing.assert_allclose(jax.jacfwd(z)(0.0, 2.0), [-0.5, -1.0], atol=1e-9)


def test_a_bath_acts_only_in_its_own_stage():
    H = rd.models.spins(field=[1.0, 0, 0])
    stages = [
        (H, np.pi / 2),
        (rd.lindblad(rd.models.spins(), rd.spin_bath(pump=0.5)), 1),
        (H, np.pi),
    ]
    result = rd.expectation(
        rd.sequence(stages), rd.spin_state([0, 0, -1]), itself, [1.5 * np.pi + 1]
    )
    assert_agrees(result, -np.array([0, np.exp(-0.25), 1 - np.exp(-0.5)]) / 2, 1e-5)


@pytest.mark.slow
def test_a_correlation_is_exact_from_the_start_and_under_dephasing():
    def correlation(bath, ts, **keywords):
        system = rd.lindblad(lambda s: 0.5 * s[0, 0], bath)
        down, x = rd.spin_state([0, 0, -1]), lambda s: s[0, 0]
        return rd.correlation(system, down, x, x, ts, samples=4096, **keywords)

    # By the regression theorem, it falls from 1/4 as the mean of s^x does.
    assert_agrees(correlation(rd.spin_bath(decay=1), TS), np.exp(-TS / 2) / 4)
    assert_agrees(correlation(rd.spin_bath(dephasing=0.5), TS + 6, origin=6), np.exp(-TS / 2) / 4)


def test_a_jump_that_dephases_few_spins_is_exact():
    system = rd.lindblad(rd.models.spins(), lambda s: (0.6 + 0.8j) * s[:, 2])
    result = rd.expectation(system, along_x(2), lambda s: s[:, 0], TS, samples=4096)
    assert_agrees(result, np.exp(-TS / 2)[:, None] / 2)


def master_equation(H, start, jumps, observable, ts):
    return pytest.importorskip("qutip").mesolve(H, start, ts, jumps, e_ops=[observable]).expect[0]


@pytest.mark.optimised
@pytest.mark.parametrize("V, share", [(1.0, 1.0), (16.0, 0.54)])
def test_a_decaying_rydberg_ring_is_right_until_it_is_blockaded(V, share):
    """The manual gives the share of the exact steady state that the discrete method reaches."""
    qutip, ts = pytest.importorskip("qutip"), np.linspace(0, 16, 33)
    x, lower, n = (
        [qutip.expand_operator(each, [2] * 6, i) for i in range(6)]
        for each in (qutip.sigmax() / 2, qutip.sigmam(), qutip.fock_dm(2, 0))
    )
    exact_H = sum(x[i] + V * n[i] * n[i - 1] for i in range(6))
    truth = master_equation(exact_H, qutip.basis([2] * 6, [1] * 6), lower, n[0], ts)[-1]

    def H(s):
        return s[:, 0].sum() + V * (s[:, 2] + 0.5) @ jnp.roll(s[:, 2] + 0.5, 1)

    system, down = rd.lindblad(H, rd.spin_bath(decay=1)), rd.spin_state([[0, 0, -1]] * 6)
    result = rd.expectation(system, down, lambda s: s[:, 2].mean() + 0.5, ts[-1:], samples=8192)
    assert_agrees(result, share * truth, 0.003)
    assert result.stderr.max() < 0.003


@pytest.mark.slow
def test_collective_decay_of_40_spins_is_near_the_master_equation():
    qutip, ts = pytest.importorskip("qutip"), np.linspace(0, 0.25, 11)
    x, y, z = qutip.jmat(20)
    truth = master_equation(0 * z, qutip.basis(41, 0), [x - 1j * y], z, ts)
    system = rd.lindblad(rd.models.spins(), lambda s: jnp.sum(s[:, 0] - 1j * s[:, 1]))
    result = rd.expectation(
        system, rd.spin_state([[0, 0, 1]] * 40), lambda s: s[:, 2].sum(), ts, samples=4096
    )
    assert_agrees(result, truth, 0.01 * 20)


@pytest.mark.optimised
def test_a_lossy_dicke_model_of_20_spins_is_near_the_master_equation():
    qutip, ts, g = pytest.importorskip("qutip"), np.linspace(0, 5, 11), 0.7 / 20**0.5
    x, _, z = (qutip.tensor(qutip.qeye(24), each) for each in qutip.jmat(10))
    a = qutip.tensor(qutip.destroy(24), qutip.qeye(21))
    start = qutip.tensor(qutip.basis(24, 0), qutip.basis(21, 20))
    truth = master_equation(a.dag() * a + z + 2 * g * (a + a.dag()) * x, start, [a], z, ts)

    def H(p, q, s):
        return (p @ p + q @ q) / 2 + s[:, 2].sum() + 2 * g * 2**0.5 * q[0] * s[:, 0].sum()

    system = rd.lindblad(H, rd.observables.mean_field)
    alpha = rd.product_state(rd.coherent_state(0.0), rd.spin_state([[0, 0, -1]] * 20))
    result = rd.expectation(system, alpha, lambda p, q, s: s[:, 2].sum(), ts, samples=4096)
    assert_agrees(result, truth, 0.005 * 10)
