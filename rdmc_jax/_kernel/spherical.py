"""The stochastic spherical-radial rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import _checks as checks
from .._capture import threefry
from .._core import Count
from .sampler import BlockSampler, Draw, Indices, normals_from, words_of

# In fewer dimensions the weights would have no variance.
_FEWEST_DIMS = 4
_Vector = Float[Array, " N"]
_Rows = Float[Array, "lanes N"]


class Spherical(BlockSampler):
    """A sampler by the spherical-radial rule.

    It is unbiased for any function F of the start, and exact for a cubic.

    So the linear, or Bogoliubov, part of the motion adds no noise, and only the rest is sampled.
    One block of 2N trajectories gives

        F(0) + sum_j [(F(r_j Q_j) + F(-r_j Q_j)) / 2 - F(0)] / r_j^2

    where Q is a random orthogonal matrix, and each r_j^2 is chi-squared with N + 2 degrees of
    freedom. N is the number of sampled directions, rounded up to a power of 2 and to at least 4.
    `samples` is rounded down to whole blocks, and the standard error comes from their scatter.

    A trajectory that fails is left out with its weight, as under any sampler. Its block is then no
    longer exact, which the standard error shows. The central one may fail unnoticed: it only lowers
    the noise.

    Example:
        >>> sampler = rd.Spherical()
    """

    @classmethod
    def block(cls, dims: int) -> int:
        return 2 * _padded(dims)

    def usable(self, samples: int, dims: int) -> int:
        size = self.block(dims)
        rule = f"be at least one block of rd.Spherical(), which is {size:,} in {dims:,} dimensions"
        checks.require(samples >= size, "samples", rule, samples)
        return samples - samples % size

    def replicate_of(self, index: Indices, dims: int) -> Indices:
        return index // self.block(dims) % self.replicates

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        if dims == 0:
            return Draw(jnp.zeros((0, len(index))), jnp.ones(len(index)))
        size = _padded(dims)
        # The size is a power of 2, and shifts compile far faster than divisions do.
        block, column, side = index >> size.bit_length(), index >> 1 & size - 1, index & 1
        of_block = threefry(words_of(key), 0, block[:, None])
        digits, signs = threefry(of_block, size, jnp.arange(size))
        fractions = threefry(of_block, column[:, None], jnp.arange(size // 2 + 1))[0]
        square = -2 * jnp.sum(jnp.log((fractions.astype(float) + 0.5) / 2.0**32), 1)
        direction = jax.vmap(_butterfly_column)(normals_from(digits), column)
        for bit in (1, 2):
            direction = _mixed(direction, signs & bit == 0)
        return Draw((1 - 2 * side) * jnp.sqrt(square) * direction[:, :dims].T, size / square)


def _padded(dims: int) -> int:
    return 1 << (max(dims, _FEWEST_DIMS) - 1).bit_length()


def _butterfly_column(normals: _Vector, column: Array) -> _Vector:
    """One column of an orthogonal matrix, in N operations where a Haar matrix takes N^3.

    The matrix is a tree of plane rotations, whose angles divide each stretch of `normals` between
    its halves. Column 0 is |normals| / norm. The others swap halves, which are alike in law. So
    under random signs every column is uniform on the sphere, and no more is needed for no bias.
    """
    entries = jnp.ones(1)
    for level in range(len(normals).bit_length() - 1):
        halves = jnp.sum(normals.reshape(2**level, 2, -1) ** 2, 2)
        turned = jnp.sqrt(halves / halves.sum(1, keepdims=True))
        turned = jnp.where(column >> level & 1, turned[:, ::-1] * jnp.array([-1, 1]), turned)
        entries = (entries[:, None] * turned).ravel()
    return entries


def _mixed(vectors: _Rows, flips: Bool[Array, "lanes N"]) -> _Rows:
    """Random signs and a Hartley transform, so that the columns share no pattern of sizes."""
    waves = jnp.fft.fft(jnp.where(flips, -vectors, vectors), norm="ortho")
    return waves.real - waves.imag
