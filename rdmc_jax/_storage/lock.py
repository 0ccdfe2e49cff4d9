"""Keeps two runs from writing one file."""

import contextlib
import errno
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock


class InUseError(BlockingIOError):
    """Another run is writing the file."""


def _has_locks(folder: Path) -> bool:
    """Whether the file system has locks, which those of some clusters lack.

    filelock would then fail, or fall back on a marker file that outlives a kill and blocks every
    other host.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".", suffix=".probe") as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
    return True


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system drops the lock if the process dies, so a kill leaves nothing in the way."""
    target = path.resolve()
    marker = target.with_name(f".{target.name}.lock")
    if not _has_locks(target.parent):
        yield
        return
    lock = filelock.FileLock(marker, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise InUseError(
            f"{path} is in use by another run. Wait for that to end, or choose another path."
        ) from error
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()
