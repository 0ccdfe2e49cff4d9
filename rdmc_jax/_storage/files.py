"""Reads and writes result files."""

import csv
import io
import os
from pathlib import Path

import numpy as np

from .._results import Estimate, axis_label, named_curves, sweep_of
from .atomic import write_atomically
from .dataset import FORMAT_VERSION, from_dataset, is_intact, to_dataset


class ResultFileError(OSError, ValueError):
    """The file cannot be read as a result."""


def save(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    path = Path(path)
    dataset = to_dataset(estimate)
    if path.suffix.lower() == ".csv":
        write_atomically(path, _as_csv(estimate).encode("utf-8"))
        return
    # Built in memory: HDF5 does not survive a write that fails half way.
    image = io.BytesIO()
    dataset.to_netcdf(image, engine="h5netcdf")
    write_atomically(path, image.getvalue())


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a file that `Estimate.save`, a checkpoint or the `rdmc` command wrote."""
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
    fields = ["value", "stderr"] + (["bias", "bias_stderr"] if estimate.bias is not None else [])
    header, columns = [axis_label(estimate)], [np.asarray(estimate.ts)]
    for curve in named_curves(
        {field: getattr(estimate, field) for field in fields}, sweep_of(estimate.record)
    ):
        # Each heading begins with our own word, so a spreadsheet never takes a name for a formula.
        header += [f"{field} {curve.label}".strip() for field in fields]
        columns += curve.fields.values()
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [header, *np.array(columns).T.tolist()]
    )
    return text.getvalue()
