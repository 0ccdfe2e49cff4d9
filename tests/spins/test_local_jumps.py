"""A jump is treated by what it does, however it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._core import PhaseSpace
from rdmc_jax._physics import System
from tests.spins.classical import along_x, assert_agrees, itself, lowering

FREE, FOURIER = rd.models.spins(), np.fft.fft(np.eye(8), norm="ortho")


def up(count):
    return rd.spin_state([[0, 0, 1]] * count)


def excitation(s):
    return s[:, 2].mean() + 0.5


def parted(jumps, count):
    """The rate at which the local bath damps each s^z at t = 2, and how many jumps are left."""
    own = System.of(rd.lindblad(FREE, jumps), PhaseSpace(0, (0.5,) * count)).jumps
    rows = np.reshape(own.bath.rates.at(2.0)(*np.zeros((2, 2 * count))), (-1, count))
    point = np.ones((2, 2 * count))
    left = np.hypot(*own.symbols.at(2.0)(*point))
    return rows[0] - (rows[13] if len(rows) > 3 else 0), np.count_nonzero(left)


@pytest.mark.slow
def test_a_decay_that_is_switched_on_for_a_while():
    system = rd.lindblad(FREE, lambda s, t: lowering(s) * ((t > 1) & (t < 9)))
    result = rd.expectation(system, up(1), excitation, [0.5, 10.0])
    assert_agrees(result, np.exp([0, -8]))
    assert result.stderr.max() < 5e-4


@pytest.mark.slow
def test_a_local_decay_in_the_fourier_basis():
    result = rd.expectation(
        rd.lindblad(FREE, lambda s: FOURIER @ lowering(s)), up(8), excitation, [5.0], samples=2048
    )
    assert_agrees(result, np.exp(-5))
    assert result.stderr < 1e-3


RATES = np.arange(1.0, 9)
SHARED = np.eye(8) + 0.5
ROOT = np.linalg.cholesky(SHARED).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jumps", "rates", "left"),
    [
        (lambda s: RATES**0.5 * lowering(s), RATES, 0),
        (
            lambda s: {"a": lowering(s)[2], "b": [2 * lowering(s)[5:6]]},
            np.eye(8)[[2, 5]].T @ [1, 4],
            0,
        ),
        (lambda s: FOURIER @ (RATES**0.5 * lowering(s)), RATES, 0),
        (lambda s: 1e-17 * FOURIER @ lowering(s), 1e-34, 0),
        (lambda s, t: jnp.where(abs(t - 2) < 1e-3, t * FOURIER, 0) @ lowering(s), 4, 0),
        (lambda s: jnp.append(lowering(s), lowering(s).sum()), 1, 1),
        (lambda s: FOURIER @ ROOT @ lowering(s), 1, 1),
        (lambda s: jnp.append(lowering(s), (0.6 + 0.8j) * s[:, 2]), 1, 8),
        (rd.spin_bath(decay=np.diag(RATES)), RATES, 0),
        (rd.spin_bath(decay=SHARED), 1, 8),
        (
            rd.spin_bath(decay=np.diag(np.r_[3, [1] * 7]) + np.pad(np.ones((7, 7)), (1, 0))),
            np.r_[3, [1] * 7],
            8,
        ),
    ],
)
def test_the_local_part_is_found(jumps, rates, left):
    found = parted(jumps, 8)
    np.testing.assert_allclose(found[0], rates, rtol=1e-6)
    assert found[1] == left


@pytest.mark.slow
def test_any_jumps_on_one_spin_follow_the_master_equation():
    """They have tilted axes, unequal parts and a constant, and H needs the general solver."""
    qutip, rng, ts = pytest.importorskip("qutip"), np.random.default_rng(0), [0, 0.5, 2]
    c, s = rng.normal(size=(2, 4, 2)) @ [0.5, 0.5j], qutip.jmat(0.5)
    jumps = [row[3] + sum(x * each for x, each in zip(row, s, strict=False)) for row in c]
    truth = qutip.mesolve(s[1], qutip.basis(2, 0), ts, jumps, e_ops=list(s)).expect
    system = rd.lindblad(lambda p, q, s: s[0, 1] + p @ p, lambda s: c[:, :3] @ s[0] + c[:, 3])
    alpha = rd.product_state(rd.coherent_state(0.0), up(1))
    assert_agrees(rd.expectation(system, alpha, lambda s: s[0], ts), np.transpose(truth))


@pytest.mark.slow
def test_spins_beside_modes_take_their_hbar():
    hbar, ts = 1.05e-34, np.array([1.0, 3]) * 1e-6
    alpha = rd.product_state(rd.coherent_state(0.0, hbar=hbar), along_x(1))
    system = rd.lindblad(lambda s: 0 * s[0, 2], lambda s: 1e3 * lowering(s))
    truth = np.c_[np.exp(-5e5 * ts), 0 * ts, np.expm1(-1e6 * ts)] / 2
    assert_agrees(rd.expectation(system, alpha, itself, ts, samples=1024), truth[:, None])


@pytest.mark.slow
@pytest.mark.parametrize(
    "jumps",
    [
        lambda rate: lambda s: rate**0.5 * FOURIER @ lowering(s),
        lambda rate: rd.spin_bath(decay=rate * np.eye(8)),
    ],
    ids=["a function", "a matrix"],
)
def test_the_rate_has_a_gradient(jumps):
    def mean(rate):
        return rd.expectation(
            rd.lindblad(FREE, jumps(rate)), up(8), excitation, [2.0], samples=2048
        ).value[0]

    np.testing.assert_allclose(
        jax.value_and_grad(mean)(1.0), np.exp(-2) * np.array([1, -2]), atol=0.02
    )


@pytest.mark.slow
def test_a_chain_of_dipoles_is_near_the_master_equation():
    qutip, ts = pytest.importorskip("qutip"), np.linspace(0, 4, 9)
    k = 2 * np.pi * 0.45 * (np.arange(5)[:, None] - np.arange(5))
    rates = np.sinc(k / np.pi) * np.exp(0.3j * k)
    lower = [qutip.expand_operator(qutip.sigmam(), [2] * 5, i) for i in range(5)]
    jumps = [
        sum(x * each for x, each in zip(row, lower, strict=True))
        for row in np.linalg.cholesky(rates).conj().T
    ]
    number = sum(each.dag() * each for each in lower) / 5
    truth = qutip.mesolve(0 * number, qutip.basis([2] * 5), ts, jumps, e_ops=[number]).expect[0]
    result = rd.expectation(
        rd.lindblad(FREE, rd.spin_bath(decay=rates)), up(5), excitation, ts, samples=4096
    )
    assert_agrees(result, truth, 0.025)


@pytest.mark.parametrize(
    ("decay", "message"),
    [
        ([[1, 2], [0, 1]], "Hermitian"),
        ([[1, 2], [2, 1]], "negative eigenvalue, but it has one of -1"),
        (np.ones((2, 3)), "square matrix"),
        (np.eye(3), "one for each of the 2 spins"),
        (lambda t: t * jnp.eye(2), "no function of t"),
    ],
)
def test_bad_matrices_are_refused(decay, message):
    with pytest.raises(ValueError, match=message):
        parted(rd.spin_bath(decay=decay), 2)


@pytest.mark.parametrize(
    "jumps",
    [
        lambda s: lowering(s).sum(),
        lambda s, t: (t > 5) * lowering(s).sum(),
        rd.spin_bath(decay=np.ones((2, 2))),
    ],
)
def test_a_bath_that_only_two_spins_share_warns(jumps):
    with pytest.warns(rd.AccuracyWarning, match="fewer than four spins"):
        System.of(rd.lindblad(FREE, jumps), up(2).space)


def test_one_spin_in_a_lossy_cavity_warns_unless_it_keeps_its_energy():
    z, space = rd.observables.mean_field, PhaseSpace(1, (0.5,))

    def exchange(p, q, s):
        return 2 * (z(p, q) @ lowering(s).conj()).real

    with pytest.warns(rd.AccuracyWarning, match="one spin in a lossy cavity"):
        System.of(rd.lindblad(exchange, lambda p, q: 10**0.5 * z(p, q)), space)
    System.of(rd.lindblad(lambda p, q, s: (p @ p + q @ q) * s[0, 2], z), space)
