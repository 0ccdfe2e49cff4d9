"""Reads one value of a job: real or complex numbers, or the names of functions."""

import re
from collections.abc import Callable

import numpy as np

from .. import _checks as checks


def numbers_in(value: object) -> np.ndarray:
    """A number, lists of them up to five deep, or {real = ..., imag = ...} of those."""
    if isinstance(value, np.ndarray):  # It came from a file.
        return value
    if isinstance(value, dict):
        for key in value.keys() - {"real", "imag"}:
            raise ValueError(f"has the unknown key {key!r}.{checks.nearest(key, ['real', 'imag'])}")
        real, imaginary = (numbers_in(value.get(part, 0.0)) for part in ("real", "imag"))
        if real.shape != imaginary.shape and all(part.any() for part in (real, imaginary)):
            raise ValueError(f"has parts of the unequal shapes {real.shape} and {imaginary.shape}")
        return real + 1j * imaginary
    array = np.array(value, object)
    items = [complex_in(item) if isinstance(item, str) else item for item in array.flat]
    for item in items:
        if isinstance(item, str) and re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", item):
            raise ValueError("must have its numbers without quotes")
    if array.ndim > 5 or not all(type(item) in (int, float, complex) for item in items):
        raise ValueError(
            "must be a number, a list of numbers, or rows of equal length (write a complex one as "
            '"1+0.5j" or {real = 1, imag = 0.5})'
        )
    return np.array(items, complex if complex in map(type, items) else float).reshape(array.shape)


def names_a_function(value: object) -> bool:
    return isinstance(value, str) and ".py" in value


def names_functions(value: object) -> bool:
    """Whether the value names a function, or is a list of components that has such a name."""
    return any(map(names_functions, value)) if isinstance(value, list) else names_a_function(value)


def with_functions(value: object, load: Callable[[str], object]) -> object:
    """Load the functions that a field's value names, and read any numbers beside them."""
    if not names_functions(value):
        return numbers_in(value)
    return (
        [with_functions(each, load) for each in value]
        if isinstance(value, list)
        else load(str(value))
    )


def numbers_or_functions(value: object) -> object:
    return value if names_functions(value) else numbers_in(value)


def complex_in(text: str) -> complex | str:
    """The number, if the text is one with an imaginary part."""
    if not text.strip().endswith(("i", "j")):
        return text
    try:
        return complex(text.replace(" ", "")[:-1] + "j")
    except ValueError:
        return text
