"""The weights of symmetric splittings that begin and end with a kick."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import Count, is_double
from .solver import Member

_ROOT = math.sqrt(471)
# The leading kicks and drifts of a member. Symmetry and a sum of 1 give the others.
_Leading = tuple[list[float], list[float]]
_LEAPFROG: _Leading = ([], [])
# McLachlan, SIAM J. Sci. Comput. 16, 151 (1995): type S with m = 2, and with m = 4.
_TWO_STAGES: _Leading = ([0.1931833275037836], [])
_FOUR_STAGES: _Leading = ([(642 + _ROOT) / 3924, 121 * (12 - _ROOT) / 3924], [6 / 11])

_FOR_PARTICLES: dict[Member, _Leading] = {
    Member(2, 1, 0.12): _LEAPFROG,
    Member(4, 4, 0.3): _FOUR_STAGES,
    # Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002): SRKN_6^b and SRKN_11^b.
    Member(4, 6, 0.9): (
        [0.0829844064174052, 0.396309801498368, -0.0390563049223486],
        [0.245298957184271, 0.604872665711080],
    ),
    Member(6, 11, 0.67): (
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
# These ask nothing of the terms but exact flows.
_FOR_ANY_TERMS: dict[Member, _Leading] = {
    Member(2, 1, 0.35): _LEAPFROG,
    Member(2, 2, 1.3): _TWO_STAGES,
    Member(4, 4, 0.5): _FOUR_STAGES,
    # This one has the least terms of degree 5 and 7 at a long step. `benchmarks.splittings` finds
    # it,
    # and that of 7 stages.
    Member(4, 5, 0.85): (
        [0.09651718279311718, 0.4583213762262212],
        [0.2590056482468182, -0.16594275332589817],
    ),
    # McLachlan, BIT 35, 258 (1995): of order 8 in the terms that are linear in the local part.
    Member(4, 5, 0.6): (
        [0.81186273854451628884, -0.67748039953216912289],
        [-0.00758691311877447385, 0.31721827797316981388],
    ),
    Member(4, 7, 1.3): (
        [0.06145158651738565, 0.18157225390293805, -0.11633433108154635],
        [0.15728929802453287, 0.258837963753932, -0.040734354959351994],
    ),
    # Blanes and Moan's S_10.
    Member(6, 10, 0.75): (
        [
            0.0502627644003922,
            0.413514300428344,
            0.0450798897943977,
            -0.188054853819569,
            0.541960678450780,
        ],
        [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175],
    ),
}


def palindrome(leading: list[float], length: int) -> list[float]:
    middle = length - 2 * len(leading)
    return [*leading, *[(1 - 2 * sum(leading)) / middle] * middle, *leading[::-1]]


def _in_a_cycle(stages: int, leading: _Leading, most: int) -> np.ndarray:
    """The rows of `StageWeights`. Stage 0 ends one step and begins the next, so it has both kicks.

    Every such splitting is a composition of a first-order method with its adjoint (McLachlan,
    1995). Their weights divide each drift in two, which is how any further terms get theirs.
    """
    kicks, drifts = palindrome(leading[0], stages + 1), palindrome(leading[1], stages)
    inward = np.cumsum(kicks[:-1]) - np.cumsum([0, *drifts[:-1]])
    cycle = np.roll([drifts, inward, drifts - inward], 1, 1)
    return np.pad(np.vstack([[2 * kicks[0], *kicks[1:-1]], cycle]), ((0, 0), (0, most - stages)))


class StageWeights(NamedTuple):
    """The weights of one member, with an entry for each stage.

    `kicks` are the first term's and `drifts` the last term's. Any terms between those two are
    passed twice in a stage: on the way `inward` to the last, and on the way `outward` again.
    """

    stages: Count | int
    kicks: Float[Array, " most_stages"]
    drifts: Float[Array, " most_stages"]
    inward: Float[Array, " most_stages"]
    outward: Float[Array, " most_stages"]

    def place(self, number: Count) -> Count:
        """The entry for this stage, which is counted from the first of many steps."""
        stages = jnp.asarray(self.stages, number.dtype)
        if not is_double():
            return lax.rem(number, stages)
        # XLA fuses this, and would run a remainder as a kernel of its own.
        return number - stages * ((number + 0.5) * (1 / stages)).astype(number.dtype)


class WeightTable:
    """A family's weights, padded to one length so that a traced number can pick a member."""

    def __init__(self, members: dict[Member, _Leading]) -> None:
        self.members, self._stages = tuple(members), np.array([each.passes for each in members])
        most = int(self._stages.max())
        self._cycles = np.array([_in_a_cycle(m.passes, own, most) for m, own in members.items()])

    def numbered(self, member: Count | int) -> StageWeights:
        # Given no dtype, JAX would keep the precision under which it first saw these arrays.
        if isinstance(member, int):
            rows = (jnp.asarray(row, float) for row in self._cycles[member])
            return StageWeights(int(self._stages[member]), *rows)
        stages, cycles = jnp.asarray(self._stages, int), jnp.asarray(self._cycles, float)
        return StageWeights(stages[member], *cycles[member])


FOR_PARTICLES, FOR_ANY_TERMS = WeightTable(_FOR_PARTICLES), WeightTable(_FOR_ANY_TERMS)
