"""A local bath keeps each spin's own products, so variances and correlations come out right."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import j0

import rdmc_jax as rd
from rdmc_jax._physics.bloch_step import BlochMap, stepped
from rdmc_jax.observables import spin_squeezing
from tests.spins.classical import along_x, assert_agrees, couplings, turn

spins, DECAY = rd.models.spins, rd.spin_bath(decay=1)
UP, DOWN = rd.spin_state([0, 0, 1]), rd.spin_state([0, 0, -1])


def raising(s):
    return s[0, 0] + 1j * s[0, 1]


def lowering(s):
    return s[0, 0] - 1j * s[0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_a_step_of_any_bath_keeps_the_first_two_moments(seed):
    """The spin lies across the bath's axis, where no approximation enters."""
    rng, count = np.random.default_rng(seed), 2**16
    u, v = np.linalg.qr(rng.normal(size=(3, 3)))[0][:2] * rng.uniform(0.05, 0.3, (2, 1))
    squares = np.outer(u, u) + np.outer(v, v)
    generator = np.c_[(squares - np.trace(squares) * np.eye(3)) / 2, np.cross(u, v)]
    step = BlochMap.generated(jnp.asarray(generator)[:, :, None, None])
    frame = np.linalg.qr(np.c_[u + v, rng.normal(size=(3, 2))])[0]
    a = frame @ np.r_[np.ones((1, count)), rng.choice([-1, 1], (2, count))]
    b = frame[:, :1] + 0 * a
    a, b = stepped(step, tuple(a[:, None]), tuple(b[:, None]), rng.normal(size=(2, 1, count)))
    a, products = np.vstack(a), np.einsum("al,bl->abl", *[np.vstack(a)] * 2)
    assert np.all(abs(a.mean(1) - np.vstack(b)[:, 0]) < 4.5 * a.std(1) / count**0.5)
    assert np.all(abs(products.mean(2) - np.eye(3)) < 4.5 * products.std(2) / count**0.5)


@pytest.mark.slow
def test_spins_that_are_all_but_free_are_not_squeezed():
    result = spin_squeezing(rd.lindblad(spins(Jx=1e-8, Jz=1e-8), DECAY), along_x(8), [1.0])
    assert_agrees(result, 1.303)
    assert result.stderr < 0.02


@pytest.mark.slow
def test_squeezing_is_continuous_as_the_decay_goes_to_0():
    stage = spins(Jz=couplings(12)), 0.4
    closed = rd.sequence([stage, turn(0.6, 0, 0), stage, turn(0.6, 0, 0), stage])
    result = spin_squeezing(rd.lindblad(closed, rd.spin_bath(decay=1e-9)), along_x(12), [1.2])
    assert_agrees(result, 0.388, 5e-4)


@pytest.mark.slow
def test_a_decay_leaves_no_memory_of_a_drive():
    """The spins end on a ring, whose answer is within 0.003 of that of the discrete points."""
    driven, dark = (rd.lindblad(H, DECAY) for H in (spins(field=[0.6, 0, 0]), spins()))
    system = rd.sequence([(driven, 12), (dark, 16), turn(0, -np.pi / 2, 0), (spins(Jz=1), 1)])
    result = rd.expectation(system, rd.spin_state([[0, 0, -1]] * 8), lambda s: s[:, 0].mean(), [29])
    assert_agrees(result, np.cos(0.5) ** 7 / 2, (j0(0.5**0.5) ** 7 - np.cos(0.5) ** 7) / 2)
    assert result.stderr < 0.003


@pytest.mark.optimised
def test_the_intervals_hold_the_truth_until_ten_lifetimes():
    ts, system = np.array([1.0, 3, 6, 10]), rd.lindblad(spins(), DECAY)
    runs = [
        rd.expectation(system, UP, lambda s: s[0, 2], ts, key=key, samples=2048)
        for key in range(100)
    ]
    low, high = np.moveaxis([each.interval(0.95) for each in runs], 1, 0) - (np.exp(-ts) - 0.5)
    assert np.all(((low <= 0) & (high >= 0)).sum(0) >= 90)
    errors = np.sqrt(np.mean((high + low) ** 2, 0)) / 2
    assert np.mean((high - low) / errors) < 5


def test_a_correlation_from_a_later_origin_obeys_the_regression_theorem():
    system, lags = rd.lindblad(spins(field=[0.4, 0, 0]), DECAY), np.array([0.0, 1, 3])
    result = rd.correlation(system, DOWN, *[lambda s: s[0, 0]] * 2, 12 + lags, origin=12)
    assert_agrees(result, np.exp(-lags / 2) / 4)
    assert result.stderr.max() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("drive", [0.4, 1, 4])
def test_resonance_fluorescence(drive):
    qutip, lags = pytest.importorskip("qutip"), np.linspace(0, 6, 13)
    H, up, down = drive * qutip.sigmax() / 2, qutip.sigmap(), qutip.sigmam()
    ordered = qutip.correlation_2op_1t(H, None, lags, [down], up, down)
    reverse = qutip.correlation_2op_1t(H, None, lags, [down], down, up, reverse=True)
    problem = rd.lindblad(spins(field=[drive, 0, 0]), DECAY), DOWN, raising, lowering, 14 + lags
    for is_ordered, truth in ((True, ordered), (False, (ordered + reverse) / 2)):
        result = rd.correlation(*problem, origin=14, ordered=is_ordered)
        assert_agrees(result, truth, 0.01)
        assert abs(result.value - truth).max() < 0.02


@pytest.mark.slow
def test_the_correlation_of_a_rydberg_ring():
    table = np.loadtxt(
        Path(__file__).parents[1] / "reference/spins/rydberg_correlation.csv", delimiter=","
    )

    def H(s):
        return s[:, 0].sum() + (s[:, 2] + 0.5) @ jnp.roll(s[:, 2] + 0.5, 1)

    problem = rd.lindblad(H, DECAY), rd.spin_state([[0, 0, -1]] * 6), raising, lowering
    result = rd.correlation(*problem, 8 + table[:, 0], origin=8, ordered=True)
    assert abs(result.value - table[:, 1:] @ [1, 1j]).max() < 0.02


@pytest.mark.parametrize("hbar", [1.0, 1.05e-34])
def test_an_ordered_correlation_of_a_mode_counts_its_photons(hbar):
    ts, z = np.array([0.0, 1, 2.5]), rd.observables.mean_field
    problem = rd.models.harmonic(), rd.coherent_state(2.0, hbar=hbar)
    result = rd.correlation(*problem, lambda p, q: z(p, q).conj(), z, ts, ordered=True)
    assert_agrees(result, 4 * np.exp(1j * ts)[:, None], 1e-3)
    assert result.record.settings["ordered"]
    with pytest.raises(ValueError, match="ts must follow the origin"):
        rd.correlation(*problem, z, z, ts, origin=1, ordered=True)


@pytest.mark.slow
def test_the_gradient_is_bounded_near_the_pole():
    def mean(numbers):
        system = rd.lindblad(spins(field=numbers[:3]), rd.spin_bath(decay=numbers[3]))
        return rd.expectation(system, DOWN, lambda s: s[0, 1], [2.0], samples=4096).value[0]

    slope = jax.jit(jax.grad(mean))
    for size in (0.0, 1e-7):
        found = slope(jnp.array([size, size, 0, 1]))
        np.testing.assert_allclose(found, [1 - np.exp(-1), 0, 0, 0], atol=0.05)
