"""Keeps a run's progress in a result file, and saves it when the process is told to stop."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from jaxtyping import PyTree

from .._capture import from_main_process, in_any_process, is_main_process
from .._core import Description
from .._kernel import STREAM
from .._planning import Method, Problem, method_described
from .._results import (
    Estimate,
    InUseError,
    Plan,
    Run,
    differences,
    load,
    locked,
    other_entries,
    require_writable,
    save,
    why_outdated,
)

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# This is set while a run has work that it would save before stopping.
UNSAVED = threading.Event()


class OtherJobError(FileExistsError):
    """The file holds a result that this run must not overwrite."""


def require_same_job(
    path: Path, found: Estimate, settings: Description, seed: list[int], outputs: PyTree = None
) -> None:
    """Raise unless the file holds this job. `outputs` has the structure of its value, if known."""
    if found.record and (reason := why_outdated(found.record, found.samples, settings)):
        raise OtherJobError(f"{path} {reason} It was left as it is. Choose another path.")
    changed = list(differences(settings, found.record.settings if found.record else {}))
    if outputs is not None and (keys := other_entries(found.value, outputs)):
        changed.append(keys)
    if found.record is None or [run.seed for run in found.record.runs[:1]] != [seed]:
        changed.append("seed")
    elif len(found.record.runs) > 1:
        changed.append("runs (it is a merger)")
    if changed:
        raise OtherJobError(
            f"{path} holds the result of another job, which differs in: {', '.join(changed)}. "
            "It was left as it is. Choose another path, or remove it."
        )


def recorded_method(found: Estimate | None, problem: Problem) -> Method | None:
    """The method that began a checkpoint, if that holds this problem."""
    if found is None or found.record is None:
        return None
    ours, theirs = problem.describe(), found.record.settings
    is_same = not differences(ours, {name: theirs[name] for name in ours.keys() & theirs})
    return method_described(theirs["method"]) if is_same else None


def plan_to_resume(found: Estimate | None) -> Plan | None:
    """A checkpoint's plan, unless its points and noise were not drawn as they are today."""
    return found.plan if found and found.record and found.record.stream == STREAM else None


class Checkpoint(contextlib.ExitStack):
    """A context that holds the file's lock. `found` is what the file held on entry."""

    def __init__(self, path: str | os.PathLike[str], seconds: float) -> None:
        super().__init__()
        self.path, self.seconds = Path(path), seconds
        if self.path.suffix.lower() == ".csv":
            raise ValueError(f"checkpoint must be a NetCDF file, but got {path}.")
        require_writable(self.path)
        self.signal = 0
        self.found: Estimate | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(locked_for_all(self.path))
            self.found = load(self.path) if self.path.exists() else None
            self.push(stack.pop_all())
        return self

    def resume(self, settings: Description, seed: list[int], outputs: PyTree) -> Run | None:
        done, run = 0, None
        if self.found is not None:
            require_same_job(self.path, self.found, settings, seed, outputs)
            assert self.found.record is not None
            done, run = int(self.found.samples), self.found.record.runs[0]
        if in_any_process(done != from_main_process(done)):
            raise OSError(f"{self.path} must be on a file system that all processes share.")
        return run

    @contextlib.contextmanager
    def deferring_stops(self) -> Iterator[None]:
        """Within this context, Ctrl-C and SIGTERM wait for the next `offer`."""
        self.last_saved, handlers = time.monotonic(), {}
        if threading.current_thread() is threading.main_thread():
            handlers = {number: signal.signal(number, self._note) for number in STOP_SIGNALS}
        UNSAVED.set()
        try:
            yield
        finally:
            UNSAVED.clear()
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        self.signal = number

    def offer(self, estimate: Callable[[], Estimate | None]) -> None:
        """Save if it is time to. After a signal, save and then act on it."""
        number = in_any_process(self.signal)
        due = number or time.monotonic() - self.last_saved >= self.seconds
        if due and (latest := estimate()) is not None:
            self.save(latest)
        if number:
            in_any_process(0)  # No process may leave before the file is written.
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def save(self, estimate: Estimate) -> None:
        if is_main_process():
            save(estimate, self.path)
        self.last_saved = time.monotonic()


@contextlib.contextmanager
def locked_for_all(path: Path) -> Iterator[None]:
    """Have the main process take the lock. If it cannot, all processes give up together."""
    with contextlib.ExitStack() as stack:
        refusal = None
        try:
            if is_main_process():
                stack.enter_context(locked(path))
        except InUseError as error:
            refusal = error
        if in_any_process(refusal is not None):
            raise refusal or InUseError(f"{path} is in use by another run.")
        yield
