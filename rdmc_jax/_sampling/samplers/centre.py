"""The one point of an estimate that samples nothing."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._core import Count
from .sampler import Draw, Indices, Sampler


class Centre(Sampler):
    """It has a single replicate, so its chunk has a single lane."""

    @property
    def replicates(self) -> int:
        return 1

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        return Draw(jnp.zeros((dims, len(index))), jnp.ones(len(index)))
