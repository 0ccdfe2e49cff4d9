"""Amplitudes against Schroedinger's equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipe, ellipk

import rdmc_jax as rd
from rdmc_jax._core import Batch, Coordinates
from rdmc_jax._estimators import amplitudes
from rdmc_jax._kernel import Extrapolation, Flow
from rdmc_jax._kernel.splitting import BlanesMoan
from rdmc_jax._physics import System
from rdmc_jax._planning import phase
from tests.cases import assert_within_errors, relative
from tests.quantum import on_a_grid, quantum


def well(p, q):
    return p @ p / 2 + q @ q / 2 + 0.1 * jnp.sum(q**4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "samples", "limit"),
    [("morse", 2**15, 0.1), pytest.param("henon_heiles", 2**13, 0.05, marks=pytest.mark.slow)],
)
def test_the_default_meets_the_reference_curves(name, samples, limit):
    case = quantum(name)
    found = case.run(samples=samples)
    assert case.error(found) < limit
    assert found.noisy_after is None and found.sampled_dims == found.dims


@pytest.mark.slow
def test_the_reduction_pays_in_chaos():
    case = quantum("quartic")
    with pytest.warns(rd.AccuracyWarning, match="noise exceeds this autocorrelation's signal"):
        plain = case.run(method=rd.Full(), sampler=rd.Random(), samples=2**12)
    reduced = case.run(method=rd.Reduced(), samples=2**10, check=False)
    assert reduced.sampled_dims == 2 and case.error(reduced) < 0.28
    assert 4 * case.share(plain.stderr) ** 2 > 300 * case.share(reduced.stderr) ** 2
    assert plain.noisy_after > 1 and reduced.noisy_after is None
    assert plain.failed == 0 and f"signal from |t| = {plain.noisy_after:g}" in repr(plain)


@pytest.mark.slow
def test_late_returns_are_not_damped_in_silence():
    with pytest.warns(rd.LinearizationWarning) as caught:
        found = quantum("quartic").run(method=rd.Reduced(), samples=2**10)
    assert any("checked only before" in str(each.message) for each in caught)
    assert "unchecked from" in repr(found)


@pytest.mark.slow
def test_the_bias_is_measured_and_a_smaller_share_lowers_it():
    case = quantum("morse")
    with pytest.warns(rd.LinearizationWarning, match="lower its `share`"):
        whole = case.run(method=rd.Reduced())
    unbiased = case.run()
    gap = case.share(whole.value - unbiased.value)
    assert abs(whole.relative_bias - gap) < 3 * case.share(whole.bias_stderr)
    little = case.run(method=rd.Reduced(share=1e-3))
    assert not little.biased and case.share(little.value - unbiased.value) < gap / 4
    assert "checked: between" in repr(little) and little.sampled_dims == 2


@pytest.mark.slow
def test_the_error_falls_with_hbar():
    ts, errors = np.linspace(0, 12, 241), []
    for hbar in (0.4, 0.1, 0.025):
        alpha = rd.WavePacket(0, 1.5, hbar=hbar)
        found = rd.autocorrelation(well, alpha, ts, samples=2**15)
        axis = np.linspace(-5, 5, 512)
        truth = on_a_grid(lambda q, t: q**2 / 2 + 0.1 * q**4, alpha, alpha, ts, axis)
        errors.append(relative(found.value - truth, truth))
        assert relative(found.stderr, truth) < errors[-1]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


@pytest.mark.slow
def test_a_morse_oscillators_peaks_lie_on_its_levels():
    ts, depth, a = np.linspace(0, 240, 801), 30.0, 0.13
    omega = a * np.sqrt(2 * depth)
    found = rd.autocorrelation(rd.models.morse(depth, a), rd.WavePacket(0, 3.0), ts, samples=2**12)
    peaks = rd.spectrum(found).peaks
    quanta = omega * (np.arange(len(peaks.positions)) + 0.5)
    assert len(quanta) >= 8 and quanta[7] ** 2 / (4 * depth) > 5 * 2 * np.pi / ts[-1]
    np.testing.assert_allclose(
        peaks.positions, quanta - quanta**2 / (4 * depth), atol=np.pi / ts[-1] / 2
    )


@pytest.mark.slow
def test_a_driven_well_and_a_target_of_another_shape():
    alpha, beta = rd.WavePacket(0, 1.5, 1 + 0.5j, 0.05), rd.WavePacket(1.2, 0.8, 3 - 1j, 0.05)
    ts, axis = np.linspace(0, 10, 101), np.linspace(-5, 5, 512)

    def V(q, t, cos=np.cos):
        return q**2 / 2 + 0.1 * q**4 - 0.2 * q * cos(2 * t)

    truth = on_a_grid(V, alpha, beta, ts, axis)
    for method, limit in ((rd.Auto(), 0.02), (rd.Reduced(), 0.1)):
        found = rd.amplitude(
            lambda p, q, t: p @ p / 2 + V(q[0], t, jnp.cos),
            alpha,
            beta,
            ts,
            method=method,
            check=False,
        )
        assert relative(found.value - truth, truth) < limit


def test_a_rotor_comes_round_with_the_right_phase():
    alpha, ts = rd.WavePacket(2.03, 0, hbar=0.1), np.linspace(0, 9, 31)
    found = rd.autocorrelation(
        lambda p, q: p @ p / 2, alpha, ts, periods=[2 * np.pi], samples=2**12
    )
    momenta = 0.1 * np.arange(-20, 60)
    weights = np.exp(-((momenta - 2.03) ** 2) / 0.1)
    truth = np.exp(-1j * ts[:, None] * momenta**2 / 0.2) @ weights / weights.sum()
    assert_within_errors(found, truth)


@pytest.mark.slow
def test_a_lattice_against_its_number_states():
    H, ts = rd.models.bose_hubbard(1, J=0.0, U=0.01), np.array([1.0, 3.0, 6.0])
    found = rd.autocorrelation(H, rd.coherent_state(6.0), ts, ode_tol=1e-6, samples=2**12)
    n = np.arange(120)
    weights = np.exp(n * np.log(36) - 36 - np.cumsum(np.log(np.maximum(n, 1))))
    truth = np.exp(-0.005j * ts[:, None] * n * (n - 1)) @ weights
    assert_within_errors(found, truth, floor=0.01)


@pytest.mark.parametrize(
    ("solver", "order", "step"), [(BlanesMoan(), 6, 0.5), (Extrapolation(), 10, 0.8)]
)
def test_the_action_has_the_solvers_order(solver, order, step):
    """Over a whole period of the pendulum it is the enclosed area, less E T."""
    m, H = 0.5, System.of(lambda p, q: p @ p / 2 + 1 - jnp.cos(q[0]), 1)
    period, area = 4 * ellipk(m), 16 * (ellipe(m) - (1 - m) * ellipk(m))
    y = Coordinates(jnp.full((1, 1), 2 * m**0.5), jnp.zeros((1, 1)))
    start = Batch(
        y, tangents=Coordinates(*jnp.zeros((2, 0, 1, 1))), action=(jnp.zeros(1), jnp.zeros(1))
    )
    advance, errors = jax.jit(Flow.advance), []
    counts = round(period / step) * np.array([1, 2])
    for count in counts:
        end = advance(Flow(H, jnp.asarray(period / count), solver), start, jnp.asarray(period))
        errors.append(abs(sum(end.action)[0] - area + 2 * m * period))
    assert np.log2(errors[0] / errors[1]) > order - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:From .t. =")
def test_a_trajectory_that_turns_too_fast_takes_steps_of_its_own(monkeypatch):
    problem = well, rd.WavePacket([0, 1], [1.5, 0], hbar=0.1), [3.0, 4.5]
    settings = {"method": rd.Full(), "samples": 2**10}
    usual, fit = rd.autocorrelation(*problem, **settings), amplitudes.fitted_to_phase

    def misled(*arguments):
        dynamics, turning = fit(*arguments)
        return dynamics, turning._replace(metric=turning.metric / 50)

    monkeypatch.setattr(amplitudes, "fitted_to_phase", misled)
    mended = rd.autocorrelation(*problem, **settings)
    unmended = jax.jit(lambda key: rd.autocorrelation(*problem, **settings, key=key))
    assert mended.failed == 0 < unmended(jax.random.key(0)).failed
    np.testing.assert_allclose(mended.value, usual.value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("steepness", [100, 600])  # At fixed steps, and at adaptive ones.
def test_brief_bounces_between_the_outputs_are_counted(monkeypatch, steepness):
    """Each turns R by a right angle, so a pair that was missed would change its sign."""
    seen = phase._hessians
    monkeypatch.setattr(phase, "_hessians", lambda H, y: 0 * seen(H, y))  # None is seen.

    def box(p, q):
        return p @ p / 2 + jnp.exp(steepness * (q[0] - 1)) + jnp.exp(-steepness * (q[0] + 1))

    alpha, ts = rd.WavePacket(1.0, 0, hbar=1e-3), np.linspace(0, 8, 801)
    sparse, dense = (
        rd.autocorrelation(box, alpha, each, method=rd.Full(), samples=256, ode_tol=1e-6)
        for each in (ts[::400], ts)
    )
    assert abs(sparse.value).min() > 0.1
    np.testing.assert_allclose(sparse.value, dense.value[::400], atol=0.01)


@pytest.mark.optimised
def test_long_chaos_stays_finite_and_says_that_it_is_noise():
    case = quantum("quartic")
    with pytest.warns(rd.AccuracyWarning, match="noise exceeds"):
        found = rd.autocorrelation(case.H, case.alpha, np.linspace(0, 30, 301), samples=2**10)
    assert np.isfinite(found.value).all() and found.failed == 0
    assert found.noisy_after < 4 and found.stderr.max() > 1e6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "gradient"), [(rd.Full(), "path"), (rd.Reduced(), "path"), (rd.Auto(), "score")]
)
def test_gradients_against_finite_differences(method, gradient):
    @jax.jit
    def found(x):
        alpha = rd.WavePacket(0.0, x[0], x[1] + 0.2j, 0.2)
        settings = {"method": method, "gradient": gradient, "ode_tol": 1e-9, "samples": 2**13}
        H = lambda p, q: p @ p / 2 + q @ q / 2 + x[2] * q[0] ** 4  # noqa: E731
        return (
            rd.amplitude(H, alpha, rd.WavePacket(0.1, 1.0, hbar=0.2), [5.0], **settings)
            .value[0]
            .real
        )

    at = jnp.array([1.1, 1.2, 0.1])
    slopes = [(found(at + step) - found(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(
        jax.grad(found)(at), slopes, atol=1e-5 if gradient == "path" else 0.02
    )


@pytest.mark.slow
def test_the_noise_of_a_separable_molecule_is_not_blamed_on_chaos():
    alpha, ts = rd.WavePacket([0] * 3, [1.0, 0.8, 0.6], hbar=0.1), np.linspace(0, 150, 76)
    with pytest.warns(rd.AccuracyWarning, match="noise exceeds.*each anharmonic mode") as caught:
        rd.autocorrelation(rd.models.morse(), alpha, ts, samples=256, method=rd.Full())
    assert not any("chao" in str(each.message) for each in caught)
