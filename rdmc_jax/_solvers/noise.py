"""Each trajectory's noise, as a function of the key, its number and how far it has gone.

A step takes two complex normals for each jump: the Wiener increments over its first and its second
half. At half the step, a Brownian bridge cuts each in two, so the path is the same.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Int, UInt32

from .._core import Flag, Scalar, cos_sin, scaled
from .._tracing import Words, hashed

# No sampler hashes a key with this counter.
_STREAM = np.uint32(0xB47B47B4)

NoiseNormals = Complex[Array, "2 rows lanes"]


class Noise(NamedTuple):
    keys: Words  # One for each lane.
    sign: ArrayLike  # It is -1 for a pilot's twin, which cancels what is linear in the noise.

    @classmethod
    def of(
        cls, key: UInt32[Array, " words"], numbers: Int[Array, " lanes"], sign: ArrayLike = 1.0
    ) -> "Noise":
        stream = hashed((key[0], key[1]), _STREAM, _STREAM)
        for first, second in key[2:].reshape(-1, 2):
            stream = hashed(stream, first, second)
        return cls(hashed(stream, numbers >> 16 >> 16, numbers), sign)

    def for_step(
        self,
        steps: Scalar,
        is_halved: Flag,
        rows: int,
        aligned: Callable[[NoiseNormals, Flag], NoiseNormals],
    ) -> NoiseNormals:
        """The normals that follow so many whole steps. `aligned` may turn those of a half step."""
        whole = jnp.floor(steps)
        places = np.arange(2 * rows).reshape(2, rows, 1)

        def bridged(halves: NoiseNormals) -> NoiseNormals:
            is_late = steps > whole
            own = jnp.where(is_late, halves[1], halves[0])
            bridge = self._normals(whole, places[0] + (2 + is_late) * rows)
            return aligned(jnp.stack([own + bridge, own - bridge]) * 0.5**0.5, is_late)

        # The branch also keeps XLA from drawing them again for each use.
        drawn = lax.cond(is_halved, bridged, lambda halves: halves, self._normals(whole, places))
        return scaled(drawn, jnp.asarray(self.sign))

    def _normals(self, step: Scalar, places: Int[Array | np.ndarray, "*rows 1"]) -> Array:
        """Draw by Box and Muller's transform, which is several times faster than JAX's own."""
        first, second = (
            lax.bitcast_convert_type(word, jnp.int32) for word in hashed(self.keys, step, places)
        )
        radius = jnp.sqrt(-2 * _log(((first & 0x7FFFFFFF).astype(float) + 0.5) * 2.0**-31))
        cos, sin = cos_sin(second.astype(float) * (np.pi * 2.0**-31))
        return lax.complex(radius * cos, radius * sin)


def _log(share: Array) -> Array:
    """The logarithm to 1e-12, by the series of atanh. XLA's own does not vectorise in float64."""
    bits = lax.bitcast_convert_type(share.astype(jnp.float32) * np.float32(2**0.5), jnp.int32)
    power = (bits >> 23) - 127
    near_1 = share * lax.bitcast_convert_type((127 - power) << 23, jnp.float32).astype(share.dtype)
    ratio, series = (near_1 - 1) / (near_1 + 1), jnp.zeros(())
    for k in range(13, 0, -2):
        series = series * (ratio * ratio) + 2 / k
    return power.astype(share.dtype) * math.log(2) + ratio * series
