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


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def pair(job, output):
    shared = ("--coordinator", free_address(), "--processes", "2", "--process-id")
    return [start(job, output, *shared, rank) for rank in "01"]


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_two_devices_agree_with_one(job, tmp_path):
    process = start(job, tmp_path / "out.nc", JAX_NUM_CPU_DEVICES="2")
    assert process.wait(120) == 0, process.stderr.read()
    assert_uninterrupted(job, tmp_path / "out.nc")


@pytest.mark.slow
def test_two_devices_may_have_nothing_to_sample(tmp_path):
    job, output = tmp_path / "job.toml", tmp_path / "out.nc"
    job.write_text(
        'hamiltonian = {model = "harmonic"}\nalpha = {p = 0, q = 0}\n'
        'run = {quantity = "autocorrelation", times = [1.0]}'
    )
    with start(job, output, JAX_NUM_CPU_DEVICES="2") as process:
        assert process.wait(120) == 0, process.stderr.read()
    np.testing.assert_allclose(rd.load(output).value, np.exp(-0.5j), atol=1e-7)


@pytest.mark.slow
def test_two_processes_stop_together_and_agree_with_one(job, tmp_path):
    output = tmp_path / "out.nc"

    processes = pair(job.with_name("eager.toml"), output)
    try:
        wait_for_a_write(processes[0], output)
        processes[1].terminate()
        assert [process.wait(120) for process in processes] == [143, 143]
        processes = pair(job, output)
        assert [process.wait(120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_uninterrupted(job, output)


def test_a_second_job_on_one_output_is_refused(job, tmp_path, capsys):
    output = tmp_path / "out.nc"
    first = start(job.with_name("eager.toml"), output)
    try:
        wait_for_a_write(first, output)
        assert main(["run", str(job), "-o", str(output), "--overwrite"]) == 1
        assert "in use by another run" in capsys.readouterr().err
    finally:
        first.kill()
        first.communicate()


LATTICE = f"""
[hamiltonian]
model = "bose_hubbard"
U = 0.01
[alpha]
occupations = {[100] * 512}
[run]
quantity = "expectation"
observables = "occupations"
method = "reduced"
times = [12.0]
"""


@pytest.mark.slow
@pytest.mark.parametrize("distributed", [False, True])
def test_long_planning_is_narrated_and_can_be_stopped(tmp_path, distributed):
    job, output = tmp_path / "job.toml", tmp_path / "out.nc"
    job.write_text(LATTICE)
    alone = ("--coordinator", free_address(), "--processes", "1", "--process-id", "0")
    process = start(job, output, *alone * distributed)
    try:
        assert any("finding the frame for D = 512" in line for line in process.stderr)
        process.terminate()
        assert process.wait(30) == 143
    finally:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_when_one_process_dies_the_other_stops(job, tmp_path):
    output = tmp_path / "out.nc"
    processes = pair(job.with_name("eager.toml"), output)
    try:
        wait_for_a_write(processes[0], output)
        processes[1].kill()
        assert processes[0].wait(90) != 0
        assert 0 < rd.load(output).samples < 150001
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_processes_on_one_node_take_a_gpu_each():
    code = (
        "import sys, jax; from rdmc_jax._capture import join_processes; "
        f"join_processes('{free_address()}', 2, int(sys.argv[1])); "
        "print(jax.config.read('jax_cuda_visible_devices'))"
    )
    processes = [
        subprocess.Popen([sys.executable, "-c", code, rank], stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        assert [process.communicate(timeout=120)[0].strip() for process in processes] == ["0", "1"]
    finally:
        for process in processes:
            process.kill()
