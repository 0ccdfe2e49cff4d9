"""Scrambled Sobol points, from SciPy's copy of Joe and Kuo's (2008) direction numbers."""

import functools
from importlib import resources
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32

from .. import _checks as checks
from .._capture import threefry
from .._core import Count
from .sampler import Draw, Indices, Sampler, normals_from, words_of

_Words = TypeVar("_Words", Array, np.ndarray)
BITS = 32
MOST_DIMS = 21_201  # The table has this many.


class Sobol(Sampler):
    """A sampler of Sobol points, under Owen's nested scrambling.

    It does best when each scramble gets a power of 2.

    Dimensions past the 21,201 of Sobol's table are those of a Latin hypercube. Each of those is
    stratified on its own, and the mean is still unbiased.

    Args:
        scrambles: how many independent copies share the samples. The standard error comes from
            their scatter. Fewer give a smaller error, and a noisier estimate of it.

    Example:
        >>> sampler = rd.Sobol(scrambles=8)
    """

    scrambles: int = eqx.field(static=True)

    def __init__(self, scrambles: int = 16) -> None:
        self.scrambles = checks.whole_number("scrambles", scrambles, 2, 1024)

    @property
    def replicates(self) -> int:
        return self.scrambles

    def best_rate(self, dims: int) -> float:
        return 1.0

    @classmethod
    def advice(cls, samples: int, replicates: int) -> str | None:
        below = replicates << max((samples // replicates).bit_length() - 1, 0)
        if samples <= below:
            return None
        return (
            f"the points are unbalanced: {below:,} or {2 * below:,} may well give a smaller error"
        )

    @classmethod
    def limits(cls, dims: int) -> list[str]:
        return [f"past Sobol's {MOST_DIMS:,} dimensions, a Latin hypercube"] * (dims > MOST_DIMS)

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        if dims == 0:
            return Draw(jnp.zeros((0, len(index))), jnp.ones(len(index)))
        places = jnp.arange(dims * self.scrambles, dtype=jnp.uint32).reshape(dims, -1)
        seeds = jnp.bitwise_xor(*threefry(words_of(key), 0, places))[:, index % self.scrambles]
        numbers = (index // self.scrambles).astype(jnp.uint32)
        digits = sobol_digits(numbers, min(dims, MOST_DIMS))
        if dims > MOST_DIMS:
            digits = jnp.concatenate([digits, latin_digits(numbers, seeds[MOST_DIMS:])])
        return Draw(normals_from(_scramble(digits, seeds)), jnp.ones(len(index)))


def sobol_digits(index: UInt32[Array, " lanes"], dims: int) -> UInt32[Array, "dims lanes"]:
    """The unscrambled points, as binary fractions."""
    gray = index ^ (index >> 1)

    def add_bit(digits: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        bit, directions = row
        return digits ^ (directions[:, None] * ((gray >> bit) & 1)), None

    rows = (jnp.arange(BITS, dtype=jnp.uint32), jnp.asarray(direction_numbers(dims).T))
    return lax.scan(add_bit, jnp.zeros((dims, len(index)), jnp.uint32), rows)[0]


def latin_digits(index: UInt32[Array, " lanes"], seeds: Array) -> UInt32[Array, "dims lanes"]:
    """Van der Corput's sequence, which each seed shuffles between one power of 2 and the next."""
    free = jnp.maximum(BITS - lax.clz(index), 1) - 1
    mask, number = (jnp.uint32(1) << free) - 1, index
    for _ in range(3):  # Each operation is one to one on the bits under the mask.
        seeds = mixed(seeds + 1)
        number = (number * (seeds | 1) + (seeds >> 11)) & mask
        number ^= number >> (free // 2 + free % 2)
    number |= index & ~mask
    for width in (1, 2, 4, 8, 16):  # This reverses the bits.
        low = jnp.uint32((2**BITS - 1) // (2**width + 1))
        number = (number & low) << width | (number >> width) & low
    return number


def _scramble(digits: Array, seeds: Array) -> Array:
    """Flip each bit by a hash of the bits above it."""

    def flip(result: Array, bit: Array) -> tuple[Array, None]:
        # The leading 1 marks the depth, so that no two nodes of the tree share a label.
        node = ((digits >> 1) | jnp.uint32(1 << (BITS - 1))) >> bit
        return result ^ (mixed(mixed(node) + seeds) >> (BITS - 1) << bit), None

    return lax.scan(flip, digits, jnp.arange(BITS, dtype=jnp.uint32))[0]


def mixed(x: _Words) -> _Words:
    """The 32-bit finaliser of MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@functools.cache
def direction_numbers(dims: int) -> UInt32[np.ndarray, "dims 32"]:
    """The direction numbers, as binary fractions m_j / 2^j. A test compares the points to SciPy's.

    Each dimension has a polynomial x^s + a_1 x^(s-1) + ... + a_s, and its first s numbers. Then

        m_j = m_(j-s) xor 2 a_1 m_(j-1) xor ... xor 2^s a_s m_(j-s).
    """
    # The file is read directly, since importing scipy.stats would add a sixth to a first call.
    table = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as arrays:
        polynomials, first = arrays["poly"], arrays["vinit"]
    polynomials, rows = polynomials[:dims].astype(np.int64), np.arange(dims)
    degrees = np.frexp(polynomials)[1] - 1
    m = np.zeros((dims, BITS), np.int64)
    m[:, : first.shape[1]] = first[:dims]
    for j in range(1, BITS):
        following = m[rows, j - degrees]
        for k in range(1, min(j, degrees.max()) + 1):
            a = (k <= degrees) & (polynomials >> np.maximum(degrees - k, 0))
            following ^= a * m[:, j - k] << k
        m[:, j] = np.where(j < degrees, m[:, j], following)
    m[0] = 1  # The first dimension has no polynomial.
    return (m << np.arange(BITS)[::-1]).astype(np.uint32)
