"""Why a traced call gives NaN, where an eager one would have raised an error."""

import enum
from typing import TypeAlias

from jaxtyping import Int

from .._capture import xp
from .._core import AnyArray, Condition

# A sum of flaws. It is a number, so it comes out of jit and vmap. Files store it too.
Flaws: TypeAlias = int | Int[AnyArray, ""]


class Flaw(enum.IntFlag):
    NOT_FINITE = 1
    UNSUITED = 2
    OUTSIDE_SEQUENCE = 4
    DRIVE = 8
    NOT_CONSERVED = 16
    NOT_REAL = 32
    NO_STEP = 64
    ROUNDING = 128
    NOT_FOLLOWED = 256
    NOT_HOMOGENEOUS = 512
    SINGLE = 1024
    STALE = 2048

    def unless(self, holds: Condition) -> Flaws:
        return xp.where(holds, 0, self.value)


_WORDS = {
    Flaw.NOT_FINITE: "H is not finite at the centre of the state, or hbar is not positive",
    Flaw.UNSUITED: "the other state, the periods or the origin does not suit the estimator",
    Flaw.OUTSIDE_SEQUENCE: "ts lies outside the sequence, or a duration is negative",
    Flaw.DRIVE: "the drive is not finite, jumps too often, or has a pulse that must be in `breaks`",
    Flaw.NOT_CONSERVED: "one of the constants is not conserved",
    Flaw.NOT_REAL: "a function of the amplitudes is not real",
    Flaw.NO_STEP: "no step can follow the trajectories, or the state is not a valid one",
    Flaw.ROUNDING: "the packet is too narrow for the rounding of p and q",
    Flaw.NOT_FOLLOWED: "the force jumps, or the action's phase is lost in its rounding",
    Flaw.NOT_HOMOGENEOUS: "the constants do not suit frame='paper'",
    Flaw.SINGLE: 'float32 changes the trajectories too much, so precision must be "double"',
    Flaw.STALE: "the plan is stale: these numbers are too far from those that it was made for",
}


def why_nan(flaws: int, failed: int, has_nan: bool) -> str | None:
    """Name the first flaw, since the later ones tend to follow from it."""
    if flaws:
        return next(words for flaw, words in _WORDS.items() if flaw.value & flaws)
    if has_nan and failed:
        return "every trajectory failed"
    return "the observable or its derivatives are not finite" if has_nan else None
