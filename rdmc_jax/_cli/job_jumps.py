"""Turns a job's [jumps] into jump operators."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Array

from .. import _checks as checks
from .._core import Half, PhaseFunction
from .._states import State
from ..observables import mean_field
from .job_file import JumpsTable
from .job_text import JobError
from .parameters import with_parameters
from .users_code import users_function

# Each mode has the jump operator sqrt(rate) times this.
_SYMBOLS: dict[str, Callable[[Array], Array]] = {
    "loss": lambda z: z,
    "gain": lambda z: z.conj(),
    "dephasing": lambda z: z.real**2 + z.imag**2 - 0.5,
    "two_body_loss": lambda z: z**2,
    "three_body_loss": lambda z: z**3,
}


def jumps_from(table: JumpsTable, alpha: State, folder: Path) -> list[PhaseFunction]:
    given = table.parameters("jumps")
    if table.function is not None:
        return [with_parameters("jumps", users_function(table.function, folder), given)]
    for key in given.keys() - _SYMBOLS.keys():
        hint = checks.nearest(key, [*_SYMBOLS, "function"])
        raise JobError(f"jumps has the unknown key {key!r}.{hint}")
    return [
        partial(_jump, symbol, _roots(key, given[key], alpha.dof))
        for key, symbol in _SYMBOLS.items()
        if key in given
    ]


def _roots(key: str, value: object, dof: int) -> np.ndarray:
    rates = np.ravel(checks.finite_array(f"jumps.{key}", value))
    rule = f"be one rate or one for each of the {dof} modes, and not negative"
    checks.require(len(rates) in (1, dof) and (rates >= 0).all(), f"jumps.{key}", rule, value)
    return np.sqrt(rates)


def _jump(symbol: Callable[[Array], Array], roots: np.ndarray, p: Half, q: Half) -> Array:
    return symbol(mean_field(p, q)) * roots
