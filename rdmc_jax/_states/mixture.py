"""Starts from a mixture of a Gaussian and narrower copies of it, for importance sampling."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from scipy.special import ndtri

from .._core import Lanes, Normals, Point, Points
from .maps import Directions
from .starts import Starts


class Mixture(Starts):
    """Equal parts, each with its own variances along `directions`, where the density's are 1.

    One more normal picks the part. It comes first, so Sobol points divide exactly among them.
    """

    origin: Point
    directions: Directions
    variances: Float[Array, "parts n"]

    @property
    def centroid(self) -> Point:
        return self.origin

    @property
    def sampled_dims(self) -> int:
        return len(self.origin) + 1

    def displacements(self, normals: Normals) -> Points:
        return self.directions @ self._in_widths(normals)

    def log_weights(self, normals: Normals) -> Lanes:
        """The logarithm of the density over the mixture's."""
        narrowing = (1 - 1 / self.variances) @ self._in_widths(normals) ** 2
        parts = (narrowing - jnp.sum(jnp.log(self.variances), 1, keepdims=True)) / 2
        return np.log(len(parts)) - logsumexp(parts, 0)

    def _in_widths(self, normals: Normals) -> Points:
        count = len(self.variances)
        part = jnp.sum(normals[0] > ndtri(np.arange(1, count) / count)[:, None], 0)
        return jnp.sqrt(self.variances).T[:, part] * normals[1:]
