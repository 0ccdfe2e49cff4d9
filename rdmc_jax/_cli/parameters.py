"""Checks a job's parameters against the signature of the function that will take them."""

import functools
import inspect
import numbers
import re

import numpy as np

from .. import _checks as checks
from .._core import Description, PhaseFunction
from .job_text import JobError

_KINDS: dict[type, str] = {bool: "true or false", str: "text", float: "a number"}


def require_accepted(table: str, given: Description, accepted: list[inspect.Parameter]) -> None:
    by_name = {parameter.name: parameter for parameter in accepted}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted)
    for key, value in given.items():
        if key not in by_name and not takes_any:
            hint = checks.nearest(key, by_name) if by_name else " The function takes no parameters."
            raise JobError(f"{table} has the unknown key {key!r}.{hint}")
        _require_kind(f"{table}.{key}", value, _expected(by_name[key]) if key in by_name else None)


def with_parameters(table: str, function: PhaseFunction, given: Description) -> PhaseFunction:
    """A user's function of (p, q), with the table's other keys as its keywords."""
    if not given:
        return function
    require_accepted(table, given, list(inspect.signature(function).parameters.values())[2:])
    return functools.partial(function, **given)


def _kind(value: object) -> type | None:
    if isinstance(value, bool | str):
        return type(value)
    return float if isinstance(value, numbers.Number | np.ndarray) else None


def _expected(parameter: inspect.Parameter) -> type | None:
    """From its annotation, or else its default."""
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
