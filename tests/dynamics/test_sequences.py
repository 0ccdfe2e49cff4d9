"""Sequences of stages and kicks, against maps and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import rdmc_jax as rd
from rdmc_jax._physics import System
from tests.models.units import in_both_units

z = rd.observables.mean_field


def free(p, q):
    return p @ p / 2


def rotor(strength, kicks):
    return rd.sequence([lambda p, q: (p + strength * jnp.sin(q), q), (free, 1.0)] * kicks)


def standard_map(p, q, strength, kicks):
    """The points just after each kick."""
    points = []
    for _ in range(kicks):
        points.append((p := p + strength * np.sin(q), q))
        q = q + p
    return np.moveaxis(points, 1, 0)


def turning(omega):
    return lambda p, q: omega * (p @ p + q @ q) / 2


PACKET = rd.WavePacket(0.3, 0.4, hbar=0.01)


@in_both_units
def test_a_kicked_rotor_is_the_standard_map_point_for_point(units):
    unit, period = 100 * units.hbar, 0.1 * units.time

    def kick(p, q):
        return p + unit * 0.3 * jnp.sin(q), q

    kicked = rd.sequence([kick, (lambda p, q: p @ p / (2 * unit * period), period)] * 1000)
    starts = np.random.default_rng(0).normal(size=(2, 8, 1)) / 4 + [[[0]], [[3]]]
    alpha = rd.empirical_state(unit * starts[0], starts[1], units.hbar)
    ts = np.cumsum([0] + [period] * 999)  # These round otherwise than the sequence's own times.
    p, q = rd.ensemble(kicked, alpha, ts)
    np.testing.assert_allclose([p / unit, q], standard_map(*starts, 0.3, 1000), atol=1e-7)


def test_stages_that_differ_in_their_numbers_are_one_kind():
    def kick(size):
        return lambda p, q: (p + size, q)

    sizes = np.linspace(0.1, 1, 30)
    entries = [each for size in sizes for each in (kick(size), (turning(size), 0.5))]
    assert len(System.of(rd.sequence(entries), 1).stages.kinds) == 2
    mean = rd.expectation(rd.sequence(entries), rd.coherent_state(1.0), z, [15.0])
    expected = 1.0
    for size in sizes:
        expected = (expected + 1j * size / 2**0.5) * np.exp(-0.5j * size)
    assert mean.choice.exact and abs(mean.value[0, 0] - expected) < 1e-6


def test_one_orbit_and_its_tangents_go_through_the_kicks():
    p, q = rd.trajectory(rotor(1.5, 8), 0.3, 0.4, np.arange(8) + 2.0, start=2)
    expected = standard_map(0.3, 0.4, 1.5, 8)
    np.testing.assert_allclose([p[:, 0], q[:, 0]], expected, atol=1e-10)
    M = np.eye(2)
    for angle in expected[1]:
        M = np.array([[1, 0], [1, 1]]) @ np.array([[1, 1.5 * np.cos(angle)], [0, 1]]) @ M
    np.testing.assert_allclose(rd.stability_matrix(rotor(1.5, 8), 0.3, 0.4, [8])[0], M, rtol=1e-9)


def overlaps_by_quadrature(strength, kicks):
    x = np.linspace(-6, 6, 1201)
    dp, dq = np.meshgrid(x, x) * np.array(0.005**0.5)
    p, q = standard_map(0.3 + dp, 0.4 + dq, strength, kicks)
    offsets = (p - 0.3) ** 2 + (np.mod(q - 0.4 + np.pi, 2 * np.pi) - np.pi) ** 2
    weights = np.exp(-(dp**2 + dq**2) / 0.01)
    return np.sum(2 * weights * np.exp(-offsets / 0.01), (1, 2)) / weights.sum(), weights, p


@pytest.mark.slow
def test_the_default_finds_a_frame_and_an_overlap_through_kicks():
    ts = np.arange(12.0)
    expected = overlaps_by_quadrature(0.5, 12)[0]
    found = rd.return_probability(rotor(0.5, 12), PACKET, ts, periods=[2 * np.pi])
    assert found.choice.ranked == 2 and expected[0] < 0.5
    assert np.all(np.abs(found.value - expected) < 5 * found.stderr + 1e-5)


@pytest.mark.slow
def test_the_papers_reduction_reaches_a_kicked_map():
    narrow, ts = rd.WavePacket(0.3, 0.4, hbar=1e-4), np.arange(6.0)
    found = rd.expectation(rotor(6.0, 6), narrow, lambda p, q: p[0], ts, method=rd.Reduced())
    x = np.linspace(-6, 6, 801)
    dp, dq = np.meshgrid(x, x)
    p, _ = standard_map(0.3 + dp * 5e-5**0.5, 0.4 + dq * 5e-5**0.5, 6.0, 6)
    weights = np.exp(-(dp**2 + dq**2) / 2)
    assert found.sampled_dims == 1 and not found.biased
    expected = np.sum(p * weights, (1, 2)) / weights.sum()
    assert np.all(np.abs(found.value - expected) < 5 * found.stderr + 1e-3)


def test_what_is_measured_at_the_start_comes_after_an_opening_kick():
    squeezed = rd.sequence([lambda p, q: (p / 2, 2 * q), (turning(1.0), 1.0)])
    vacuum, ts = rd.coherent_state(0.0), np.array([0, 1.0])
    found = rd.correlation(squeezed, vacuum, lambda p, q: q[0], lambda p, q: q[0], ts)
    assert np.all(np.abs(found.value - 2 * np.cos(ts)) < 5 * found.stderr + 1e-6)
    found = rd.otoc(squeezed, vacuum, lambda p, q: q[0], lambda p, q: p[0], ts)
    np.testing.assert_allclose(found.value, np.cos(ts) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_closed_open_and_driven_stages_follow_one_another():
    def driven(p, q, t):
        return turning(1.0)(p, q) + jnp.cos(t) * q[0]

    lossy = rd.lindblad(turning(2.0), z)
    stages = rd.sequence([(lossy, 1.0), rd.sequence([lambda p, q, t: (p, q + t), (driven, 2.0)])])
    found = rd.expectation(stages, rd.coherent_state(3.0), z, [6, 8], start=5, samples=4096)
    kicked = 3 * np.exp(-2j - 0.5) + 6 / 2**0.5
    push = quad(lambda t: np.cos(t) * np.exp(-1j * (8 - t)), 6, 8, complex_func=True)[0]
    expected = [kicked, kicked * np.exp(-2j) - 1j * push / 2**0.5]
    np.testing.assert_allclose(found.value[:, 0], expected, rtol=1e-7)
    n = rd.expectation(rd.lindblad(stages, z), rd.coherent_state(3.0), z, [0.5], samples=4096)
    np.testing.assert_allclose(n.value[0, 0], 3 * np.exp(-1j - 0.5), rtol=1e-7)


@pytest.mark.slow
@in_both_units
def test_a_ramsey_sequence_keeps_the_split_steps_and_long_steps_in_its_wait(units):
    def gas(detuning, rabi):
        matrix = np.array([[0, rabi / 2], [rabi / 2, detuning]]) * units.energy
        return units.gas(components=2, coupling=matrix)

    pulse = gas(0, 1e4), np.pi / 2e4 * units.time
    ramsey = rd.sequence([pulse, (gas(1.3, 0), units.time), pulse])
    alpha = pulse[0].coherent_state([units.gas().ground_state(2000), 0])
    n = rd.expectation(ramsey, alpha, pulse[0].density, [ramsey.duration], samples=256)
    share = n.map(lambda n: n[:, 1].sum(1) / n.sum((1, 2)))
    assert abs(share.value[0] - np.cos(1.3 / 2) ** 2) < 5 * share.stderr[0] < 1e-2
    assert n.record.settings["solver"] == "SplitStep" and n.record.runs[0].step > 1e-3 * units.time


@pytest.mark.slow
def test_hard_orbits_adapt_their_steps_within_each_stage():
    def kepler(p, q):
        return p @ p / 2 - 1 / jnp.linalg.norm(q)

    there_and_back = rd.sequence([(kepler, 3.0), lambda p, q: (-p, q), (kepler, 3.0)])
    alpha = rd.WavePacket([0, 0.2], [1, 0], hbar=2e-3)
    p, q = rd.ensemble(there_and_back, alpha, [0, 2, 6], samples=64)
    np.testing.assert_allclose([-p[2], q[2]], [p[0], q[0]], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Auto(), rd.Full()], ids=["Auto", "Full"])
def test_gradients_reach_the_kicks_the_stages_and_the_durations(method):
    def run(numbers, plan=None):
        strength, stiffness, duration = numbers

        def anharmonic(p, q):
            return p @ p / 2 + stiffness * q[0] ** 4

        entries = [lambda p, q: (p + strength * jnp.sin(q), q), (anharmonic, duration), (free, 0.2)]
        stages, keywords = rd.sequence(entries * 3), {"method": method, "ode_tol": 1e-9}
        ts = jnp.stack([0.9, stages.duration])
        return rd.expectation(
            stages, PACKET, lambda p, q: q[0], ts, samples=64, plan=plan, **keywords
        )

    at, steps = np.array([0.7, 0.5, 0.6]), 1e-5 * np.eye(3)
    plan = run(at).plan

    def mean(numbers):
        return run(numbers, plan).value.sum()

    differences = [(mean(at + step) - mean(at - step)) / 2e-5 for step in steps]
    slopes = jax.jit(jax.grad(mean))(at)
    np.testing.assert_allclose(slopes[:2], differences[:2], rtol=1e-5)
    # A frame's gradient does not follow the last time, which changes only the sampling error.
    np.testing.assert_allclose(
        slopes[2], differences[2], 1e-5 if isinstance(method, rd.Full) else 1e-3
    )


def test_a_checkpoint_tells_sequences_apart(tmp_path):
    def run(entries, samples=64):
        keywords = {"samples": samples, "method": rd.Full(), "checkpoint": tmp_path / "run.nc"}
        return rd.expectation(rd.sequence(entries), PACKET, z, [1.0], **keywords)

    def kick(size):
        return lambda p, q: (p + size * q, q)

    slow, fast = (turning(1.0), 0.5), (turning(2.0), 0.5)
    run([slow, kick(1.0), fast])
    assert run([slow, kick(1.0), fast], 128).samples == 128
    for other in ([fast, kick(1.0), slow], [slow, kick(1.1), fast], [slow, fast, kick(1.0)]):
        with pytest.raises(FileExistsError, match="another job"):
            run(other)


@pytest.mark.parametrize(
    ("entries", "ts", "message"),
    [
        ([], [0], "hold a stage"),
        ([(free, -1.0)], [0], "not be negative"),
        ([(1.0, free)], [0], r"entries\[0\] must be \(system, duration\)"),
        ([(free, 1.0), free], [1], r"kick at entries\[1\] must return .* with a duration"),
        ([(free, 1.0), lambda p, q: (p, q + 1j)], [1], "real arrays"),
        ([(free, 1.0)], [1.1], "within the sequence, from 0 to 1"),
        ([(free, 1.0)], [-0.1], "within the sequence"),
        ([(rd.models.bose_hubbard(1), 1.0)], [1], "the model's hbar"),
    ],
)
def test_a_bad_sequence_is_refused(entries, ts, message):
    with pytest.raises(ValueError, match=message):
        rd.expectation(rd.sequence(entries), PACKET, z, ts)


def test_what_has_no_meaning_for_a_sequence_is_refused():
    with pytest.raises(ValueError, match="keeps no phase"):
        rd.autocorrelation(rotor(1, 2), PACKET, [1])
    with pytest.raises(ValueError, match="empty with rd.sequence"):
        rd.return_probability(rotor(1, 2), PACKET, [1], method=rd.Auto(free))
    with pytest.raises(TypeError, match="one of its stages"):
        rd.thermal_state(rotor(1, 2), 0, 0, 1)
