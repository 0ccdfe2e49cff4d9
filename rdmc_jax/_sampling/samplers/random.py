"""Pseudo-random points."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core import Count, Table, library_of
from ..sums import Sums
from .sampler import Draw, Indices, Sampler, counter_key


class Random(Sampler):
    """Pseudo-random points. The standard error comes from their sample variance."""

    independent_points: ClassVar[bool] = True
    best_rate: ClassVar[float] = 0.5

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        key = counter_key(key)

        def one(index: Array) -> Array:
            replicate = jax.random.fold_in(key, index % self.replicates)
            point = jax.random.fold_in(replicate, (index // self.replicates).astype(jnp.uint32))
            return jax.random.normal(point, (dims,))

        return Draw(jax.vmap(one, out_axes=1)(index), jnp.ones(len(index)))

    def variance(self, sums: Sums) -> Table:
        n = sums.tally.weight.sum(1, keepdims=True)
        return sums.tally.scatter / library_of(n).where(n > 1.5, n * (n - 1), np.nan)
