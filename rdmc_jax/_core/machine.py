"""What this process may use: its precision, devices, cores and memory, within any container.

Importing this module turns on float64, and has JAX take a GPU's memory only as it is needed, unless
the user has chosen otherwise.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import psutil

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
# JAX would take three quarters of a GPU's memory at once, and leave none for a second notebook.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# So few bytes are not worth the milliseconds that it takes to ask how many are free.
_TRIFLE = 2**26


def is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def exact_products() -> contextlib.AbstractContextManager[None]:
    """Keep all the digits in products of float32 matrices, unless the user has set a precision.

    Left alone, an A100 would round their factors to TF32, which has three.
    """
    if is_double() or jax.config.jax_default_matmul_precision is not None:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


class NotEnoughMemoryError(MemoryError, ValueError):
    """The work would not fit in memory. It is raised beforehand, and names a remedy."""


def devices_in_use() -> list[jax.Device]:
    """Return all the devices or, in a single process, those that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or jax.process_count() > 1:
        return jax.devices()
    return jax.devices(chosen)[:1] if isinstance(chosen, str) else [chosen]


def platform_in_use() -> str:
    return devices_in_use()[0].platform


def usable_cores() -> int:
    """Count the cores. A container may see all of its host's, and have the time of a few."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min([seen or 1, *map(math.ceil, _cpu_quotas())]), 1)


def require_memory(needed: float, advice: str, on_host: float = 0) -> None:
    """Raise unless `needed` bytes are free on the device, and `on_host` more on the host."""
    if needed + on_host <= _TRIFLE:
        return
    device, host = _free_on_device(), _free_on_host()
    demands = [("memory", needed + on_host, host)]
    if device is not None:
        demands = [("the device's memory", needed, device), ("the host's memory", on_host, host)]
    for name, size, free in demands:
        if size > free:
            raise NotEnoughMemoryError(
                f"This needs about {size / 2**30:.1f} GiB of {name}, and {free / 2**30:.1f} GiB is "
                f"free. {advice}"
            )


def _free_on_device() -> float | None:
    """Return the device's free bytes, or None if it has no memory of its own."""
    own = next(each for each in devices_in_use() if each.process_index == jax.process_index())
    stats = own.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None


def _free_on_host() -> float:
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *(limit - used.rss for limit in _memory_limits())]
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(cap - used.vms)
    return max(min(free), 0)


def _memory_limits() -> Iterator[int]:
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / name).read_text())


def _cpu_quotas() -> Iterator[float]:
    """Yield each quota in cores. A missing limit is written as "max" or as -1."""
    for folder in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders in which SLURM or a container limits this process's group, or any above it."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                root = _CGROUPS / (controller if controllers else "")
                yield from (root / folder for folder in (own, *own.parents))
