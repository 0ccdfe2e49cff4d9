"""Plans a job without running it, and describes what would be run."""

from functools import partial
from pathlib import Path

import psutil

from .._results import in_columns
from .._running import until_ready
from .job import prepare, prepare_sweep
from .job_file import Job, validate
from .job_text import read


def check_job(path: Path, progress: bool) -> str:
    """Raise whatever would stop the job from starting, or else return a report on it."""
    job = validate(tables := read(path))
    sweep = job.swept
    calls = prepare_sweep(sweep, tables, path.parent) if sweep else [prepare(job, path.parent)]
    run, ready = job.run, until_ready(partial(calls[0], progress=None if progress else False))
    held = psutil.Process().memory_info().rss
    cap = "up to " * (run.target_stderr is not None)
    rows = {
        "quantity": [run.quantity + f" of {', '.join(run.observables)}" * bool(run.observables)],
        "system": [_system(job)],
        "times": [f"{len(run.times):,}, from {min(run.times):g} to {max(run.times):g}"],
        "sweep": [f"{len(calls):,} values of {', '.join(sweep.names)}; the first is planned"]
        if sweep
        else [],
        **ready.plan.decisions(),
        "samples": [f"{cap}{ready.samples:,}, in {ready.plan.sampled_dims:,} dimensions"],
        "memory": [
            f"up to about {_size(held + ready.run_bytes)}: {_size(held)} for Python and the "
            f"compiled programs, and {_size(ready.run_bytes)} for the trajectories and their sums"
        ],
    }
    title = f"{path} is valid. Only its pilots were run, and nothing was written."
    return in_columns(title, rows, 10)


def _system(job: Job) -> str:
    H = job.hamiltonian and (job.hamiltonian.model or job.hamiltonian.function)
    parts = [H, job.jumps and "jumps", job.disorder and f"disorder from {job.disorder.function}"]
    if job.sequence:
        parts.append(f"a sequence of {len(job.sequence.entries) * job.sequence.repeats:,} entries")
    return ", with ".join(map(str, filter(None, parts)))


def _size(count: int) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{max(count / 2**20, 1):.0f} MiB"
