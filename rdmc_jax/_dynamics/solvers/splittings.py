"""The weights of symmetric splittings that begin and end with a kick."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Count
from .solver import Grade

_ROOT = math.sqrt(471)
# The leading kicks and drifts of each. Symmetry and a sum of 1 give the others.
SPLITTINGS: dict[Grade, tuple[list[float], list[float]]] = {
    # Leapfrog.
    Grade(2, 1, 0.12): ([], []),
    # McLachlan, SIAM J. Sci. Comput. 16, 151 (1995): type S with m = 4.
    Grade(4, 4, 0.3): ([(642 + _ROOT) / 3924, 121 * (12 - _ROOT) / 3924], [6 / 11]),
    # Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002): SRKN_6^b and SRKN_11^b.
    Grade(4, 6, 0.9): (
        [0.0829844064174052, 0.396309801498368, -0.0390563049223486],
        [0.245298957184271, 0.604872665711080],
    ),
    Grade(6, 11, 0.67): (
        [
            0.0414649985182624,
            0.198128671918067,
            -0.0400061921041533,
            0.0752539843015807,
            -0.0115113874206879,
        ],
        [
            0.123229775946271,
            0.290553797799558,
            -0.127049212625417,
            -0.246331761062075,
            0.357208872795928,
        ],
    ),
}
_MOST_STAGES = max(grade.passes for grade in SPLITTINGS)


def _palindrome(leading: list[float], length: int) -> list[float]:
    middle = length - 2 * len(leading)
    return [*leading, *[(1 - 2 * sum(leading)) / middle] * middle, *leading[::-1]]


def _in_a_cycle(stages: int, first_kicks: list[float], first_drifts: list[float]) -> np.ndarray:
    """Stage 0 ends one step and begins the next, so its kick is that of both."""
    kicks, drifts = _palindrome(first_kicks, stages + 1), _palindrome(first_drifts, stages)
    cycle = [[drifts[-1], *drifts[:-1]], [2 * kicks[0], *kicks[1:-1]]]
    return np.pad(cycle, ((0, 0), (0, _MOST_STAGES - stages)))


_STAGES = np.array([grade.passes for grade in SPLITTINGS])
_CYCLES = np.array([_in_a_cycle(grade.passes, *weights) for grade, weights in SPLITTINGS.items()])


class Splitting(NamedTuple):
    stages: Count | int
    drifts: Float[Array, " most_stages"]
    kicks: Float[Array, " most_stages"]

    @classmethod
    def numbered(cls, grade: Count | int) -> "Splitting":
        if isinstance(grade, int):
            return cls(int(_STAGES[grade]), *map(jnp.asarray, _CYCLES[grade]))
        return cls(jnp.asarray(_STAGES)[grade], *jnp.asarray(_CYCLES)[grade])
