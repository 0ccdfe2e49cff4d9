"""Why a trajectory could not go on, in words."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._tracing import show

# The codes are floats, since differentiable loops carry nothing else.
NO_FAULT, JUMP, NOT_FINITE, SINGULAR, TOO_STIFF = 0.0, 1.0, 2.0, 3.0, 4.0
KINK = (
    "the force jumps, at a kink or between the entries of a table, and no derivative of a step "
    "sees that. Round the kink off, or interpolate the table with a spline"
)


class Fault(NamedTuple):
    kind: str
    place: str

    def __str__(self) -> str:
        return _WORDS[self.kind].format(place=self.place)


_WORDS = {
    "escape": "escaped to infinity",
    "jump": "met a jump in H at {place}. H is not smooth there: round the wall or step off, "
    "with tanh say",
    "not finite": "met a force or an H that is NaN or infinite at {place}. Look for an overflow "
    "there (write 1 / cosh(q)^2 as 1 - tanh(q)^2), or for a root or a norm of 0 (write "
    "norm(q)^2 as q @ q)",
    "singular": "ran into a singularity of H near {place}. Soften it, as in 1 / sqrt(q @ q + a^2)",
    "noisy": "escaped to infinity, or met a force too strong for the step. Under noise no "
    "trajectory can adapt its own: pass a small ode_tol, and see whether they remain",
    "drift": "lost their energy, to rounding or to steps that were too long",
    "too stiff": "needed too many steps, near {place}. If H is singular there, soften it. If not, "
    "loosen ode_tol or shorten ts, and check that the units of ts are those of H",
}
_KINDS = {JUMP: "jump", NOT_FINITE: "not finite", SINGULAR: "singular", TOO_STIFF: "too stiff"}


def name_fault(code: float, x: Float[np.ndarray, " n"], reach: float) -> Fault:
    """`x` is where it stopped, and `reach` how far out in q free flight could have taken it."""
    p, q = np.split(np.asarray(x), 2)
    escaped = code == SINGULAR and np.abs(q).max() > 10 * reach
    with np.printoptions(precision=5):
        return Fault("escape" if escaped else _KINDS[code], f"p = {show(p)}, q = {show(q)}")
