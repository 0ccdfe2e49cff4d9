"""Joins the processes of a distributed run, and lets them agree on a number."""

import os
import socket
from pathlib import Path

import jax
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils

# The other processes wait this long for one that has died, or has failed and left.
_PATIENCE_SECONDS = 20
_VISIBLE = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")
_DEVICE_FILES = Path("/dev")


def join_processes(coordinator: str | None, count: int | None, number: int | None) -> None:
    """Join a distributed run. An argument that is None is taken from SLURM or MPI."""
    # JAX's preemption service would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    # Under JAX 0.12 a collective hangs if some processes read it from the cache and others do not.
    jax.config.update("jax_enable_compilation_cache", False)
    # MPICH and Intel MPI set these, which JAX does not read. Under them SLURM's count only nodes.
    if {"PMI_SIZE", "PMI_RANK"} <= os.environ.keys():
        count = int(os.environ["PMI_SIZE"]) if count is None else count
        number = int(os.environ["PMI_RANK"]) if number is None else number
    is_chosen = "JAX_LOCAL_DEVICE_IDS" in os.environ or jax.config.read(_VISIBLE[0]) != "all"
    try:
        jax.distributed.initialize(
            coordinator,
            count,
            number,
            # Unless told where, it listens on every interface.
            coordinator_bind_address=coordinator,
            heartbeat_timeout_seconds=_PATIENCE_SECONDS,
            shutdown_timeout_seconds=_PATIENCE_SECONDS,
        )
    except ValueError as error:
        raise ValueError(
            f"The processes could not be joined: {error} Under SLURM's srun or Open MPI, "
            "--distributed is enough. Under MPICH or Intel MPI, give --coordinator HOST:PORT. "
            "Otherwise give --processes and --process-id as well."
        ) from error
    if not is_chosen:
        # JAX has just picked the GPU of the local rank, which is wrong unless all see all.
        own = _own_gpus(*_place_on_host())
        for option in _VISIBLE:
            jax.config.update(option, own)


def _visible_gpus() -> str | None:
    names = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
    return next((os.environ[name] for name in names if name in os.environ), None)


def _place_on_host() -> tuple[int, int]:
    """This process's rank among those that seem to see the same GPUs, and their number."""
    state = distributed.global_state
    assert state.client is not None
    ours = f"{socket.gethostname()} {_visible_gpus()}"
    state.client.key_value_set(f"rdmc/host/{state.process_id}", ours)
    hosts = [
        state.client.blocking_key_value_get(f"rdmc/host/{i}", 300_000)
        for i in range(state.num_processes)
    ]
    return hosts[: state.process_id].count(ours), hosts.count(ours)


def _own_gpus(rank: int, sharers: int) -> str:
    """Pick this process's share of the GPUs that it sees. Left alone, each would take all."""
    listed = _visible_gpus()
    count = len(listed.split(",")) if listed else len(list(_DEVICE_FILES.glob("nvidia[0-9]*")))
    # SLURM may hide the others' GPUs from a task, and then numbers each task's own from 0.
    for_each_task = os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]
    if sharers == 1 or for_each_task == str(count):
        return "all"
    if not count:
        return str(rank)
    return ",".join(map(str, range(rank % count, count, sharers)))


def is_main_process() -> bool:
    return jax.process_index() == 0


def from_main_process(number: int) -> int:
    """The main process's value, so that all take the same branch."""
    return int(_gather(number)[0])


def in_any_process(number: int) -> int:
    return int(_gather(number).max())


def _gather(number: int) -> np.ndarray:
    if jax.process_count() == 1:
        return np.array([number])
    return np.asarray(multihost_utils.process_allgather(np.asarray(number)))
