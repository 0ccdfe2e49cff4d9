"""Turns a job's [alpha] or [beta] into a state."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol, runtime_checkable

from jaxtyping import ArrayLike

from .. import _checks as checks
from .._core import Numbers, PhaseFunction, Scalar
from .._states import (
    GaussianState,
    State,
    WavePacket,
    coherent_state,
    number_state,
    thermal_state,
)
from .job_file import PacketTable, names_a_function
from .job_text import JobError
from .users_code import users_function


@runtime_checkable
class Gas(Protocol):
    hbar: Scalar

    def coherent_state(self, psi: Numbers | Callable[..., Numbers]) -> WavePacket: ...


def state_from(
    name: str, table: PacketTable, default_hbar: ArrayLike, H: PhaseFunction, folder: Path
) -> State:
    fields = {"hbar": default_hbar} | {key: getattr(table, key) for key in table.model_fields_set}
    try:
        if "psi" in fields:
            return _condensate(table, H, folder)
        if "number_state" in fields:
            return number_state(fields["number_state"], fields["hbar"])
        if "temperature" in fields:
            return thermal_state(H, **fields)
        if "p" in fields:
            return (GaussianState if "covariance" in fields else WavePacket)(**fields)
        return coherent_state(**fields)
    except (TypeError, ValueError) as error:
        raise JobError(f"In [{name}]: {error}") from error


def _condensate(table: PacketTable, H: PhaseFunction, folder: Path) -> State:
    if not isinstance(H, Gas):
        raise ValueError('psi needs a gas, such as model = "bose_gas".')
    rule = f"be the model's, {float(H.hbar):g}"
    checks.require(table.hbar in (None, float(H.hbar)), "hbar", rule, table.hbar)
    is_named = names_a_function(table.psi)
    return H.coherent_state(users_function(table.psi, folder) if is_named else table.psi)
