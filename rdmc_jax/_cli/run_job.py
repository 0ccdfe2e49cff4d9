"""Runs a job file, or each value of its sweep, into a result file."""

from pathlib import Path

from .._results import Estimate
from .._tracing import is_main_process
from .job import prepare
from .job_file import validate
from .job_text import read
from .overwriting import replacing
from .sweep import run_sweep


def run_job(path: Path, output: Path, overwrite: bool, progress: bool) -> Estimate:
    tables = read(path)
    job = validate(tables)
    progress = progress and is_main_process()
    if job.sweep is not None:
        return run_sweep(job, tables, path.parent, output, overwrite, progress)
    call = prepare(job, path.parent)
    return replacing(output, overwrite, lambda: call(checkpoint=output, progress=progress))
