"""Threads, devices, memory and silence."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._core import activity, machine, messages
from rdmc_jax._estimators import Expectation
from rdmc_jax._planning import captured_for, pose
from rdmc_jax._running.chunks import lanes_per_device

PROBLEM = "rd.models.harmonic(), rd.WavePacket(0, 1), lambda p, q: q[0], [1.0]"


def printed(code, **environment):
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        "-W",
        "ignore:The Wigner method",
        "-c",
        f"import jax, rdmc_jax as rd\n{code}",
    ]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_float64_as_a_context_reaches_the_worker_threads():
    code = f"with jax.enable_x64(True): print(rd.expectation({PROBLEM}).value[0])"
    assert float(printed(code, JAX_ENABLE_X64="0")[0]) == pytest.approx(np.cos(1), abs=1e-8)


@pytest.mark.slow
def test_rbg_keys_give_the_same_points_on_two_devices():
    code = (
        "for sampler in rd.Sobol(), rd.Random(), rd.Spherical():\n"
        f" print(rd.expectation({PROBLEM}, method=rd.Full(), sampler=sampler, samples=1024, "
        "key=jax.random.key(1, impl='rbg')).value[0])\n"
        "print(rd.expectation(rd.models.harmonic(), rd.WavePacket(0, 1), "
        "lambda p, q: q[0] + 1e-6 * q[0] ** 4, [1.0], samples=1000).value[0])"
    )
    one, two = (np.array(printed(code, JAX_NUM_CPU_DEVICES=count), float) for count in "12")
    np.testing.assert_allclose(two, one, rtol=1e-12)
    np.testing.assert_allclose(one, np.cos(1), atol=5 * np.sqrt(0.5 / 1024))


@pytest.mark.slow
def test_noise_is_the_same_on_two_devices_and_right_in_float32():
    code = (
        "import warnings; warnings.filterwarnings('ignore', 'JAX is in float32')\n"
        "lossy = rd.lindblad(rd.models.harmonic(), rd.observables.mean_field)\n"
        "for key in 1, jax.random.key(1, impl='rbg'):\n"
        " print(rd.expectation(lossy, rd.WavePacket(0, 0), lambda p, q: q[0] ** 2, [3.0], "
        "samples=4096, key=key, sampler=rd.Sobol()).value[0])"
    )
    one, two = (np.array(printed(code, JAX_NUM_CPU_DEVICES=count), float) for count in "12")
    np.testing.assert_allclose(two, one, rtol=1e-12)
    single = np.array(printed(code, JAX_ENABLE_X64="0"), float)
    np.testing.assert_allclose([one, single], 0.5, atol=5 * np.sqrt(0.5 / 4096))


@pytest.mark.slow
def test_quartets_are_the_same_on_two_devices():
    code = (
        "lossy = rd.lindblad(rd.models.quartic(), rd.observables.mean_field)\n"
        "result = rd.expectation(lossy, rd.WavePacket(1, 0, hbar=0.01), lambda p, q: q[0], [1.0], "
        "samples=2048, check=False)\n"
        "print(int(result.choice.subtracted), result.value[0], result.stderr[0])"
    )
    one, two = (np.array(printed(code, JAX_NUM_CPU_DEVICES=count), float) for count in "12")
    assert one[0] == 1
    np.testing.assert_allclose(two, one, rtol=0, atol=1e-3 * one[2])


def test_each_of_eight_gpus_takes_an_eighth():
    alpha = rd.WavePacket(0, 1)
    problem = pose(
        captured_for(alpha, rd.models.harmonic()),
        alpha,
        Expectation(lambda p, q: q[0], alpha),
        [1.0],
    )
    ensemble = problem.sampled(alpha.as_starts(), rd.Sobol())
    assert lanes_per_device(ensemble, None, 65536, 8, "gpu") == 8192
    assert lanes_per_device(ensemble, 2**17, 65536, 8, "gpu") == 8192
    assert lanes_per_device(ensemble, None, 2**30, 8, "gpu") == 2**19


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_a_frame_that_would_not_fit_is_refused_with_the_way_out():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
H, alpha = rd.models.bose_hubbard(1024, U=0.01), rd.coherent_state(occupations=[100] * 1024)
try:
    rd.expectation(H, alpha, rd.observables.occupations, [0.01], method=rd.Aligned())
except MemoryError as error:
    print(error)
"""
    assert "method=rd.Full()," in printed(code)


def test_a_chunk_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "_free_on_host", lambda: 2**20)
    problem = rd.models.harmonic(), rd.WavePacket(0, 1), lambda p, q: q[0], [1.0]
    with pytest.raises(MemoryError, match="Lower chunk_size"):
        rd.expectation(*problem, method=rd.Full(), samples=2**22, chunk_size=2**22)


@pytest.mark.slow
def test_a_long_wait_says_what_is_being_done(monkeypatch):
    lines, spoken = [], threading.Event()
    monkeypatch.setattr(messages, "_SECONDS_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(
        messages, "print", lambda line, **_: (lines.append(line), spoken.set()), raising=False
    )
    with activity("planning", quiet=True), activity("finding the frame"):
        assert not spoken.wait(0.1)
    H, alpha = rd.models.quartic(), rd.WavePacket([1, 2, 3], [0, 0, 0])
    jax.clear_caches()
    rd.find_frame(H, alpha, [1.0])
    assert any("finding the frame for D = 3" in line for line in lines)
