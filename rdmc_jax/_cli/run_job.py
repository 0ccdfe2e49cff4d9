"""Runs a job file, or each value of its sweep, into a result file."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._capture import in_any_process, is_main_process
from .._core import Description, warn
from .._results import (
    CURVES,
    Estimate,
    Record,
    ResultFileError,
    Run,
    Sweep,
    load,
    named_leaves,
    past_validity,
    require_writable,
    save,
    shared_choice,
    sweep_of,
)
from .._running import OtherJobError, locked_for_all, require_same_job
from .job import prepare, prepare_sweep
from .job_file import RATIOS, Job, validate
from .job_text import read

_Result = TypeVar("_Result")
_Point = tuple[float, ...]


def run_job(path: Path, output: Path, overwrite: bool, progress: bool) -> Estimate:
    """Run, resume or extend the job in a file."""
    tables, progress = read(path), progress and is_main_process()
    job = validate(tables)
    recorded = None if "method" in tables["run"] else _recorded_method(output)
    if recorded not in (None, job.run.method) and job.run.method == "auto":
        as_recorded = {**tables, "run": {**tables["run"], "method": recorded}}
        # If the output is another job's and is to be replaced, the default method replaces it.
        with contextlib.suppress(*(OtherJobError, ResultFileError) * overwrite):
            return _run(as_recorded, path.parent, output, False, progress)
    return _run(tables, path.parent, output, overwrite, progress)


def _recorded_method(output: Path) -> str | None:
    """A job that names no method goes on with this one, for all the values of a sweep too."""
    for path in [output, *sorted(parts_of(output).glob("*.nc"))]:
        with contextlib.suppress(OSError):
            return load(path).method.lower()
    return None


def _run(
    tables: Description, folder: Path, output: Path, overwrite: bool, progress: bool
) -> Estimate:
    job = validate(tables)
    if job.sweep:
        return run_sweep(job, tables, folder, output, overwrite, progress)
    call = prepare(job, folder)
    if job.run.quantity in RATIOS:
        return _run_ratio(partial(call, progress=progress), output, overwrite)
    return replacing(output, overwrite, lambda: call(checkpoint=output, progress=progress))


def _run_ratio(call: Callable[..., Estimate], output: Path, overwrite: bool) -> Estimate:
    """Keep the means in a checkpoint of their own, since their ratio cannot be resumed."""
    part = parts_of(output) / "means.nc"

    def require_ours(record: Record) -> None:
        if output.exists():
            require_same_job(output, load(output), record.settings, record.runs[0].seed)

    def require_a_ratio() -> None:
        if output.exists() and not load(output).is_mapped:
            raise OtherJobError(f"{output} holds the result of another job. It was left as it is.")

    require_writable(output)
    with locked_for_all(output):
        replacing(output, overwrite, require_a_ratio)
        part.parent.mkdir(exist_ok=True)
        result = replacing(part, overwrite, partial(call, checkpoint=part))
        means = _record_of(result, part)
        run = means.runs[0]._replace(sums=None)
        record = Record({"ratio": result.quantity, **means.settings}, (run,))
        replacing(output, overwrite, partial(require_ours, record))
        result = dataclasses.replace(result, record=record)
        if not overwrite and output.exists() and (stored := load(output)).samples > result.samples:
            _warn_that_it_is_kept(str(output))
            result = stored
        in_any_process(0)  # All must have read the earlier file.
        if is_main_process():
            save(result, output)
    return result


def _warn_that_it_is_kept(subject: str) -> None:
    advice = "Pass --overwrite to replace it."
    warn(f"{subject} holds a better result, which is kept. {advice}", UserWarning)


def _record_of(result: Estimate, checkpoint: Path) -> Record:
    """The record of the run behind a result. A ratio of means has none of its own."""
    return result.record or cast(Record, load(checkpoint).record)


def run_sweep(
    job: Job, tables: Description, folder: Path, output: Path, overwrite: bool, progress: bool
) -> Estimate:
    """Run the job at each value of its sweep, each with a checkpoint, and stack the results."""
    sweep = cast(Sweep, job.swept)
    calls = prepare_sweep(sweep, tables, folder)
    keys = sweep.names if sweep.names[1:] else [sweep.names[0].split(".")[1]]
    seed = np.asarray(jax.random.key_data(jax.random.key(job.run.seed))).tolist()
    require_writable(output)
    with locked_for_all(output):
        replacing(output, overwrite, lambda: _earlier(output, sweep, seed, {}))
        parts = parts_of(output)
        parts.mkdir(exist_ok=True)
        results, points = {}, {}
        for value, call in zip(sweep.points, calls, strict=True):
            part = parts / (",".join(map("{}={!r}".format, keys, value)) + ".nc")
            results[value] = replacing(
                part, overwrite, partial(call, checkpoint=part, progress=progress)
            )
            points[value] = _record_of(results[value], part).settings
        earlier = replacing(output, overwrite, lambda: _earlier(output, sweep, seed, points))
        for value, padded in earlier.items():
            stored = _cut_to(results[value], padded)
            if not overwrite and _is_better(stored, results[value]):
                label = sweep.label("", sweep.points.index(value))
                _warn_that_it_is_kept(f"For {label}, {output}")
                results[value] = stored
        each = [results[value] for value in sweep.points]
        settings: Description = {
            "sweep": sweep._asdict(),
            "points": [points[value] for value in sweep.points],
        }
        if len({tuple(map(np.shape, jax.tree.leaves(own.value))) for own in each}) > 1:
            settings["is_padded"] = True
        whole = _stacked(each, Record(settings, (Run(seed, 0.0, None),)))
        in_any_process(0)  # All must have read the earlier file.
        if is_main_process():
            save(whole, output)
    return whole


def parts_of(output: Path) -> Path:
    """The folder that holds a checkpoint for each value."""
    return output.with_name(output.name + ".parts")


def _earlier(
    output: Path, sweep: Sweep, seed: list[int], points: dict[_Point, Description]
) -> dict[_Point, Estimate]:
    """Read the output's result for each value. It must be of this sweep, or of a part of it."""
    if not output.exists():
        return {}
    found = load(output)
    settings, theirs = found.record.settings if found.record else {}, sweep_of(found.record)
    if (
        theirs is None
        or theirs.parameter != sweep.parameter
        or not set(theirs.points) <= set(sweep.points)
    ):
        require_same_job(output, found, settings | {"sweep": sweep._asdict()}, seed)
    assert theirs is not None
    ours = {"points": [points[value] for value in theirs.points]} if points else {}
    require_same_job(output, found, settings | ours, seed)

    def point(index: int) -> Estimate:
        curves = {
            field: jax.tree.map(lambda leaf: leaf[:, index], getattr(found, field))
            for field in CURVES
        }
        return dataclasses.replace(found, **curves)

    return {value: point(index) for index, value in enumerate(theirs.points)}


def _cut_to(model: Estimate, padded: Estimate) -> Estimate:
    """Take off the NaN that filled out one of a sweep's smaller results."""
    shapes = {leaf.path: leaf.array.shape for leaf in named_leaves(model.value)}

    def cut(tree: PyTree[Array]) -> PyTree[Array]:
        leaves = (array[*map(slice, shapes[path])] for path, array in named_leaves(tree))
        return jax.tree.unflatten(jax.tree.structure(tree), leaves)

    return dataclasses.replace(padded, **{field: cut(getattr(padded, field)) for field in CURVES})


def _side_by_side(*leaves: Array) -> np.ndarray:
    largest = np.max([leaf.shape for leaf in leaves], 0)
    whole = np.full((len(leaves), *largest), np.nan, leaves[0].dtype)
    whole = whole * (1 + 1j) if np.iscomplexobj(whole) else whole
    for own, leaf in zip(whole, leaves, strict=True):
        own[*map(slice, leaf.shape)] = leaf
    return whole.swapaxes(0, 1)


def _is_better(stored: Estimate, new: Estimate) -> bool:
    """Compare two results. A sweep records only its largest count, so their errors must differ."""
    errors = zip(*(jax.tree.leaves(each.stderr) for each in (stored, new)), strict=True)
    same = all(np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in errors)
    if same:
        return stored.bias is not None and new.bias is None
    return stored.samples > new.samples


def _stacked(results: list[Estimate], record: Record) -> Estimate:
    """Join the estimates, with the sweep as the second axis and the worst of each figure."""

    def gathered(field: str, combine: Callable[..., PyTree]) -> PyTree:
        values = [getattr(result, field) for result in results]
        return None if any(value is None for value in values) else combine(values)

    def stack(trees: list[PyTree[Array]]) -> PyTree[Array]:
        return jax.tree.map(_side_by_side, *trees)

    rules: dict[str, Callable[..., PyTree]] = dict.fromkeys(CURVES, stack)
    rules |= dict.fromkeys(("samples", "sampled_dims", "energy_drift", "relative_bias"), max)
    rules |= {
        "failed": sum,
        "biased": any,
        "converged": all,
        "is_conjugate_pair": all,
        "choice": shared_choice,
    }
    fields = {field: gathered(field, combine) for field, combine in rules.items()}
    worst = min(results, key=_trust)
    validity = worst.validity and worst.validity._replace(deviations=None, shots=None)
    fields |= {"valid_until": worst.valid_until, "validity": validity}
    return dataclasses.replace(results[0], **fields, record=record, plan=None, deviations=None)


def _trust(result: Estimate) -> tuple[bool, int, bool]:
    """Rank results from those that are not checked, over the soonest spoilt, to the exact."""
    is_exact = bool(result.validity and not result.validity.samples)
    return result.valid_until is not None, -past_validity(result).sum(), is_exact


def replacing(path: Path, overwrite: bool, attempt: Callable[[], _Result]) -> _Result:
    """Make the attempt. If `path` holds another job, remove it only when asked to, and retry."""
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
