"""Reads and writes result files, so that a crash leaves either the old file or the new."""

import contextlib
import csv
import errno
import io
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np

from .dataset import FORMAT_VERSION, from_dataset, is_intact, scan_axes, to_dataset
from .estimate import Estimate
from .indexing import members, scan_shape
from .record import named_curves, sweep_of
from .spectra import axis_label
from .validity import past_validity


class ResultFileError(OSError, ValueError):
    """The file cannot be read as a result."""


def save(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    path = Path(path)
    dataset = to_dataset(estimate)
    if path.suffix.lower() == ".csv":
        write_atomically(path, _as_csv(estimate).encode("utf-8"))
        return
    # The file is built in memory, since HDF5 does not survive a write that fails half way.
    image = io.BytesIO()
    dataset.to_netcdf(image, engine="h5netcdf")
    write_atomically(path, image.getvalue())


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a result that `Estimate.save`, a checkpoint or the `rdmc` command wrote.

    Args:
        path: the NetCDF file.

    Returns:
        The `Estimate`.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
        >>> rd.expectation(H, alpha, lambda p, q: q[0], [1.0], method=rd.Full()).save("mean.nc")
        >>> rd.load("mean.nc").samples
        16384
    """
    import xarray as xr

    content = Path(path).read_bytes()
    damaged = f"{path} is damaged or is not a result file"
    try:
        dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf")
    except Exception as error:  # HDF5 raises many kinds, according to where the damage lies.
        raise ResultFileError(f"{damaged}: {error}") from error
    if dataset.attrs.get("format") != "rdmc_jax":
        raise ResultFileError(f"{damaged}: it lacks the attribute format = 'rdmc_jax'.")
    if (version := dataset.attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise ResultFileError(
            f"{path} has format {version}, and this rdmc_jax reads up to {FORMAT_VERSION}. Upgrade."
        )
    if not is_intact(dataset):
        raise ResultFileError(f"{damaged}: its contents do not match its checksum.")
    return from_dataset(dataset)


def _as_csv(estimate: Estimate) -> str:
    """The members of a scan follow one another, with their numbers in the first columns."""
    header, rows, text = list[str](), list[list[float]](), io.StringIO()
    for index in np.ndindex(scan_shape(estimate)):
        header, columns = _columns(members(estimate, index) if index else estimate)
        rows += [[*index, *row] for row in np.array(columns).T.tolist()]
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([scan_axes(estimate) + header, *rows])
    return text.getvalue()


def _columns(estimate: Estimate) -> tuple[list[str], list[np.ndarray]]:
    fields = ["value", "stderr"] + (["bias", "bias_stderr"] if estimate.bias is not None else [])
    header, columns = [axis_label(estimate)], [np.asarray(estimate.ts)]
    # The method's error comes last, so that the other columns have their places with or without it.
    for own in [fields] + [["method_error"]] * (estimate.method_error is not None):
        trees = {field: getattr(estimate, field) for field in own}
        for curve in named_curves(trees, sweep_of(estimate.record)):
            # Each heading begins with our word, so a spreadsheet never takes a name for a formula.
            header += [f"{field} {curve.label}".strip() for field in own]
            columns += curve.fields.values()
    if estimate.valid_until is not None:
        header, columns = [*header, "valid"], [*columns, ~past_validity(estimate)]
    return header, columns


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
    # Each target has one scratch file, so the next write clears up after one that was killed.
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
    """Lock a file. The system drops the lock if the process dies, so a kill blocks nothing."""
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
