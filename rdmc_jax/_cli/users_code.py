"""Loads the Python files that a job names, and checks its parameters against their functions."""

import contextlib
import functools
import importlib.util
import inspect
import numbers
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._core import Description, PhaseFunction
from .._physics import Disordered
from .job_text import JobError

_Result = TypeVar("_Result")
_NOTE = "Raised at "
_KINDS: dict[type, str] = {bool: "true or false", str: "text", float: "a number"}


def users_function(reference: str, folder: Path) -> PhaseFunction:
    """Load the function that 'file.py:name' refers to."""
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
    if isinstance(function, eqx.Module | Disordered):
        return cast(PhaseFunction, function)  # A model must keep its constants and its checks.

    @functools.wraps(function)
    def call(*arguments: Array, **parameters: object) -> PyTree[Array]:
        return _in_its_folder(path, lambda: function(*arguments, **parameters))

    return call


@functools.cache
def _module(path: Path, version: int) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_rdmc_job_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        # The source is compiled afresh, since cached bytecode misses an edit made within the same
        # second.
        _in_its_folder(path, lambda: exec(compile(path.read_bytes(), path, "exec"), vars(module)))
    except Exception as error:
        raise JobError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    return module


def _in_its_folder(path: Path, action: Callable[[], _Result]) -> _Result:
    """Run the user's code as a script, which finds modules and files beside itself."""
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


def require_accepted(table: str, given: Description, accepted: list[inspect.Parameter]) -> None:
    by_name = {parameter.name: parameter for parameter in accepted}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted)
    for key, value in given.items():
        if key not in by_name and not takes_any:
            hint = checks.nearest(key, by_name) if by_name else " The function takes no parameters."
            raise JobError(f"{table} has the unknown key {key!r}.{hint}")
        _require_kind(f"{table}.{key}", value, _expected(by_name[key]) if key in by_name else None)


def with_parameters(table: str, function: PhaseFunction, given: Description) -> PhaseFunction:
    """A user's function of a point, with the table's other keys as its keywords."""
    if not given:
        return function
    parameters = inspect.signature(function).parameters
    # The point comes first, under any names. For spins it is a single parameter.
    names = [name for name in list(parameters)[1:] if name in given or name not in ("q", "s")]
    require_accepted(table, given, [parameters[name] for name in names])
    return functools.partial(function, **given)


def _kind(value: object) -> type | None:
    if isinstance(value, bool | str):
        return type(value)
    return float if isinstance(value, numbers.Number | np.ndarray) else None


def _expected(parameter: inspect.Parameter) -> type | None:
    """Read a parameter's expected kind from its annotation, or else from its default."""
    name = getattr(parameter.annotation, "__name__", parameter.annotation)
    annotated = {"bool": bool, "str": str, "float": float, "int": float, "complex": float}
    return annotated.get(str(name)) or _kind(parameter.default)


def _require_kind(key: str, value: object, expected: type | None) -> None:
    kind = _kind(value)
    if expected is None and isinstance(value, str):
        # With nothing to go by, text that reads as something else was surely meant as that.
        word = value.strip().lower()
        if word in ("true", "false", "yes", "no"):
            expected = bool
        elif re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", word):
            expected = float
    is_bit = expected is bool and kind is float and np.ndim(value) == 0 and value in (0, 1)  # type: ignore[arg-type]
    if kind is None or (expected not in (None, kind) and not is_bit):
        wanted = _KINDS[expected] if expected else "a number, a list, text, true or false"
        unquote = ", without quotes" if kind is str else ""
        raise JobError(f"{key} must be {wanted}{unquote}, but got {value!r}.")
