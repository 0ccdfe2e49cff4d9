"""Keeps two runs from writing one file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock


class InUseError(BlockingIOError):
    """Another run is writing the file."""


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system drops the lock if the process dies, so a kill leaves nothing in the way."""
    target = path.resolve()
    marker = target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(marker, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise InUseError(
            f"{path} is in use by another run. Wait for that to end, or choose another path."
        ) from error
    except NotImplementedError:  # Some cluster file systems have no locks.
        pass
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()
