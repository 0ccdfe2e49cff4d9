"""What an ensemble asks of a sampler."""

import abc
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core import AnyArray, Count, Description, Lanes, Normals, Table
from ..sums import Sums

Indices: TypeAlias = Int[Array, " lanes"]

_THREEFRY = "threefry2x32"


class Draw(NamedTuple):
    """Points and weights that stand for the standard normal distribution."""

    normals: Normals
    weights: Lanes


class Sampler(eqx.Module):
    # Whether the points depend on the key, and so have a standard error.
    is_random: ClassVar[bool] = True
    # Whether every point, and not only every replicate, is independent of the others.
    independent_points: ClassVar[bool] = False

    # The error falls no faster than the number of points to this power.
    best_rate: ClassVar[float] = 1.0

    @property
    def replicates(self) -> int:
        """The number of independent groups that the points fall into."""
        return 16

    def usable(self, samples: int, dims: int) -> int:
        """How many of the requested points there are."""
        return samples

    @classmethod
    def block(cls, dims: int) -> int:
        """How many successive points belong together, and so count as one for the error."""
        return 1

    def block_in_use(self, dims: int) -> Int[AnyArray, ""] | int:
        """The same, for a sampler where that is a value, which a trace may hide."""
        return self.block(dims)

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        """The points with these numbers, of a run of `samples` in all."""

    def variance(self, sums: Sums) -> Table:
        """The variance of the mean; NaN for a single trajectory."""
        return (sums.deviations() ** 2).sum(1)

    @classmethod
    def advice(cls, samples: int, replicates: int) -> str | None:
        """What a result's summary should say if this count does not suit the sampler."""
        return None

    @classmethod
    def limits(cls, dims: int) -> list[str]:
        """What the summary should say of a fallback in this many dimensions."""
        return []

    def for_probing(self) -> "Sampler":
        """The sampler for a small pilot, which shares this one's program."""
        return self

    def allow_padding(self) -> None:
        """Raise if some of the dimensions drawn may not be used, as under a traced frame."""

    def describe(self, samples: int) -> Description:
        """All that two runs must share for one to extend the other."""
        return {"name": type(self).__name__, **vars(self)}


class BlockSampler(Sampler):
    """Its points come in blocks, and what their weights lack of 1 goes to the point 0."""

    @abc.abstractmethod
    def replicate_of(self, index: Indices, dims: int) -> Indices: ...


def sampler_named(name: str) -> type[Sampler]:
    """The class that a result's label stands for."""
    kinds = [*Sampler.__subclasses__(), *BlockSampler.__subclasses__()]
    return next((kind for kind in kinds if kind.__name__ == name), Sampler)


def counter_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Other kinds of key give numbers that depend on what else is in the batch."""
    if jax.random.key_impl(key) == _THREEFRY:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_THREEFRY)
