"""Samplers, chunks, stopping and compilation."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import rdmc_jax as rd
from rdmc_jax._estimators import Expectation, ReturnProbability
from rdmc_jax._methods import pose
from rdmc_jax._sampling import run_chunk
from rdmc_jax._sampling.samplers.sobol import sobol_digits
from tests.cases import case, n1

H, ALPHA, TS = rd.models.harmonic(), rd.WavePacket(0.3, 1), np.array([0.0, 1.0])
MEAN = np.cos(TS) + 0.3 * np.sin(TS)


def mean_q(**settings):
    return rd.expectation(H, ALPHA, lambda p, q: q[0], TS, method=rd.Full(), **settings)


def test_sobol_points_are_scipys():
    ours = sobol_digits(jnp.arange(1024, dtype=jnp.uint32), 40).T / 2**32
    np.testing.assert_array_equal(ours, qmc.Sobol(40, scramble=False).random(1024))


def test_scrambling_keeps_one_point_in_each_box():
    normals, _ = rd.Sobol(2).draw(jax.random.key(3), jnp.arange(0, 512, 2), 2, 512)
    boxes = np.floor(jax.scipy.special.ndtr(normals) * np.array([[32], [8]]))
    assert len(np.unique(boxes, axis=1).T) == 256


@pytest.mark.parametrize("sampler", [rd.Random(), rd.Sobol()])
def test_intervals_cover_the_truth(sampler):
    intervals = [mean_q(sampler=sampler, samples=1024, key=key).interval() for key in range(200)]
    covered = np.mean([low[1] < MEAN[1] < high[1] for low, high in intervals])
    assert abs(covered - 0.95) < 2.6 * np.sqrt(0.95 * 0.05 / 200)


def test_the_error_of_random_points_is_sigma_over_root_n():
    stderr = mean_q(sampler=rd.Random(), samples=2**14).stderr
    np.testing.assert_allclose(stderr, np.sqrt(0.5 / 2**14), rtol=5 / np.sqrt(2 * 2**14))


@pytest.mark.parametrize("sampler", [rd.Random(), rd.Sobol()])
@pytest.mark.parametrize("samples", [1, 7, 1001])
def test_any_count_runs_and_chunks_change_nothing(sampler, samples):
    whole, pieces = (
        mean_q(sampler=sampler, samples=samples, chunk_size=size) for size in (None, 40)
    )
    assert whole.samples == pieces.samples == samples
    np.testing.assert_allclose(
        [pieces.value, pieces.stderr], [whole.value, whole.stderr], rtol=1e-10
    )
    assert np.isnan(whole.stderr).all() == (samples == 1)


def test_a_grid_reports_its_count_and_that_it_has_no_error():
    estimate = mean_q(sampler=rd.Grid(), samples=1001)
    assert estimate.samples == 31**2
    np.testing.assert_allclose(estimate.value, MEAN, atol=1e-7)
    assert np.isnan(estimate.stderr).all() and "a grid has none" in str(estimate)
    with pytest.warns(rd.AccuracyWarning, match="only 4 points"):
        mean_q(sampler=rd.Grid(), samples=16)


def test_a_target_stops_the_run_or_is_reported_missed():
    met = mean_q(sampler=rd.Random(), target_stderr=0.01, samples=10**6)
    assert (met.converged, met.samples) == (True, 8192)
    with pytest.warns(rd.AccuracyWarning, match="did not converge"):
        missed = mean_q(target_stderr=1e-9, samples=128)
    assert (missed.converged, missed.samples) == (False, 128)
    assert "did not converge" in str(missed)


def test_a_second_call_does_not_compile(compilations):
    reference = case("chaotic_hbar1")

    def run(p, hbar, key, samples):
        alpha = rd.WavePacket(p, [0, 0], hbar=hbar)
        return rd.expectation(
            reference.H, alpha, lambda p, q: n1(p, q), reference.ts, key=key, samples=samples
        )

    run([30, 40], 1, jax.random.key(0), 256)
    compilations.clear()
    run([31.0, 39.5], 0.5, jax.random.key(1), 3000)
    assert compilations == []


def test_a_changed_global_is_not_remembered():
    stiffness = 1.0

    def spring(p, q):
        return (p @ p + stiffness * q @ q) / 2

    before = rd.trajectory(spring, 0, 1, [1])[1]
    stiffness = 4.0
    np.testing.assert_allclose(
        [before[0, 0], rd.trajectory(spring, 0, 1, [1])[1][0, 0]], np.cos([1, 2])
    )


def test_progress_is_plain_lines_in_a_log_and_a_bar_on_a_terminal(capsys, monkeypatch):
    mean_q(progress=True, samples=2048)
    assert capsys.readouterr().err == "2,048 of 2,048 trajectories (100%)\n"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mean_q(progress=True, samples=2048)
    assert "100%|" in capsys.readouterr().err


def test_float32_runs_and_warns():
    code = (
        "import rdmc_jax as rd; "
        "print(rd.return_probability(rd.models.harmonic(), rd.WavePacket(0, 1, hbar=0.7), [1], "
        "method=rd.Full()).value[0])"
    )
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "float32" in done.stderr
    assert float(done.stdout) == pytest.approx(0.518554, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "quantity", "method"),
    [
        ("chaotic_hbar1", "expectation", rd.Reduced()),
        ("chaotic_hbar1", "transport", rd.Reduced()),
        ("chaotic_hbar1", "transport", rd.Reduced(carry=True)),
        ("chaotic_hbar1", "transport", rd.Reduced(integrate_constants=True)),
        ("bose_hubbard_trimer", "expectation", rd.Full()),
    ],
)
def test_kernels_lower_for_cuda_with_no_call_to_the_host(name, quantity, method):
    H, alpha, _, ts, _ = case(name)
    asked = Expectation(n1, alpha) if quantity == "expectation" else ReturnProbability(alpha)
    ensemble = method.plan(pose(H, alpha, asked, ts), rd.Sobol()).routes[0].build().ensemble
    kernel = jax.jit(run_chunk, static_argnames="lanes")
    traced = kernel.trace(ensemble, jax.random.key(0), 0, 4096, 4096, lanes=4096)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text
