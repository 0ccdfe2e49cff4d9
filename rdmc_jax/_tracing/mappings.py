"""Keeps a long-lived process under Linux's limit on memory mappings.

Each problem's compiled code takes about a thousand of the usual 65,530, and JAX keeps it for ever.
At the limit XLA crashes the process.
"""

import contextlib
import gc
from pathlib import Path

import jax

_COMPILATIONS_BETWEEN_COUNTS, _FULL = 8, 0.7
_compilations = 0


def _note(event: str, duration_secs: float, **details: str | int) -> None:
    global _compilations
    _compilations += event.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(_note)


def _share_in_use() -> float:
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0.0


def make_room_to_compile() -> None:
    """Near the limit, have JAX drop all that it has compiled."""
    global _compilations
    if _compilations >= _COMPILATIONS_BETWEEN_COUNTS:
        _compilations = 0
        if _share_in_use() > _FULL:
            jax.clear_caches()
            gc.collect()
