"""Cluster file systems, SLURM, MPI and containers, all by mocks."""

import errno
import os
import re
import socket
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import processes
from rdmc_jax._core import machine, require_memory, usable_cores
from tests.running.test_machines import PROBLEM, printed


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_run_leaves_nothing_that_would_block_another_host(
    tmp_path, monkeypatch, code
):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    def f(p, q):
        left.update(path.name for path in tmp_path.iterdir())  # As a kill now would leave them.
        return (p @ p + q @ q) / 2

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    left, problem = set(), (f, rd.WavePacket(0, 1), lambda p, q: q[0], [1.0])
    rd.expectation(*problem, method=rd.Full(), samples=64, checkpoint=tmp_path / "run.nc")
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    (tmp_path / ".run.nc.lock").write_text("1\nfirst\n")  # As an earlier version left it.
    more = rd.expectation(*problem, method=rd.Full(), samples=128, checkpoint=tmp_path / "run.nc")
    assert more.samples == 128 and left == {"run.nc", ".run.nc.lock"}
    assert rd.load(tmp_path / "run.nc").samples == 128


@pytest.fixture
def join(monkeypatch, tmp_path):
    """Joins as one of several on a host with four GPUs, and returns what JAX was told."""
    options = dict.fromkeys(processes._VISIBLE, "all")
    for number in range(4):
        (tmp_path / f"nvidia{number}").touch()
    monkeypatch.setattr(processes, "_DEVICE_FILES", tmp_path)

    def joined(rank, count, environment):
        def initialize(*arguments, **_):
            options["arguments"] = arguments
            options[processes._VISIBLE[0]] = environment.get("JAX_LOCAL_DEVICE_IDS", str(rank))

        posted = []
        client = SimpleNamespace(
            key_value_set=lambda key, value: posted.append(value),
            blocking_key_value_get=lambda key, timeout: posted[0],
        )
        state = SimpleNamespace(client=client, process_id=rank, num_processes=count)
        config = SimpleNamespace(read=options.get, update=options.__setitem__)
        fake = SimpleNamespace(config=config, distributed=SimpleNamespace(initialize=initialize))
        monkeypatch.setattr(processes, "jax", fake)
        monkeypatch.setattr(processes, "distributed", SimpleNamespace(global_state=state))
        monkeypatch.setattr(processes, "os", SimpleNamespace(environ=environment))
        processes.join_processes("127.0.0.1:1", None, None)
        return options

    return joined


@pytest.mark.parametrize(
    ("rank", "count", "environment", "own"),
    [
        (3, 4, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, "3"),
        (1, 2, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, "1,3"),
        (0, 1, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, "all"),
        (3, 4, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, "all"),
        (1, 2, {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "a100:2"}, "all"),
        (3, 4, {"CUDA_VISIBLE_DEVICES": "0"}, "0"),
        (1, 2, {}, "1,3"),
        (1, 2, {"JAX_LOCAL_DEVICE_IDS": "2"}, "2"),
    ],
)
def test_each_process_takes_its_own_share_of_the_gpus(join, rank, count, environment, own):
    assert join(rank, count, environment)["jax_cuda_visible_devices"] == own


def test_mpich_gives_the_ranks(join):
    assert join(2, 3, {"PMI_RANK": "2", "PMI_SIZE": "3"})["arguments"] == ("127.0.0.1:1", 3, 2)


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"}, 1),
        (
            "3:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"},
            4,
        ),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64),
    ],
)
def test_a_containers_cpu_quota(tmp_path, monkeypatch, membership, files, cores):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert usable_cores() == cores


def test_a_containers_memory_limit(tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text("0::/\n")
    (tmp_path / "memory.max").write_text(f"{2**27}\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match="0.0 GiB is free"):
        require_memory(2**27, "")


def test_the_hosts_memory_counts_beside_a_large_gpu(monkeypatch):
    monkeypatch.setattr(machine, "_free_on_device", lambda: 2**40)
    monkeypatch.setattr(machine, "_free_on_host", lambda: 2**20)
    problem = rd.models.harmonic(), rd.WavePacket(0, 1), lambda p, q: q * np.arange(2000)
    with pytest.raises(MemoryError, match="of the host's memory"):
        rd.expectation(*problem, np.linspace(0, 1, 200), method=rd.Full(), samples=64)


@pytest.mark.slow
def test_a_default_device_is_the_only_one_used():
    code = (
        "from rdmc_jax._running import chunks; chunks.SpreadKernel = None\n"
        "with jax.default_device(jax.devices()[1]):\n"
        f" value = rd.expectation({PROBLEM}, method=rd.Full(), samples=1024).value\n"
        "print(value.device.id, value[0])"
    )
    device, value = printed(code, JAX_NUM_CPU_DEVICES="2")
    assert device == "1" and float(value) == pytest.approx(np.cos(1), abs=5 * (0.5 / 1024) ** 0.5)


@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_float32_products_keep_their_precision_on_a_gpu():
    K = np.eye(6) + np.full((6, 6), 0.1)

    def mean(q):
        def H(p, q):
            return p @ p / 2 + q @ K @ q / 2 + jax.numpy.sum(q**4)

        return rd.expectation(H, rd.WavePacket(0 * q, q), lambda p, q: K @ q, [1.0]).value.sum()

    with jax.enable_x64(False):
        traced = jax.jit(jax.grad(mean)).trace(np.ones(6, np.float32))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 10 and [each for each in products if "HIGHEST" not in each] == []
