"""Writes a file so that a crash leaves either the old one or the new."""

import contextlib
import os
from pathlib import Path


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def _regular_file(path: Path) -> Path:
    """The file behind any links. Replacing a device or a folder would do harm."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is not a regular file.")
    return path


def require_writable(path: Path) -> None:
    """Refuse now what would otherwise fail at the end of a long run."""
    path = _regular_file(path)
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    probe = path.with_name(f".{os.getpid()}.{path.name}.probe")
    try:
        probe.write_bytes(b"\0")
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def write_atomically(path: Path, content: bytes) -> None:
    path = _regular_file(path)
    # One name for each target, so that a write that was killed leaves nothing for long.
    scratch = _scratch(path)
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            scratch.unlink()
        kept = " The earlier file is intact." if path.exists() else ""
        raise type(error)(f"Cannot write {path}: {error.strerror}.{kept}") from error
