"""Reads a job file's text, and refuses numbers that are marked as in another country."""

import csv
import re
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from .._capture import show
from .._core import Description
from .array_files import SUFFIXES, array_in

_STRINGS_AND_COMMENTS = re.compile(r'"""[\s\S]*?"""|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#.*')
_WITH_COMMA = r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?"
_ITEM = rf"(?:{_WITH_COMMA}|[-+]?\d+)"
# Whole numbers and pairs such as 0,5, with space or a semicolon between them: [0,5, 1, 1,5].
_SPACED_LIST = re.compile(rf"\[\s*{_ITEM}(?:(?:,\s+|\s*;\s*){_ITEM})+,?\s*\]")
_WHOLE_KEYS = "samples|count|seed|chunk_size|sampled_dims|dims|sites"
_GROUPED = re.compile(rf"\b(?:{_WHOLE_KEYS})\s*=\s*[\"']?\d{{1,3}}(?:[.,]\d{{3}})+(?![\deE])")
_MARK = "The decimal mark is a point, as in 0.5, and digits are grouped as in 10_000."

MOST_BYTES = 4 * 2**20


class JobError(ValueError):
    """The job file is wrong. The message says where."""


def read(path: Path) -> Description:
    """The file's tables, with the arrays that they name."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(MOST_BYTES + 1).replace("\u00a0", " ")
    except UnicodeDecodeError as error:
        raise JobError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    if len(text) > MOST_BYTES:
        raise JobError(f"{path} is past the limit of {MOST_BYTES // 2**20} MiB for a job file.")
    if "\0" in text:
        raise JobError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    _refuse_other_marks(path, text)
    try:
        return _with_arrays(tomllib.loads(text), path.parent, ())
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise JobError(f"{path} is not valid TOML: {error}") from error


def _with_arrays(value: Any, folder: Path, place: tuple[str, ...]) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(each, folder, (*place, key)) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_arrays(each, folder, place) for each in value]
    if not (isinstance(value, str) and value.strip().lower().endswith(SUFFIXES)):
        return value
    if place[-1] == "starts":  # It has a reader of its own.
        return value
    start = f"{'.'.join(place)} names {(path := folder / value.strip())}, but"
    try:
        array = array_in(path)
    except UnicodeDecodeError as error:
        raise JobError(f"{start} it is not UTF-8 text. Save it as UTF-8.") from error
    except OSError as error:
        raise JobError(f"{start} it cannot be read: {error.strerror}.") from error
    except (ValueError, csv.Error) as error:
        raise JobError(f"{start} {error}") from error
    return array.tolist() if place[0] in ("run", "sweep") or not array.ndim else array


def _refuse_other_marks(path: Path, text: str) -> None:
    """TOML reads [0,5, 1,5] as four numbers and 10.000 as ten, and says nothing."""

    def refuse(found: re.Match[str], doubt: str) -> NoReturn:
        line = found.string.count("\n", 0, found.start()) + 1
        raise JobError(f"{path}, line {line}: {show(found[0])} {doubt}. {_MARK}")

    def blank(found: re.Match[str]) -> str:
        return "\n" * found[0].count("\n")

    uncommented = _STRINGS_AND_COMMENTS.sub(
        lambda found: "" if found[0][0] == "#" else found[0], text
    )
    if found := _GROUPED.search(uncommented):
        refuse(found, "seems to have its thousands marked")
    bare = _STRINGS_AND_COMMENTS.sub(blank, text)
    for found in _SPACED_LIST.finditer(bare):
        if re.search(_WITH_COMMA, found[0]):
            refuse(
                found, "seems to have decimal commas. If it has not, put a space after every comma"
            )
    if found := re.search(rf"=\s*{_WITH_COMMA}\s*(?:$|[,}}])", bare, re.MULTILINE):
        refuse(found, "is not valid TOML")
