"""How much memory there is, so that a job is refused before it runs out."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

_CGROUPS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
# Less than the import takes, and not worth the milliseconds that asking the system does.
_TRIFLE = 2**26


class NotEnoughMemoryError(MemoryError, ValueError):
    """Raised before the work, with the way out."""


def require_memory(needed: float, advice: str) -> None:
    if needed > _TRIFLE and needed > (free := _free_bytes()):
        raise NotEnoughMemoryError(
            f"This needs about {needed / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} GiB is "
            f"free. {advice}"
        )


def _free_bytes() -> float:
    if (device := jax.local_devices()[0].memory_stats()) and "bytes_limit" in device:
        return device["bytes_limit"] - device["bytes_in_use"]
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(cap - used.vms)
    return max(min(free), 0)


def _cgroup_limits() -> Iterator[int]:
    """Those that SLURM or a container sets, on this process's group or any above it."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CGROUPS:
                root, name = _CGROUPS[controller]
                for folder in (Path(group), *Path(group).parents):
                    with contextlib.suppress(OSError, ValueError):
                        yield int(Path(f"{root}{folder}", name).read_text())
