"""Replaces another job's result only when asked to."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .._running import OtherJobError
from .._storage import ResultFileError
from .._tracing import in_any_process, is_main_process

_Result = TypeVar("_Result")


def replacing(path: Path, overwrite: bool, attempt: Callable[[], _Result]) -> _Result:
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
