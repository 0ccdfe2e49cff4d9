"""What an ensemble asks of a sampler, with the simple ones: random points, a grid and one point.

Point i depends on the key and i alone, and so does its replicate. Chunks and devices therefore
change nothing, and a longer run begins with the points of a shorter one.
"""

import abc
import math
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from .. import _checks as checks
from .._capture import Words, as_two_words, xp
from .._core import AccuracyWarning, Count, Description, Lanes, Normals, Table, warn
from .._physics import Starts
from .sums import Sums

# A file records this. Raise it with any change to the points or the noise that a key gives.
STREAM = 2

Indices: TypeAlias = Int[Array, " lanes"]

# With fewer points on an axis, the spacing passes 1.25 standard deviations and even the variance
# comes out wrong.
_FEWEST_POINTS = 9


class Draw(NamedTuple):
    """Points and weights that stand for the standard normal distribution."""

    normals: Normals
    weights: Lanes


class Sampler(eqx.Module):
    """A rule for points and weights that stand for the standard normal distribution."""

    # Whether the points are random, and so have a standard error.
    is_random: ClassVar[bool] = True
    # Whether runs with different keys still share their starts, and so cannot be merged.
    has_given_starts: ClassVar[bool] = False
    # Whether every point, and not only every replicate, is independent of the others.
    independent_points: ClassVar[bool] = False

    @property
    def replicates(self) -> int:
        """The number of independent groups that the points fall into."""
        return 16

    def for_starts(self, starts: Starts) -> "Sampler":
        """Return the sampler as it serves these starts, or raise if it cannot."""
        return self

    def best_rate(self, dims: int) -> float:
        """The error falls no faster than the number of points to this power."""
        return 0.5

    def fewest_to_judge(self, dims: int) -> int:
        """How many points a pilot needs, for their error to foretell a longer run's."""
        return 2 * self.block(dims)

    def usable(self, samples: int, dims: int) -> int:
        """How many of the requested points there are."""
        return samples

    @classmethod
    def block(cls, dims: int) -> int:
        """How many successive points belong together, and so count as one for the error."""
        return 1

    def block_in_use(self, dims: int) -> int:
        """The size of a block, for a sampler that has a choice of rules."""
        return self.block(dims)

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        """The points with these numbers, of a run of `samples` in all."""

    def variance(self, sums: Sums) -> Table:
        """The variance of the mean; NaN for a single trajectory."""
        return (sums.deviations() ** 2).sum(1)

    @classmethod
    def advice(cls, samples: int, replicates: int) -> str | None:
        """The note for a result's summary, if this count does not suit the sampler."""
        return None

    @classmethod
    def limits(cls, dims: int) -> list[str]:
        """The notes for a result's summary on any fallback in this many dimensions."""
        return []

    def is_drawn_on_host(self, dims: int) -> bool:
        """Whether its points are so few, and so often the same, that no program would pay."""
        return False

    def for_probing(self) -> "Sampler":
        """The sampler for a small pilot, which runs in this one's compiled program."""
        return self

    def specialised(self) -> "Sampler":
        """The same points, for a program that no pilot shares."""
        return self

    def for_raw_points(self) -> "Sampler":
        """The sampler for trajectories that are handed over, and need no replicates."""
        return self

    def allow_padding(self) -> None:
        """Raise if some of the dimensions drawn may not be used, as under a traced frame."""

    def describe(self, samples: int) -> Description:
        """The settings that two runs must share for one to extend the other."""
        return {"name": type(self).__name__, **vars(self)}


class BlockSampler(Sampler):
    """A sampler whose points come in blocks. What their weights lack of 1 goes to the point 0."""

    @abc.abstractmethod
    def replicate_of(self, index: Indices, dims: int) -> Indices: ...


def sampler_named(name: str) -> type[Sampler]:
    """The class that a result's label stands for."""
    kinds = [*Sampler.__subclasses__(), *BlockSampler.__subclasses__()]
    return next((kind for kind in kinds if kind.__name__ == name), Sampler)


def counter_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Other kinds of key give numbers that depend on what else is in the batch."""
    return jax.random.wrap_key_data(jnp.stack(words_of(key)), impl="threefry2x32")


def words_of(key: PRNGKeyArray) -> Words:
    return as_two_words(jax.random.key_data(key))


def normals_from(digits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The quantiles of binary fractions. They are folded about 1/2, so neither tail rounds to 1."""
    upper = digits >> 31 == 1
    tail = (jnp.where(upper, ~digits, digits).astype(float) + 0.5) / 2.0**32
    return jnp.where(upper, -1, 1) * ndtri(tail)


class Random(Sampler):
    """A sampler of independent pseudo-random points.

    The standard error comes from their sample variance.

    Example:
        >>> sampler = rd.Random()
    """

    independent_points: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        key = counter_key(key)

        def one(index: Array) -> Array:
            replicate = jax.random.fold_in(key, index % self.replicates)
            point = jax.random.fold_in(replicate, (index // self.replicates).astype(jnp.uint32))
            return jax.random.normal(point, (dims,))

        return Draw(jax.vmap(one, out_axes=1)(index), jnp.ones(len(index)))

    def variance(self, sums: Sums) -> Table:
        n = sums.tally.weight.sum(1, keepdims=True)
        return sums.tally.scatter / xp.where(n > 1.5, n * (n - 1), np.nan)


class Grid(Sampler):
    """A sampler whose points lie on an even grid, and are weighted by the density.

    It takes the largest number of points on each axis that `samples` allows. A grid has no standard
    error, so `stderr` is NaN.

    Args:
        extent: how many standard deviations the grid reaches on either side.

    Example:
        >>> sampler = rd.Grid(extent=6)
    """

    is_random: ClassVar[bool] = False
    extent: float = eqx.field(static=True)

    def __init__(self, extent: float = 5.0) -> None:
        self.extent = float(checks.positive("extent", extent))

    def for_starts(self, starts: Starts) -> "Grid":
        rule = "be rd.Orthogonal(), Sobol() or Random() for spins 1/2, whose starts are only signs"
        checks.require(not starts.signs, "sampler", rule, type(self))
        return self

    def points_per_axis(self, samples: int, dims: int) -> int:
        return math.floor((samples + 0.5) ** (1 / dims)) if dims else 1

    def usable(self, samples: int, dims: int) -> int:
        per_axis = self.points_per_axis(samples, dims)
        if dims and per_axis < _FEWEST_POINTS:
            warn(
                f"{samples:,} samples give a grid of only {per_axis} points on {dims} axes, "
                f"which cannot resolve the packet. It needs {_FEWEST_POINTS**dims:,} or more.",
                AccuracyWarning,
            )
        return per_axis**dims

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        per_axis = jnp.round(samples ** (1 / max(dims, 1))).astype(int)
        digits = index // per_axis ** jnp.arange(dims)[:, None] % per_axis
        normals = self.extent * (2 * digits - (per_axis - 1)) / jnp.maximum(per_axis - 1, 1)
        return Draw(normals, jnp.exp(-jnp.sum(normals**2, 0) / 2))

    def variance(self, sums: Sums) -> Table:
        mean = sums.mean()
        return xp.full_like(mean, np.nan)

    def allow_padding(self) -> None:
        raise ValueError(
            "sampler must not be Grid under jit or vmap unless the number of sampled "
            "directions is known. Pass Reduced(frame=rd.find_frame(...)), found outside."
        )

    def describe(self, samples: int) -> Description:
        # A larger grid does not contain a smaller one.
        return {**super().describe(samples), "samples": samples}


class InTurn(Sampler):
    """Goes round the starts of an empirical state, whatever the key.

    Each replicate has a block of consecutive starts to itself. So the replicates' scatter holds
    the error of having so few starts, however often each one is run. It strides through its block,
    so that a run which ends early has still seen all parts of it.

    Attributes:
        half: if it is not 0, only half of the blocks count. Each number below theirs picks another
            half, and the scatter of those means is the error of the whole one.
    """

    has_given_starts: ClassVar[bool] = True
    starts: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True, default=16)
    half: ArrayLike = eqx.field(default_factory=lambda: np.uint32(0))

    @property
    def replicates(self) -> int:
        return min(self.blocks, self.starts)

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        (size, longer), block = divmod(self.starts, self.replicates), index % self.replicates
        first = block * size + jnp.minimum(block, longer)
        own, turn = size + (block < longer), index // self.replicates
        if self.blocks > 1:
            offsets = (size * (np.arange(self.replicates) * 2**0.5 % 1)).astype(int)
            turn = turn % own * _stride(size, index.dtype) + jnp.asarray(offsets)[block]
        is_left_out = lax.population_count(block & jnp.asarray(self.half, block.dtype)) % 2 == 1
        place = ndtri((first + turn % own + 0.5) / self.starts)
        disorder = [Random().draw(key, index, dims - 1, samples).normals] if dims > 1 else []
        return Draw(jnp.vstack([*disorder, place]), 1.0 - is_left_out)

    def describe(self, samples: int) -> Description:
        return {"name": type(self).__name__, "starts": self.starts, "blocks": self.blocks}

    def for_raw_points(self) -> "InTurn":
        return InTurn(self.starts, 1)


def _stride(size: int, kind: np.dtype) -> int:
    """A stride near the golden section that visits all of `size` places, and all of one more."""
    golden = min(int(0.618 * size), np.iinfo(kind).max // (2 * size + 2))
    return next(n for n in range(max(golden, 1), 0, -1) if math.gcd(n, size * (size + 1)) == 1)


class Centre(Sampler):
    """The one point of an estimate that samples nothing. Its chunk has a single lane."""

    @property
    def replicates(self) -> int:
        return 1

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        return Draw(jnp.zeros((dims, len(index))), jnp.ones(len(index)))
