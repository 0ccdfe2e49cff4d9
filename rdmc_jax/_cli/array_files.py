"""Reads an array that a job names: NumPy's own file, or a table as a spreadsheet saves it."""

import csv
import re
from pathlib import Path

import numpy as np

from .._capture import show

SUFFIXES = (".npy", ".csv", ".tsv")
MOST_NUMBERS, MOST_BYTES = 2**22, 2**27
_MOST_LABELS = 2**13
# A cell that begins so is meant as a number, or is a spreadsheet's mark for one that failed.
_NO_LABEL = re.compile(
    r"[-+\u2212(]?\s*[.,]?\d|([-+]?(nan|inf)|n/?a|null|none|[-?]*|#[A-Z/0]+[!?]?)$", re.IGNORECASE
)
_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_WITHIN_A_NUMBER = {
    ",": (r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", "a decimal comma"),
    " ": (r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?", "its digits grouped"),
}
# The cells of each row that has any, by the number of its line.
_Rows = dict[int, list[str]]


def array_in(path: Path) -> np.ndarray:
    """A lone row or column of a table is a vector."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is past the limit of {MOST_BYTES // 2**20} MiB.")
    if path.suffix.lower() == ".npy":
        array = np.asarray(np.lib.format.open_memmap(path, "r"))  # This refuses pickles.
    else:
        array = _table_in(path.read_text("utf-8-sig")).squeeze()
    if array.dtype.kind not in "biufc" or not 0 < array.size <= MOST_NUMBERS:
        raise ValueError(
            f"it must hold from 1 to {MOST_NUMBERS:,} numbers, but has {array.size:,} of the type "
            f"{array.dtype}."
        )
    return np.array(array, complex if np.iscomplexobj(array) else float)


def _table_in(text: str) -> np.ndarray:
    lines = text.rstrip().splitlines() or [""]
    separator = next(
        (mark for mark in "\t;," if mark in lines[-1]), " " if " " in lines[-1] else ","
    )
    count = len(text.split()) if separator == " " else text.count(separator) + len(lines)
    if count > MOST_NUMBERS + _MOST_LABELS:
        raise ValueError(f"it must hold at most {MOST_NUMBERS:,} numbers, but has {count:,} cells.")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = {line: [cell.strip() for cell in row] for line, row in enumerate(reader, 1)}
    filled = {line: row for line, row in rows.items() if any(row)}
    rows, header = _below_header({**filled})
    rows = _without_labels(rows, header)
    cells = [cell for row in rows.values() for cell in row]
    if len([*filter(None, header)]) < 2 or separator == " ":
        _require_two_columns_are_meant(rows, separator)
    if len(cells) == len(rows):
        _require_whole_column([*filled][-len(rows) - 1 :], header)
    mark = _decimal_mark(cells, separator)
    return np.array([[_number(cell, mark, line) for cell in row] for line, row in rows.items()])


def _is_label(cell: str) -> bool:
    return not _NO_LABEL.match(cell)


def _below_header(rows: _Rows) -> tuple[_Rows, list[str]]:
    """Skip the rows of text at the top, and return the last of those too."""
    header = list[str]()
    for line, row in [*rows.items()]:
        if not all(map(_is_label, filter(None, row))):
            return rows, header
        header = rows.pop(line)
    raise ValueError("it holds no numbers.")


def _without_labels(rows: _Rows, header: list[str]) -> _Rows:
    """Drop empty columns, and any labels of the rows. An empty corner shows that there are some."""
    lines, width = [*rows], max(map(len, rows.values()))
    table = np.array([row + [""] * (width - len(row)) for row in rows.values()])
    is_corner = len(table) > 1 and not table[0, 0] and np.all(table[1:, 0] != "")
    if is_corner and _are_counted([*filter(None, table[0])]):
        lines, table = lines[1:], table[1:, 1:]
    elif header[:1] == [""] or all(map(_is_label, table[:, 0])):
        table = table[:, 1:]
    table = table[:, (table != "").any(0)]
    if 1 < len(table) != table.shape[1] > 1 and not header and _are_counted([*table[0]]):
        raise ValueError(
            f"line {lines[0]} may be data, or may number the columns. Delete it, or put a row of "
            "names above it."
        )
    return dict(zip(lines, table.tolist(), strict=True))


def _are_counted(cells: list[str]) -> bool:
    return any(cells == [*map(str, range(first, first + len(cells)))] for first in (0, 1))


def _require_two_columns_are_meant(rows: _Rows, separator: str) -> None:
    """A lone column looks like two if the separator can be a part of its numbers."""
    form, other = _WITHIN_A_NUMBER.get(separator, ("", ""))
    joined = [separator.join(filter(None, row)) for row in rows.values()]
    doubtful = [each for each in joined if separator in each]
    if doubtful and all(re.fullmatch(form, each) for each in joined):
        raise ValueError(
            f"{doubtful[0]!r} may be two numbers, or one with {other}. Write each with a decimal "
            "point and no space, and put commas between the columns."
        )


def _require_whole_column(lines: list[int], header: list[str]) -> None:
    """In a lone column, a bad value can pass for a heading, and a missing one for an empty row."""
    if re.fullmatch(r"\w+ [-+]?\d*[.,]\d+", heading := "".join(header)):
        raise ValueError(f"{heading!r} may be a heading or a value. Delete it, or its word.")
    gaps = np.diff(lines)
    for line in np.array(lines[:-1])[gaps > gaps.min(initial=lines[-1])]:
        raise ValueError(
            f"a value may be missing after line {line}. Delete the empty row, or fill it."
        )


def _decimal_mark(cells: list[str], separator: str) -> str:
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"it has both commas and points in its numbers, as in {commas[0]!r} and {points[0]!r}. "
            "Use one decimal mark, and do not group the digits."
        )
    doubtful = commas or points * (separator == ";")
    if doubtful and all(re.fullmatch(_THOUSANDS, cell) for cell in doubtful):
        raise ValueError(
            f"{doubtful[0]!r} may have a decimal mark, or one for its thousands. Save it with "
            "decimal points and with commas between the columns."
        )
    return "," if commas else "."


def _number(cell: str, mark: str, line: int) -> float | complex:
    text = re.sub(r"i(\)?)$", r"j\1", cell.replace(mark, ".").replace("\u2212", "-"))
    try:
        number = complex(text) if "j" in text else float(text)
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        what = (
            f"{show(cell)}, which is no finite number" if cell else "an empty cell. Write a 0 there"
        )
        raise ValueError(f"line {line} has {what}.")
    return number
