"""Orthogonal arrays of signs, which are to spins 1/2 what integrating a direction out is to modes.

Sign j of row i is the parity of `i & c_j`, flipped at random. A product of signs is then the same
in every row if its columns c_j add up to 0 in binary, and otherwise sums to exactly 0 over 2^r
rows. So an array errs only by those few products, and the flips make even their mean 0.

The columns are chosen one at a time, to leave as few such products as they can, and fewest among
short products of neighbouring spins. The choice serves many r at once, so any number of
samples begins with a good array. Codes of Bose, Chaudhuri and Hocquenghem reach degree 4 in fewer
rows, but are poor until then, and by default a block has too few rows for them past 15 spins.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, UInt32

from .. import _checks as checks
from .._core import Count, Description
from .._physics import Starts
from .sampler import Draw, Indices, Sampler, counter_key
from .sobol import BITS, Sobol, direction_numbers, mixed

# Each sign sums to 0 over the first count. The design weighs every size from the second on, and
# most of all the third, which is that of a block in a default run.
_ROWS_TO_BALANCE, _FEWEST_ROWS, _USUAL_ROWS = 2**4, 2**6, 2**11
# Past this many signs one shorter design serves all blocks, since designing takes longer.
_MANY_SIGNS = 256
# So few signs need no design, since even a short run has room for all their starts.
_FEW_SIGNS = 6
# The design keeps clear of about so many of the parities that the other normals have.
_SOBOL_COLUMNS = 128
# A product's weight has a factor for each gap between its spins, which is a sum of two powers.
_NEAR, _FALL = np.array([[0.1], [0.005]]), np.array([[0.4], [0.87]])


class Orthogonal(Sampler):
    """Orthogonal arrays for the starting signs of spins 1/2. `Auto` takes it for any such state.

    Each row is a fair draw, so no mean is biased. Once a block has 8N rows, and their number is a
    power of 2, it sums all terms of degree 1 and 2 in the signs exactly. Longer blocks sum more and
    more of the higher terms, and those of spins whose indices are close come first. Modes and
    larger spins get Sobol points, as any disorder does, and the arrays are designed around those.

    Args:
        blocks: how many independent arrays share the samples. The standard error comes from their
            scatter. Fewer give a smaller error, and a noisier estimate of it.

    Example:
        >>> sampler = rd.Orthogonal(blocks=16)
    """

    blocks: int = eqx.field(static=True)
    # How many of the first normals are not mere signs.
    continuous: int = eqx.field(static=True, repr=False)

    def __init__(self, blocks: int = 8, *, _continuous: int = 0) -> None:
        self.blocks, self.continuous = checks.whole_number("blocks", blocks, 2, 1024), _continuous

    @property
    def replicates(self) -> int:
        return self.blocks

    def for_starts(self, starts: Starts) -> "Orthogonal":
        rule = "be rd.Sobol(), Spherical() or Random() unless the state has spins 1/2"
        checks.require(starts.signs, "sampler", rule, type(self))
        return Orthogonal(self.blocks, _continuous=starts.sampled_dims - starts.signs)

    def best_rate(self, dims: int) -> float:
        """A few spins have so few starts that the error falls fast, and soon is 0."""
        return 1.0 if self.continuous else max(40 / dims, 1.0)

    def fewest_to_judge(self, dims: int) -> int:
        return self.blocks << min(max(2**17 // dims, 1).bit_length() - 1, 7)

    @classmethod
    def advice(cls, samples: int, replicates: int) -> str | None:
        return Sobol.advice(samples, replicates)

    def describe(self, samples: int) -> Description:
        return {"name": type(self).__name__, "blocks": self.blocks}

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        count, (own, others) = dims - self.continuous, jax.random.split(counter_key(key))
        if count == dims <= _FEW_SIGNS and self.blocks.bit_count() == 1:
            return self._in_turn(own, index, count)
        designs, bits = designed_columns(count, self.continuous)
        upper, choices = jax.random.bits(own, (2, count, self.blocks), jnp.uint32)
        columns = jnp.asarray(designs.T[:, np.arange(self.blocks) % len(designs)])
        # A spin's two columns are alike to the design, so swapping them varies what is left over.
        pairs, swaps = columns.reshape(-1, 2, self.blocks), choices[::2, None] & 2
        columns = jnp.where(swaps, pairs[:, ::-1], pairs).reshape(columns.shape) | upper << bits
        block, row = index % self.blocks, (index // self.blocks).astype(jnp.uint32)
        is_odd = (lax.population_count(columns[:, block] & row) ^ choices[:, block]) & 1
        rest = Sobol(self.blocks).draw(others, index, self.continuous, samples)
        return rest._replace(normals=jnp.concatenate([rest.normals, 1 - 2 * is_odd.astype(float)]))

    def _in_turn(self, key: PRNGKeyArray, index: Indices, count: int) -> Draw:
        """Go through all the starts. The blocks share them out, and then each has them all."""
        own_bits = max(count - (self.blocks.bit_length() - 1), 0)
        block, row = (
            each.astype(jnp.uint32) for each in (index % self.blocks, index // self.blocks)
        )
        flips = jax.random.bits(key, (1 + self.blocks,), jnp.uint32)
        start = row ^ flips[-1] ^ block << own_bits ^ flips[block] % 2**own_bits
        is_odd = start >> np.arange(count, dtype=np.uint32)[:, None] & 1
        return Draw(1 - 2 * is_odd.astype(float), jnp.ones(len(index)))


@functools.lru_cache(maxsize=8)
def designed_columns(
    count: int, continuous: int = 0
) -> tuple[UInt32[np.ndarray, "designs count"], int]:
    """Return some designs for so many signs, and how many bits they fix."""
    designs, bits = (8, 14) if count <= _MANY_SIGNS else (1, 12)
    sobols = _columns_of_sobol(min(continuous, _MANY_SIGNS), bits)
    return np.array(
        [_design(count, bits, seed, sobols) for seed in range(designs)], np.uint32
    ), bits


def _columns_of_sobol(dims: int, bits: int) -> list[int]:
    """The leading digits of Sobol's points are parities of the row too, as are their products."""
    depth = max(_SOBOL_COLUMNS // max(dims, 1), 3).bit_length() - 1
    numbers = direction_numbers(max(dims, 1))[:dims, :bits]
    numbers = numbers ^ np.pad(numbers, ((0, 0), (1, 0)))[:, :-1]  # The points are in Gray's order.
    digits = (numbers >> BITS - depth)[:, None] & np.arange(1, 2**depth, dtype=np.uint32)[:, None]
    parities = np.sum([digits >> digit & 1 for digit in range(depth)], 0, int) % 2
    return (parities @ 2 ** np.arange(bits)).ravel().tolist()


def _design(count: int, bits: int, seed: int, sobols: list[int]) -> list[int]:
    """Choose the columns greedily. Only sums and products enter, so all machines agree."""
    cells, columns = np.arange(2**bits, dtype=np.uint32), list[int]()
    ties = 1 + mixed(cells + np.uint32(seed << bits)) * 2.0**-52
    # For each value: how many sets of 0 to 3 columns add up to it, and the weight of all that do.
    sets, weights = np.zeros((4, len(cells))), np.zeros((2, len(cells)))
    sets[0, 0] = 1
    for column in sobols:
        sets[1:] += sets[:-1].take(cells ^ column, 1)
    for number in range(count):
        near = (_NEAR * weights).sum(0) + sets[0]
        costs = _costs(near, 16 * sets[1] + 4 * sets[2] + sets[3], sets[1], count + len(sobols))
        columns.append(column := int(np.argmin(costs * ties)))
        sets[1:] += sets[:-1].take(shifted := cells ^ column, 1)
        weights = (weights + near.take(shifted)) * (_FALL if number % 2 else 1)
    return columns


def _costs(near: np.ndarray, anywhere: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
    """What each value would cost as the next column: the product of its costs at each size."""
    rows, weight = len(near), near + 1e-18
    weight = np.square(np.square(weight)) if rows == _USUAL_ROWS else np.sqrt(np.sqrt(weight))
    cost = np.where(
        (taken > 0) & (rows >= 4 * count), np.inf, weight * np.sqrt(np.sqrt(anywhere + 0.1))
    )
    if rows == _FEWEST_ROWS:
        cost[::_ROWS_TO_BALANCE] = np.inf
        return cost
    near, anywhere, taken = (np.add(*each.reshape(2, -1)) for each in (near, anywhere, taken))
    return (cost.reshape(2, -1) * _costs(near, anywhere, taken, count)).ravel()
