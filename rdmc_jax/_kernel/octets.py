"""Octets: eight trajectories that share a start and a noise, and whose outcomes give a derivative.

The eight lie in consecutive lanes, and have the signs a, b, c = +-1. If they are nudged by
a u + b v + c w, the mean of a b c times an outcome is its third derivative along u, v and w.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._capture import threefry
from .._core import Count, LaneFlags, Scalar
from .sampler import Draw, Indices, Sampler, words_of
from .sums import Tally, ratio, real_rows

OCTET = 8
_SIGNS = 1.0 - 2 * (np.arange(OCTET) >> np.arange(3)[:, None] & 1)


def octet_signs(lanes: int) -> Float[np.ndarray, "3 lanes"]:
    """Each lane's a, b and c."""
    return np.tile(_SIGNS, lanes // OCTET)


def octet_numbers(index: Indices) -> Int[Array, " octets"]:
    return index[::OCTET] >> 3


def by_octet(lanes: Array) -> Array:
    return lanes.reshape(*lanes.shape[:-1], -1, OCTET)


def to_lanes(octets: Array) -> Array:
    return jnp.repeat(octets, OCTET, -1)


def octet_means(lanes: Array) -> Array:
    """Give each lane the mean over its octet."""
    return to_lanes(by_octet(lanes).mean(-1))


class Octets(Sampler):
    """Independent starts, each of which fills eight lanes."""

    @property
    def replicates(self) -> int:
        return OCTET  # So no chunk cuts an octet in two.

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        words = threefry(words_of(key), octet_numbers(index), np.arange(dims)[:, None])
        radius, turn = ((word + 0.5) / 2.0**32 for word in words)
        # Box and Muller's transform compiles faster than the quantile does.
        normals = jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * turn)
        return Draw(to_lanes(normals), jnp.ones(len(index)))


class ThirdDifferences(NamedTuple):
    """Tallies each octet as one sample: first its third difference, and then its plain value."""

    numbers: Int[Array, " octets"]
    wanted: Bool[Array, " octets"]
    nudge: Scalar

    def tally(self, values: PyTree[Array], alive: LaneFlags) -> Tally:
        eights = by_octet(jnp.where(alive, jnp.concatenate(list(real_rows(values))), jnp.nan))
        third = ((eights - eights[..., :1]) * _SIGNS.prod(0)).mean(-1) / self.nudge**3
        rows = jnp.where(self.wanted, jnp.concatenate([third, eights[..., 0]]), 0)
        groups = (self.numbers[:, None] & 7) == np.arange(OCTET)
        shares = 1.0 * (groups & self.wanted[:, None])
        total = jnp.matmul(rows, shares, precision="highest")
        mean = ratio(total.sum(1), shares.sum())
        scatter = jnp.sum(self.wanted * (rows - mean[:, None]) ** 2, 1)
        return Tally(total.T, shares.sum(0), scatter)
