"""What is refused, and what becomes of an amplitude once it is found."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._running import eager
from tests.cli.jobs import rdmc, written

H, ALPHA = rd.models.harmonic(), rd.WavePacket(0, 2.0, hbar=0.5)
TS = np.linspace(0, 40, 201)
JOB = """
[hamiltonian]
model = "harmonic"
[alpha]
p = 0
q = 2
hbar = 0.5
[run]
quantity = "autocorrelation"
method = "full"
times = {stop = 40, count = 201}
samples = 1024
"""


def sampled(ts=TS, samples=1024, **settings):
    return rd.autocorrelation(H, ALPHA, ts, method=rd.Full(), samples=samples, **settings)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rd.autocorrelation(H, rd.GaussianState(0, 0, 1.0), TS), "only a pure one"),
        (lambda: rd.amplitude(H, ALPHA, rd.number_state([10]), TS), "only a pure one"),
        (lambda: rd.amplitude(H, ALPHA, rd.WavePacket(0, 0), TS), "alpha's hbar"),
        (lambda: rd.autocorrelation(rd.lindblad(H, lambda p, q: q), ALPHA, TS), "stays pure"),
        (lambda: rd.autocorrelation(H, ALPHA, TS, periods=[6.0]), "1/16 of each period"),
        (lambda: rd.autocorrelation(H, ALPHA, TS, method=rd.Reduced((), True)), "an amplitude"),
        (lambda: rd.return_probability(H, ALPHA, TS, method=rd.Reduced(share=0.5)), "share"),
        (lambda: rd.Reduced(share=1.5), "from 0 to 1"),
        (lambda: rd.autocorrelation(H, rd.WavePacket(0, 1, hbar=1e-16), TS), "keep its phase"),
        (lambda: rd.spectrum(rd.amplitude(H, ALPHA, ALPHA, TS)), "from -T to T"),
        pytest.param(
            lambda: rd.autocorrelation(lambda p, q: p @ p / 2 + abs(q[0]), ALPHA, [5.0]),
            "continuous force",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
def test_resuming_merging_and_jobs(tmp_path):
    whole = sampled(samples=2048)
    assert whole.value[0] == 1 and whole.stderr[0] == 0
    assert rdmc("run", written(tmp_path, JOB), "-q") == 0
    extended = sampled(samples=2048, checkpoint=tmp_path / "job.nc")
    np.testing.assert_allclose(extended.value, whole.value, atol=1e-12)
    merged = rd.merge([rd.load(tmp_path / "job.nc"), sampled(key=1)])
    assert merged.samples == 3072 and merged.band == tuple(map(float, whole.band))
    assert rdmc("spectrum", tmp_path / "job.nc", "-o", tmp_path / "lines.nc", "--until", 30) == 0
    lines, again = rd.load(tmp_path / "lines.nc"), rd.spectrum(whole, until=30)
    np.testing.assert_allclose(lines.peaks, again.peaks, atol=1e-9)
    assert "energy" in lines.to_xarray().coords and "energies" in repr(lines)
    assert rdmc("plot", tmp_path / "lines.nc") == 0


def test_a_job_with_a_target_and_a_share(tmp_path):
    job = JOB.replace('"autocorrelation"', '"amplitude"').replace('method = "full"', "share = 1")
    assert rdmc("run", written(tmp_path, job + "check = false\n[beta]\np = 2\nq = 0"), "-q") == 0
    found = rd.load(tmp_path / "job.nc")
    assert found.method == "Reduced"
    np.testing.assert_allclose(abs(found.value) ** 2, np.exp(-8 * (1 + np.sin(TS))), atol=1e-6)


@pytest.mark.slow
def test_jit_changes_nothing():
    def lines(q):
        alpha = rd.WavePacket(0, q, hbar=0.5)
        return rd.spectrum(rd.autocorrelation(H, alpha, TS, method=rd.Full(), samples=1024))

    traced, eager = jax.jit(lines)(2.0), lines(2.0)
    np.testing.assert_allclose(traced.value, eager.value, atol=1e-9)
    np.testing.assert_allclose(traced.energies, eager.energies, atol=1e-12)


@pytest.mark.parametrize("window", ["hann", "tukey", "none"])
def test_no_side_lobe_passes_for_a_line(window):
    ground = rd.autocorrelation(H, rd.WavePacket(0, 0, hbar=0.5), TS)
    np.testing.assert_allclose(rd.spectrum(ground, window=window).peaks.positions, [0.25], 1e-3)


@pytest.mark.slow
def test_a_coherent_states_lines_have_poissons_weights():
    """Its energies lie far beyond the reach of an axis about 0, and its times begin after 0."""
    found = rd.autocorrelation(lambda p, q: H(p, q) + 1000.0, ALPHA, TS[1:])
    peaks, n = rd.spectrum(found).peaks, np.arange(12)
    np.testing.assert_allclose(peaks.positions[n], 1000 + 0.5 * (n + 0.5), atol=2e-3)
    weights = np.exp(-4) * 4.0**n / np.cumprod(np.maximum(n, 1))
    np.testing.assert_allclose(peaks.heights[n], weights * 40 / np.pi, rtol=0.02)
    with pytest.warns(rd.AccuracyWarning, match="too far apart"):
        rd.spectrum(rd.autocorrelation(H, ALPHA, TS[::5]))


def test_a_probabilitys_spectrum_lies_about_zero():
    beats = rd.spectrum(rd.autocorrelation(H, ALPHA, TS).map(lambda a: abs(a) ** 2), window="hann")
    highest = beats.peaks.positions[np.argsort(-beats.peaks.heights)[:3]]
    np.testing.assert_allclose(np.sort(highest), [-1, 0, 1], atol=1e-3)


@pytest.mark.slow
def test_a_peaks_standard_error_is_its_scatter():
    def third_line(key):
        peaks = rd.spectrum(sampled(key=key, sampler=rd.Random())).peaks
        return np.array(peaks)[:2, np.argmin(abs(peaks.positions - 1.75))]

    positions, errors = np.transpose([third_line(key) for key in range(32)])
    assert abs(np.std(positions) / np.sqrt(np.mean(errors**2)) - 1) < 3 / np.sqrt(2 * 32)


def test_the_time_of_the_noise_is_marked():
    quiet = rd.autocorrelation(H, ALPHA, TS)
    assert quiet.noisy_after is None and quiet.map(abs).noisy_after is None
    assert sampled([3.0], samples=2**15).noisy_after is None  # It is near 0, and known to be.
    noise = jnp.exp(TS - 20)
    loud = dataclasses.replace(quiet, value=quiet.value + noise, stderr=noise)
    assert 2 * np.pi * 2 < loud.noisy_after < 20
    ax = loud.plot()
    (mark,) = (line for line in ax.lines if "noise" in line.get_label())
    assert mark.get_xdata()[0] == loud.noisy_after and max(np.abs(ax.get_ylim())) < 2
    plt.close("all")
    mirrored = dataclasses.replace(loud, ts=-loud.ts)
    assert mirrored.noisy_after == loud.noisy_after


def test_a_value_that_is_not_finite_is_announced(monkeypatch):
    """Though the times after it are clear, so that it is not put down to the noise."""
    conclude = eager.conclude

    def spoiled(plan, sums):
        found = conclude(plan, sums)
        return found._replace(mean=np.where((TS == 1)[:, None], np.nan, found.mean))

    monkeypatch.setattr(eager, "conclude", spoiled)
    with pytest.warns(rd.AccuracyWarning, match="autocorrelation is not finite at t = 1,"):
        sampled()
