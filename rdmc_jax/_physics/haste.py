"""How finely a realisation of spins must cut its steps, for the sake of its strongest coupling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._capture import Rule, TracedFunction, filled, on_host_if_short
from .._core import Point, Scalar, joined
from .disorder import typical_normals

_COMPARED = 15
# Past this, a trajectory is left to adapt its steps, or to fail.
_MOST_OCTAVES = 16
_POWERS = 3


@on_host_if_short
def usual_rate(rule: Rule, template: TracedFunction, x: Point, t: Scalar | None) -> Scalar:
    """The median, over a few realisations, of the strongest coupling or field."""

    def rate(normals: Array) -> Scalar:
        H = filled(template, rule.function(normals, normals)).at(t)
        fields = jax.grad(joined(H))(jnp.zeros_like(x))
        return jnp.maximum(_strongest_coupling(H, x), jnp.abs(fields).max())

    return jnp.median(lax.map(rate, jnp.asarray(typical_normals(rule.dims, _COMPARED))))


def haste_of(H: TracedFunction, x: Point, usual: Scalar) -> Scalar:
    """The power of 2 by which the couplings outrun the usual rate. It reads no field."""
    octaves = jnp.floor(jnp.log2(_strongest_coupling(H, x) / usual))
    return jnp.round(2 ** jnp.clip(jnp.nan_to_num(octaves, posinf=0), 0, _MOST_OCTAVES))


def _strongest_coupling(H: TracedFunction, x: Point) -> Scalar:
    """The largest curvature of H, by a few of its powers, times the size of the spins."""
    moved = jnp.sin(np.arange(1.0, 1 + len(x)) ** 2)
    for _ in range(_POWERS):
        moved = jax.jvp(jax.grad(joined(H)), (x,), (moved / jnp.abs(moved).max(),))[1]
    return jnp.nan_to_num(jnp.abs(moved).max()) * jnp.abs(x).max()
