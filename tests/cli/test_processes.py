"""Real processes: signals, several devices, and jax.distributed on the loopback address."""

import os
import random
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._cli import main

JOB = """
[hamiltonian]
model = "coupled_quartic"
[alpha]
p = [30, 40]
q = [0, 0]
[run]
quantity = "return_probability"
method = "full"
times = {stop = 3, count = 41}
samples = 150001
checkpoint_seconds = 1e-6
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = tmp_path_factory.mktemp("job") / "job.toml"
    path.write_text(JOB.replace("1e-6", "60"))
    assert main(["run", str(path)]) == 0
    path.with_name("eager.toml").write_text(JOB)
    return path


def start(job, output, *options, **environment):
    command = [sys.executable, "-m", "rdmc_jax", "run", job, "-o", output, *options]
    return subprocess.Popen(
        command,
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def assert_uninterrupted(job, output):
    ours, theirs = rd.load(output), rd.load(job.with_suffix(".nc"))
    assert ours.samples == 150001 and ours.record.complete
    np.testing.assert_allclose(
        [ours.value, ours.stderr], [theirs.value, theirs.stderr], rtol=1e-9, atol=1e-15
    )


def wait_for_a_write(process, output):
    before = output.stat().st_mtime_ns if output.exists() else 0
    while not output.exists() or output.stat().st_mtime_ns == before:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def test_a_run_survives_every_kind_of_stop(job, tmp_path):
    output, rng, done = tmp_path / "out.nc", random.Random(0), 0
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM):
        # It writes after every chunk, so most of its time goes into writing.
        process = start(job.with_name("eager.toml"), output)
        wait_for_a_write(process, output)
        time.sleep(rng.uniform(0, 0.2))
        process.send_signal(number)
        messages = process.communicate(timeout=60)[1]
        if number != signal.SIGKILL:
            assert process.returncode == 128 + number
            assert "resume" in messages and "Traceback" not in messages
        partial = rd.load(output)
        assert done < partial.samples < 150001 and "unfinished" in str(partial)
        done = partial.samples
    (tmp_path / ".out.nc.partial").write_bytes(b"what a kill in the middle of a write leaves")
    assert main(["run", str(job), "-o", str(output)]) == 0
    assert_uninterrupted(job, output)
    assert list(tmp_path.iterdir()) == [output]


def test_two_devices_agree_with_one(job, tmp_path):
    process = start(job, tmp_path / "out.nc", JAX_NUM_CPU_DEVICES="2")
    assert process.wait(120) == 0, process.stderr.read()
    assert_uninterrupted(job, tmp_path / "out.nc")


def test_two_processes_stop_together_and_agree_with_one(job, tmp_path):
    output = tmp_path / "out.nc"

    def pair(job):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        shared = ("--coordinator", address, "--processes", "2", "--process-id")
        return [start(job, output, *shared, rank) for rank in "01"]

    processes = pair(job.with_name("eager.toml"))
    try:
        wait_for_a_write(processes[0], output)
        processes[1].terminate()
        assert [process.wait(120) for process in processes] == [143, 143]
        processes = pair(job)
        assert [process.wait(120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_uninterrupted(job, output)
