"""Programs that were written against the first release keep working."""

import inspect
from functools import reduce
from pathlib import Path

import rdmc_jax as rd

# On each line a public name, and then its parameters.
NAMES = Path(__file__).parent / "data" / "released_names.txt"


def is_kept(path, *parameters):
    *owners, name = path.split(".")
    owner = reduce(getattr, owners, rd)
    if not hasattr(owner, name):
        return name in getattr(owner, "__dataclass_fields__", ())
    if not parameters:
        return True
    present = inspect.signature(getattr(owner, name)).parameters
    return tuple(each for each in present if each in parameters) == parameters


def test_no_name_or_parameter_has_gone():
    assert [line for line in NAMES.read_text().splitlines() if not is_kept(*line.split())] == []
