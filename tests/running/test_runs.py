"""Stopping, progress, precision and compilation."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import case, n1

H, ALPHA, TS = rd.models.harmonic(), rd.WavePacket(0.3, 1), np.array([0.0, 1.0])


def mean_q(**settings):
    return rd.expectation(H, ALPHA, lambda p, q: q[0], TS, method=rd.Full(), **settings)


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


def test_progress_is_plain_lines_in_a_log_and_a_bar_on_a_terminal(capsys, monkeypatch):
    mean_q(progress=True, samples=2048)
    assert capsys.readouterr().err == "2,048 of 2,048 trajectories (100%)\n"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mean_q(progress=True, samples=2048)
    assert "100%|" in capsys.readouterr().err


@pytest.mark.slow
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
