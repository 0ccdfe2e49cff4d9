"""Joins the processes of a distributed run, and lets them agree on a number."""

import os
import socket

import jax
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils

# How long the others wait for a process that has died, or has failed and left.
_PATIENCE_SECONDS = 20


def join_processes(coordinator: str | None, count: int | None, number: int | None) -> None:
    """What is None is taken from SLURM or MPI."""
    # That service would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    # Under JAX 0.12 a collective hangs if some processes read it from the cache and others do not.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(
        coordinator,
        count,
        number,
        coordinator_bind_address=coordinator,  # Unless told where, it listens on every interface.
        heartbeat_timeout_seconds=_PATIENCE_SECONDS,
        shutdown_timeout_seconds=_PATIENCE_SECONDS,
    )
    if jax.config.read("jax_cuda_visible_devices") == "all":
        _take_own_gpu()


def _take_own_gpu() -> None:
    """Processes that see the same GPUs take one each. Left alone, each would take them all."""
    state = distributed.global_state
    assert state.client is not None
    ours = f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES')}"
    state.client.key_value_set(f"rdmc/host/{state.process_id}", ours)
    hosts = [
        state.client.blocking_key_value_get(f"rdmc/host/{i}", 300_000)
        for i in range(state.num_processes)
    ]
    if hosts.count(ours) > 1:
        for platform in ("cuda", "rocm"):
            jax.config.update(
                f"jax_{platform}_visible_devices", str(hosts[: state.process_id].count(ours))
            )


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
