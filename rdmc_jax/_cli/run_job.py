"""Runs a job file, or each value of its sweep, into a result file."""

import contextlib
from pathlib import Path

from .._core import Description
from .._methods import Reduced
from .._results import Estimate
from .._running import OtherJobError
from .._storage import ResultFileError, load
from .._tracing import is_main_process
from .job import prepare
from .job_file import validate
from .job_text import read
from .overwriting import replacing
from .sweep import parts_of, run_sweep


def run_job(path: Path, output: Path, overwrite: bool, progress: bool) -> Estimate:
    tables, progress = read(path), progress and is_main_process()
    validate(tables)
    if "method" not in tables["run"] and _was_begun_reduced(output):
        reduced = {**tables, "run": {**tables["run"], "method": "reduced"}}
        # If it is another job's and is to be replaced, that is done with the default.
        with contextlib.suppress(*(OtherJobError, ResultFileError) * overwrite):
            return _run(reduced, path.parent, output, False, progress)
    return _run(tables, path.parent, output, overwrite, progress)


def _was_begun_reduced(output: Path) -> bool:
    for path in [output, *sorted(parts_of(output).glob("*.nc"))]:
        with contextlib.suppress(OSError):
            return load(path).method == Reduced.__name__
    return False


def _run(
    tables: Description, folder: Path, output: Path, overwrite: bool, progress: bool
) -> Estimate:
    job = validate(tables)
    if job.sweep is not None:
        return run_sweep(job, tables, folder, output, overwrite, progress)
    call = prepare(job, folder)
    return replacing(output, overwrite, lambda: call(checkpoint=output, progress=progress))
