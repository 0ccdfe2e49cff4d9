"""Correlations, OTOCs, spectra and raw trajectories."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._estimators.correlations import Correlation
from rdmc_jax.observables import mean_field
from tests.cases import assert_within_errors

TS = np.array([-0.7, 0.0, 0.4, 2.0])


def position(p, q):
    return q[0]


def momentum(p, q):
    return p[0]


def saddle(p, q):
    return (p @ p - q @ q) / 2


@pytest.mark.parametrize("hbar", [1.0, 0.3])
def test_a_thermal_oscillators_correlation(hbar):
    H = rd.models.harmonic(omega=2, mass=3)
    alpha = rd.thermal_state(H, 0, 0, 1.5, hbar)
    truth = hbar / np.tanh(hbar / 1.5) / 12 * np.cos(2 * TS)
    exact = rd.correlation(H, alpha, position, position, TS)
    np.testing.assert_allclose([exact.value, exact.stderr], [truth, 0 * TS], atol=1e-7)
    assert_within_errors(rd.correlation(H, alpha, position, position, TS, method=rd.Full()), truth)


def test_a_kerr_modes_correlation_keeps_its_errors_in_a_file(tmp_path):
    """Each trajectory turns at the rate 0.1 |z|^2, so the mean is a Gaussian integral."""
    H = rd.models.from_amplitudes(lambda z: 0.05 * (z.real**2 + z.imag**2).sum() ** 2)

    def f(p, q):
        return {"all": mean_field(p, q)[:, None] * np.array([1, 2])}

    result = rd.correlation(H, rd.coherent_state(2), f, lambda p, q: mean_field(p, q).conj(), TS)
    s = 1 + 0.05j * TS
    truth = np.exp(-0.4j * TS / s) * (4 / s**3 + 0.5 / s**2)
    assert_within_errors(result.map(lambda mean: mean["all"][:, 0, 1] / 2), truth)
    result.save(tmp_path / "c.nc")
    again = rd.load(tmp_path / "c.nc").map(lambda mean: mean)
    np.testing.assert_allclose(again.stderr["all"], result.stderr["all"], rtol=1e-6)


@pytest.mark.parametrize("hbar", [1.0, 0.3])
def test_a_saddles_otoc(hbar):
    alpha = rd.WavePacket(0, 0, hbar=hbar)
    for method in (None, rd.Full()):
        result = rd.otoc(saddle, alpha, position, momentum, TS, method=method, samples=64)
        np.testing.assert_allclose(result.value, hbar**2 * np.cosh(TS) ** 2, rtol=1e-6)

    def a(p, q):
        return mean_field(p, q, hbar)[0]

    ladder = rd.otoc(saddle, alpha, a, lambda p, q: a(p, q).conj(), TS)
    np.testing.assert_allclose(ladder.value, np.cosh(TS) ** 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:From")
def test_an_otoc_is_the_mean_of_the_stability_matrix():
    def H(p, q, t):
        return p @ p / 2 + jnp.sum(q**4) - q[0] * jnp.sin(t)

    alpha, settings = rd.WavePacket(1, 0.5, hbar=0.1), {"samples": 16, "key": 2}
    result = rd.otoc(H, alpha, position, lambda p, q: p @ p, [0.2], method=rd.Full(), **settings)
    p, q = (half[0, :, 0] for half in rd.ensemble(H, alpha, [0.0], **settings))
    slopes = [rd.stability_matrix(H, *x, [0.2])[0, 1, 1] for x in zip(p, q, strict=True)]
    np.testing.assert_allclose(result.value, np.mean((0.2 * p * np.array(slopes)) ** 2), rtol=1e-6)


def test_an_otoc_in_chaos_says_when_its_tails_take_over():
    H, alpha = rd.models.coupled_quartic(), rd.WavePacket([30, 40], [0, 0])
    with pytest.warns(rd.AccuracyWarning, match=r"From \|t\| = 8 a few trajectories hold"):
        result = rd.otoc(H, alpha, position, momentum, [0.3, 8, 9], samples=2048, ode_tol=1e-6)
    assert "not to be trusted from |t| = 8" in repr(result)


@pytest.mark.slow
def test_a_lines_spectrum(tmp_path):
    H, ts = (
        rd.models.from_amplitudes(lambda z: 1.5 * (z.conj() * z).sum()),
        np.arange(-200, 201) / 5,
    )
    problem = H, rd.coherent_state(2), mean_field, lambda p, q: mean_field(p, q).conj()
    half, whole = (rd.spectrum(rd.correlation(*problem, t), window="hann") for t in (ts[200:], ts))
    np.testing.assert_allclose(whole.value, half.value, atol=1e-4)
    omega, power = half.frequencies, half.value[:, 0]
    assert abs(omega[np.argmax(power)] - 1.5) <= (omega[1] - omega[0]) / 2
    np.testing.assert_allclose(power.sum() * (omega[1] - omega[0]) / (2 * np.pi), 4.5, rtol=1e-6)
    half.save(tmp_path / "s.nc")
    np.testing.assert_array_equal(rd.load(tmp_path / "s.nc").frequencies, omega)
    assert half.plot().get_xlabel() == "omega" and "frequencies" in repr(half)
    with pytest.raises(ValueError, match="evenly spaced"):
        rd.spectrum(rd.correlation(*problem, [0, 1, 3]))
    with pytest.raises(ValueError, match="must be a correlation"):
        rd.spectrum(half)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["closed", "open"])
def test_raw_trajectories_are_those_that_full_averages(kind):
    H, alpha, ts = rd.models.quartic(), rd.WavePacket([1, 0], [0, 1], hbar=0.3), [1.0, 0.0, 0.4]
    H = H if kind == "closed" else rd.lindblad(H, mean_field)
    p, q = rd.ensemble(H, alpha, ts, samples=100, key=5, chunk_size=32)
    assert p.shape == q.shape == (3, 100, 2)
    moments = rd.expectation(
        H, alpha, lambda p, q: (p, q, p * p, q * q), ts, method=rd.Full(), samples=100, key=5
    )
    np.testing.assert_allclose([p.mean(1), q.mean(1)], moments.value[:2], atol=1e-12)
    np.testing.assert_allclose(rd.ensemble(H, alpha, ts, samples=7, key=5)[1], q[:, :7], atol=1e-12)


@pytest.mark.slow
def test_raw_trajectories_have_gradients_and_mark_escapes():
    def spread(b):
        return rd.ensemble(saddle, rd.WavePacket(0, 0, b), [1.0], samples=4096)[1].var()

    np.testing.assert_allclose(jax.grad(spread)(1.0), -0.5, atol=0.02)
    with pytest.warns(rd.AccuracyWarning, match="are NaN.*escaped"):
        q = rd.ensemble(
            lambda p, q: p @ p / 2 - q[0] ** 3, rd.WavePacket(0, 2), [0, 9], samples=32
        )[1]
    assert np.isfinite(q[0]).all() and np.isnan(q[1]).any()


def test_refusals():
    alpha = rd.WavePacket([0, 0], [0, 0])
    with pytest.raises(ValueError, match="correlation, which has no reduced form"):
        rd.correlation(saddle, alpha, position, position, TS, method=rd.Reduced())
    with pytest.raises(ValueError, match=r"shapes are \(2,\) and \(4,\)"):
        rd.correlation(saddle, alpha, lambda p, q: p, lambda p, q: jnp.tile(q, 2), TS)
    with pytest.raises(ValueError, match="g must return one number"):
        rd.otoc(saddle, alpha, position, lambda p, q: q, TS)
    with pytest.raises(ValueError, match="equal weights"):
        rd.ensemble(saddle, alpha, TS, sampler=rd.Spherical())
    with pytest.raises(ValueError, match="continuous force for an OTOC"):
        rd.otoc(lambda p, q: p @ p / 2 + jnp.abs(q).sum(), alpha, position, momentum, TS)


def lossy_correlation(f, g, hbar=1.0):
    system = rd.lindblad(lambda p, q: 1.5 * (p @ p + q @ q), rd.observables.mean_field)
    alpha, ts = rd.coherent_state(0, hbar=hbar), np.linspace(0, 16, 129)
    return rd.correlation(system, alpha, f, g, ts, samples=4096)


@pytest.mark.slow
@pytest.mark.parametrize("hbar", [1.0, 1e-34])
def test_a_spectrum_from_0_needs_a_conjugate_pair(hbar, tmp_path):
    lossy_correlation(lambda p, q: q[0], lambda p, q: p[0], hbar).save(tmp_path / "c.nc")
    stored = rd.load(tmp_path / "c.nc")
    older = dataclasses.replace(stored, is_conjugate_pair=None)
    for mixed in (stored, older, stored.map(lambda value: 2 * value)):
        with pytest.raises(ValueError, match="conjugate of f.*from -T to T"):
            rd.spectrum(mixed)


def test_which_pairs_are_conjugates():
    z, alpha = rd.observables.mean_field, rd.coherent_state([1 + 2j, 3 - 1j], hbar=1e-34)
    for f, g, verdict in [
        (z, lambda p, q: z(p, q).conj(), True),
        (lambda p, q: {"a": p, "b": q}, lambda p, q: {"a": -2 * p, "b": q}, True),
        (z, z, False),
        (z, lambda p, q: 1j * z(p, q).conj(), False),
        (lambda p, q: q, lambda p, q: q[0], False),
    ]:
        assert Correlation(f, g, alpha).is_conjugate_pair == verdict


def test_a_spectrum_needs_an_estimate():
    for curve in (np.ones(9), jnp.ones(9), [1.0, 2.0], "correlation"):
        with pytest.raises(ValueError, match="estimate must be a correlation"):
            rd.spectrum(curve)
