"""Loads the Python files that a job names, and reports their errors by the user's own line."""

import contextlib
import functools
import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TypeVar, cast

import equinox as eqx
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._core import PhaseFunction
from .job_text import JobError

_Result = TypeVar("_Result")
_NOTE = "Raised at "


def users_function(reference: str, folder: Path) -> PhaseFunction:
    file, _, name = (part.strip() for part in reference.rpartition(":"))
    if not file.endswith(".py") or not name.isidentifier():
        raise JobError(f"A function must be named as 'file.py:name', but got {reference!r}.")
    path = (folder / file).resolve()
    if not path.is_file():
        raise JobError(f"{reference!r} names {path}, which does not exist.")
    module = _module(path, path.stat().st_mtime_ns)
    if not callable(function := getattr(module, name, None)):
        defined = [key for key, value in vars(module).items() if callable(value)]
        raise JobError(f"{path} defines no function {name!r}.{checks.nearest(name, defined)}")
    if isinstance(function, eqx.Module):
        return cast(
            PhaseFunction, function
        )  # A model, which must keep its constants and its checks.

    @functools.wraps(function)
    def call(*arguments: Array, **parameters: object) -> PyTree[Array]:
        return _at_home(path, lambda: function(*arguments, **parameters))

    return call


@functools.cache
def _module(path: Path, version: int) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_rdmc_job_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        # From the source itself: cached bytecode misses an edit made within the same second.
        _at_home(path, lambda: exec(compile(path.read_bytes(), path, "exec"), vars(module)))
    except Exception as error:
        raise JobError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    return module


def _at_home(path: Path, action: Callable[[], _Result]) -> _Result:
    """Run as a script would, with its neighbours in reach: modules, and files by relative paths."""
    sys.path.insert(0, str(path.parent))
    try:
        try:
            return action()
        except FileNotFoundError:  # A file in the current folder comes first.
            with contextlib.chdir(path.parent):
                return action()
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if Path(frame.filename).parent == path.parent]
        if theirs:
            error.add_note(
                f"{_NOTE}{theirs[-1].filename}, line {theirs[-1].lineno}: {theirs[-1].line}"
            )
        raise
    finally:
        sys.path.remove(str(path.parent))


def users_line(error: BaseException | None) -> str | None:
    """Where in the user's file this error, or one behind it, was raised."""
    while error is not None:
        for note in getattr(error, "__notes__", ()):
            if note.startswith(_NOTE):
                return note
        error = error.__cause__
    return None
