"""Runs a job file, or each value of its sweep, into a result file."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core import Description
from .._results import Estimate, Record, Run
from .._running import OtherJobError, require_same_job
from .._storage import ResultFileError, load, require_writable, save
from .._tracing import in_any_process, is_main_process
from .job import prepare
from .job_file import Job, JobError, read, validate

_Result = TypeVar("_Result")


def run_job(path: Path, output: Path, overwrite: bool, progress: bool) -> Estimate:
    tables = read(path)
    job = validate(tables)
    progress = progress and is_main_process()
    if job.sweep is not None:
        return _run_sweep(job, tables, path.parent, output, overwrite, progress)
    call = prepare(job, path.parent)
    return _replacing(output, overwrite, lambda: call(checkpoint=output, progress=progress))


def _replacing(path: Path, overwrite: bool, attempt: Callable[[], _Result]) -> _Result:
    """Try, and if `path` holds something else, remove it only if asked to."""
    try:
        return attempt()
    except (OtherJobError, ResultFileError) as error:
        if not overwrite:
            raise type(error)(f"{error} Pass --overwrite to replace it.") from error
    in_any_process(0)  # All processes must have read the file before it goes, and none after.
    if is_main_process():
        path.unlink()
    in_any_process(0)
    return attempt()


def _run_sweep(
    job: Job, tables: Description, folder: Path, output: Path, overwrite: bool, progress: bool
) -> Estimate:
    assert job.sweep is not None
    table, key = job.sweep.parameter.split(".")
    if table not in tables:
        raise JobError(f"sweep.parameter names [{table}], which the job does not have.")
    calls = []
    for value in job.sweep.values:
        changed = copy.deepcopy(tables)
        changed[table][key] = value
        calls.append(prepare(validate(changed), folder))
    require_writable(output)
    sweep, seed = (
        job.sweep.model_dump(),
        np.asarray(jax.random.key_data(jax.random.key(job.run.seed))),
    )

    def require_ours(settings: Description) -> None:
        """Compare `settings` only, taking the file's word for the rest."""
        if output.exists():
            found = load(output)
            theirs = found.record.settings if found.record else {}
            require_same_job(output, found, theirs | settings, seed.tolist())

    _replacing(output, overwrite, lambda: require_ours({"sweep": sweep}))
    parts = output.with_name(output.name + ".parts")
    parts.mkdir(exist_ok=True)
    results = []
    for value, call in zip(job.sweep.values, calls, strict=True):
        part = parts / f"{key}={value!r}.nc"
        attempt = partial(call, checkpoint=part, progress=progress)
        results.append(_replacing(part, overwrite, attempt))
    settings = {"sweep": sweep, "points": [r.record.settings for r in results if r.record]}
    _replacing(output, overwrite, lambda: require_ours(settings))
    whole = _stacked(results, Record(settings, (Run(seed.tolist(), 0.0, None),)))
    if is_main_process():
        save(whole, output)
    return whole


def _stacked(results: list[Estimate], record: Record) -> Estimate:
    """One estimate with the sweep as its second axis, and the worst of each figure."""

    def gathered(field: str, combine: Callable[..., PyTree]) -> PyTree:
        values = [getattr(result, field) for result in results]
        return None if any(value is None for value in values) else combine(values)

    def stack(trees: list[PyTree[Array]]) -> PyTree[Array]:
        return jax.tree.map(lambda *leaves: np.stack(leaves, 1), *trees)

    rules: dict[str, Callable[..., PyTree]] = dict.fromkeys(
        ("value", "stderr", "bias", "bias_stderr"), stack
    )
    rules |= dict.fromkeys(("samples", "sampled_dims", "energy_drift", "relative_bias"), max)
    rules |= {"failed": sum, "biased": any, "converged": all}
    fields = {field: gathered(field, combine) for field, combine in rules.items()}
    return dataclasses.replace(results[0], **fields, record=record)
