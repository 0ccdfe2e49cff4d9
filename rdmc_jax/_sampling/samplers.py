"""Where the points come from.

Point i belongs to replicate i mod R, and depends on the key and i alone. So chunks and devices
change nothing, and a longer run begins with the points of a shorter one.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .. import _checks as checks
from .._core import Lanes

_BITS = 32
_Normals = Float[Array, "dims lanes"]
_Indices = Int[Array, " lanes"]


class Sampler(eqx.Module):
    @property
    def replicates(self) -> int:
        """The number of independent groups that the points fall into."""
        return 16

    def usable(self, samples: int, dims: int) -> int:
        """How many of the requested points there are."""
        return samples

    def draw(
        self, key: PRNGKeyArray, index: _Indices, dims: int, samples: Any
    ) -> tuple[_Normals, Lanes]:
        """Points and weights that stand for the standard normal distribution."""
        raise NotImplementedError


class Random(Sampler):
    """Pseudo-random points. The standard error comes from their sample variance."""

    def draw(
        self, key: PRNGKeyArray, index: _Indices, dims: int, samples: Any
    ) -> tuple[_Normals, Lanes]:
        def one(index: Array) -> Array:
            replicate = jax.random.fold_in(key, index % self.replicates)
            point = jax.random.fold_in(replicate, (index // self.replicates).astype(jnp.uint32))
            return jax.random.normal(point, (dims,))

        return jax.vmap(one, out_axes=1)(index), jnp.ones(len(index))


class Sobol(Sampler):
    """Sobol points under Owen's nested scrambling. Best when `samples` is a power of 2.

    The standard error comes from `scrambles` independent copies, which share the samples. Fewer
    give a smaller error and a noisier estimate of it.
    """

    scrambles: int = eqx.field(static=True)

    def __init__(self, scrambles: int = 16) -> None:
        self.scrambles = checks.whole_number("scrambles", scrambles, 2, 1024)

    @property
    def replicates(self) -> int:
        return self.scrambles

    def draw(
        self, key: PRNGKeyArray, index: _Indices, dims: int, samples: Any
    ) -> tuple[_Normals, Lanes]:
        if dims == 0:
            return jnp.zeros((0, len(index))), jnp.ones(len(index))
        seeds = jax.random.bits(key, (dims, self.scrambles), jnp.uint32)[:, index % self.scrambles]
        digits = _scramble(sobol_digits((index // self.scrambles).astype(jnp.uint32), dims), seeds)
        # Folded about 1/2, so that neither tail rounds to 1, in float32 either.
        upper = digits >> (_BITS - 1) == 1
        tail = (jnp.where(upper, ~digits, digits).astype(float) + 0.5) / 2.0**_BITS
        return jnp.where(upper, -1, 1) * ndtri(tail), jnp.ones(len(index))


class Grid(Sampler):
    """An even grid over +-`extent` standard deviations, weighted by the density.

    It takes the largest number of points per axis that `samples` allows. A grid has no standard
    error: `stderr` is NaN.
    """

    extent: float = eqx.field(static=True)

    def __init__(self, extent: float = 5.0) -> None:
        self.extent = float(checks.positive("extent", extent))

    def points_per_axis(self, samples: int, dims: int) -> int:
        return math.floor((samples + 0.5) ** (1 / dims)) if dims else 1

    def usable(self, samples: int, dims: int) -> int:
        return self.points_per_axis(samples, dims) ** dims

    def draw(
        self, key: PRNGKeyArray, index: _Indices, dims: int, samples: Any
    ) -> tuple[_Normals, Lanes]:
        per_axis = jnp.round(samples ** (1 / max(dims, 1))).astype(int)
        digits = index // per_axis ** jnp.arange(dims)[:, None] % per_axis
        normals = self.extent * (2 * digits - (per_axis - 1)) / jnp.maximum(per_axis - 1, 1)
        return normals, jnp.exp(-jnp.sum(normals**2, 0) / 2)


def sobol_digits(index: UInt32[Array, " lanes"], dims: int) -> UInt32[Array, "dims lanes"]:
    """The unscrambled points, as binary fractions."""
    gray = index ^ (index >> 1)

    def add_bit(digits: Array, row: Any) -> tuple[Array, None]:
        bit, directions = row
        return digits ^ (directions[:, None] * ((gray >> bit) & 1)), None

    rows = (jnp.arange(_BITS, dtype=jnp.uint32), _direction_numbers(dims).T)
    return lax.scan(add_bit, jnp.zeros((dims, len(index)), jnp.uint32), rows)[0]


@functools.cache
def _direction_numbers(dims: int) -> UInt32[np.ndarray, "dims 32"]:
    # Imported late: it takes half a second. SciPy has no public name for this table, so a test
    # compares our points with its own.
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dims, scramble=False, bits=_BITS)._sv, np.uint32)


def _scramble(digits: Array, seeds: Array) -> Array:
    """Flip each bit by a hash of the bits above it."""

    def flip(result: Array, bit: Array) -> tuple[Array, None]:
        # The leading 1 marks the depth, so that no two nodes of the tree share a label.
        node = ((digits >> 1) | jnp.uint32(1 << (_BITS - 1))) >> bit
        return result ^ (_mix(_mix(node) + seeds) >> (_BITS - 1) << bit), None

    return lax.scan(flip, digits, jnp.arange(_BITS, dtype=jnp.uint32))[0]


def _mix(x: Array) -> Array:
    """The 32-bit finaliser of MurmurHash3."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
