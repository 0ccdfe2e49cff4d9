"""One step of a spin 1/2 in a bath of its own, which keeps its means and its own products.

The bath takes a Bloch vector b to E b + c. A trajectory's vector a = 2s follows that map, and gets
a noise that keeps the mean of a a^T at 1, as the Pauli matrices' products are. The covariance that
does so is

    D(b) = 1 - E E^T - (E b) c^T - c (E b)^T - c c^T.

It is positive only inside the Bloch sphere, and a lies outside. So each trajectory also carries b,
which feels the same fields as a and none of this noise. The noise then follows what is left of the
excitation on all trajectories alike, and no rare few come to hold the mean.

Coupled spins feel more than the covariance, so the noise is shaped to keep a near the discrete
method's points. Across the bath's axis it turns a, and draws a spin at rest to the ring
x^2 + y^2 = 2. Along the axis it is weaker where a is near the pole.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._core import Components, cos_sin, log, product, safe_root

# These three keep derivatives bounded: at the axis, at the pole, and for a step of many lifetimes.
_SOFT_CORE, _SOFT_POLE, _LEAST_KEPT = 0.05, 0.2, 1e-6
# A frame is found by a reflection, which fails only for an axis that points against this.
_NO_AXIS = np.array([0.48, 0.6, 0.64])
_ORDER, _SQUARINGS = 6, 16
_Matrices = Float[Array, "3 3 N lanes"]


class BlochMap(NamedTuple):
    """The map b -> b + change b + shift of each spin. A diagonal `change` is given as a vector."""

    change: _Matrices | Float[Array, "3 N lanes"]
    shift: Float[Array, "3 N lanes"]

    @classmethod
    def about_z(cls, decay: Array, pump: Array, dephasing: Array) -> "BlochMap":
        """Each argument is a rate times the duration."""
        both = decay + pump
        across, along = jnp.expm1(-both / 2 - dephasing), jnp.expm1(-both)
        is_slow = jnp.abs(both) < 1e-8
        share = jnp.where(is_slow, 1 - both / 2, -along / jnp.where(is_slow, 1, both))
        zero = jnp.zeros_like(both)
        return cls(
            jnp.stack([across, across, along]), jnp.stack([zero, zero, (pump - decay) * share])
        )

    @classmethod
    def generated(cls, generator: Float[Array, "3 4 N lanes"]) -> "BlochMap":
        """Solve Bloch's equations for a unit time. The last column is their constant term."""
        small = whole = generator / 2**_SQUARINGS
        for power in range(_ORDER, 1, -1):
            whole = small + product(small[:, :3], whole) / power
        whole = lax.fori_loop(0, _SQUARINGS, lambda _, x: 2 * x + product(x[:, :3], x), whole)
        return cls(whole[:, :3], whole[:, 3])

    def as_matrix(self) -> Float[Array, "3 4 N lanes"]:
        """The change, with the shift as its last column."""
        is_diagonal = self.change.ndim == 3
        change = np.eye(3)[..., None, None] * self.change if is_diagonal else self.change
        return jnp.concatenate([change, self.shift[:, None]], 1)

    def applied(self, vector: Components) -> Components:
        both = zip(vector, _times(self.change, vector), self.shift, strict=True)
        x, y, z = (own + change + shift.astype(own.dtype) for own, change, shift in both)
        return x, y, z


def _times(matrix: Array | None, vector: Components) -> Components:
    if matrix is None:
        return vector
    (x, y, z), rows = vector, matrix.astype(vector[0].dtype)
    if matrix.ndim == 3:
        return rows[0] * x, rows[1] * y, rows[2] * z
    x, y, z = (row[0] * x + row[1] * y + row[2] * z for row in rows)
    return x, y, z


def _inverse(x: Array) -> Array:
    """1 / x, or 0 where a bath does nothing."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


class _Spread(NamedTuple):
    """What the lanes share of the noise, in a frame whose z lies along the shift."""

    # The Cholesky factor of the covariance across z.
    xx: Array
    yx: Array
    yy: Array
    # The last row of 1 - E E^T.
    zx: Array
    zy: Array
    zz: Array
    shift: Array
    relaxed: Array  # This share of z is forgotten.

    @classmethod
    def of(cls, step: BlochMap, kind: DTypeLike) -> tuple["_Spread", _Matrices | None]:
        """Return the frame too, unless it is that of the spins themselves."""
        change, shift, frame = *step, None
        if change.ndim == 3:
            lost, zero = -change * (2 + change), jnp.zeros_like(shift[2])
            across = safe_root(lost[0])
            numbers = [across, zero, across, zero, zero, lost[2], shift[2], -change[2]]
        else:
            frame = _frame_along(shift)
            change = product(product(frame, change), frame.swapaxes(0, 1))
            lost = -change - change.swapaxes(0, 1) - product(change, change.swapaxes(0, 1))
            xx = safe_root(lost[0, 0])
            yx = lost[1, 0] * _inverse(xx)
            along = jnp.sum(frame[2] * shift, 0)
            numbers = [xx, yx, safe_root(lost[1, 1] - yx**2), *lost[2], along, -change[2, 2]]
        return cls(*(each.astype(kind) for each in numbers)), frame


def _frame_along(shift: Float[Array, "3 N lanes"]) -> _Matrices:
    """Three orthonormal rows, of which the last lies along the shift, or along z if that is 0."""
    length = safe_root(jnp.sum(shift**2, 0))
    axis = jnp.where(length > 0, shift * _inverse(length), np.eye(3)[2, :, None, None])
    mirror = axis + _NO_AXIS[:, None, None]
    rows = jnp.asarray(np.linalg.svd(_NO_AXIS[None])[2][::-1, :, None, None])
    return rows - 2 * jnp.sum(rows * mirror, 1, keepdims=True) * mirror / jnp.sum(mirror**2, 0)


def stepped(
    step: BlochMap, a: Components, b: Components, normals: Float[Array, "2 N lanes"]
) -> tuple[Components, Components]:
    """Return a trajectory's vector and its Bloch vector after the step."""
    spread, frame = _Spread.of(step, a[0].dtype)
    a, b, spread = lax.optimization_barrier((a, b, spread))
    later = step.applied(b)
    noise = _noise(spread, _times(frame, a), _times(frame, b), _times(frame, later), normals)
    noise = _times(None if frame is None else frame.swapaxes(0, 1), noise)
    x, y, z = map(jnp.add, step.applied(a), noise)
    return lax.optimization_barrier(((x, y, z), later))  # XLA would fuse too much to vectorise.


def _noise(
    spread: _Spread, a: Components, b: Components, later: Components, normals: Array
) -> Components:
    """Give three uncorrelated noises of unit variance the covariance D(b)."""
    lost = (spread.xx**2 + spread.yx**2 + spread.yy**2) / 2
    # A spin is drawn to the ring only as it comes to rest. Under a drive that would bias x^2 + y^2,
    # and give the trajectories that cross the axis large derivatives.
    pole = jnp.clip(spread.shift * _inverse(spread.relaxed), -1, 1)
    at_rest = jnp.maximum(1 - later[0] ** 2 - later[1] ** 2 - (later[2] - pole) ** 2, 0) ** 4
    pull = jnp.clip(spread.relaxed * _inverse(lost), 0, 1) * pole**2 * at_rest
    first, second = _across(a, lost, pull, normals[0])
    third = _along(a[2], b[2], pole, normals[1])
    # The last row of D's Cholesky factor is (u, v, rest).
    u = (spread.zx - spread.shift * later[0]) * _inverse(spread.xx)
    v = (spread.zy - spread.shift * later[1] - spread.yx * u) * _inverse(spread.yy)
    shared = u * u + v * v
    rest = spread.zz + spread.shift * (spread.shift - 2 * later[2]) - shared
    rest = safe_root(rest - 16 * jnp.finfo(rest.dtype).eps * spread.zz)
    # Turn the three, so that the noise along z is mostly the third.
    height = rest + _SOFT_POLE * safe_root(lost) + (lost == 0)
    length = jnp.sqrt(shared + height**2)
    overlap = u * first + v * second
    turn = (third * (length + height) - overlap) / (length * (length + height))
    first, second, third = first + u * turn, second + v * turn, turn * (length + height) - third
    return (
        spread.xx * first,
        spread.yx * first + spread.yy * second,
        u * first + v * second + rest * third,
    )


def _across(a: Components, lost: Array, pull: Array, normal: Array) -> tuple[Array, Array]:
    """Two unit noises, from a random turn about z that comes with a `pull` toward the ring."""
    (x, y, _), kept = a, jnp.maximum(1 - lost, _LEAST_KEPT)
    to_ring = 2 * (1 + _SOFT_CORE) / (x * x + y * y + 2 * _SOFT_CORE)
    growth = 1 + lost / kept * (1 + pull * (to_ring - 1))
    cos, sin = cos_sin(safe_root(log(growth)) * normal)
    # The mean of the cosine is 1 / size.
    size, unit = jnp.sqrt(growth), safe_root(kept * _inverse(lost))
    outward, around = unit * (size * cos - 1), unit * size * sin
    return outward * x - around * y, around * x + outward * y


def _along(z: Array, mean: Array, pole: Array, normal: Array) -> Array:
    """A unit noise that is weaker toward the pole. The variance of z is 1 less its squared mean."""
    scale = 2 - pole * mean
    variance = 1 - jnp.minimum(mean**2, 1)
    square = scale**2 + pole**2 * variance
    # XLA would turn a quotient by the root into its own inverse root, which is slow.
    return normal * (scale - pole * (z - mean)) * jnp.sqrt(square) / square


def dephased(a: Components, amount: Array, normal: Array) -> Components:
    """Dephasing alone is a random turn about z, which is exact for coupled spins too."""
    (x, y, z), spread = a, safe_root(2 * amount)
    # This factor is 1. It gives a rate of 0 the derivative of Bloch's equations.
    cos, sin = (part * (1 + spread**2 / 2 - amount) for part in cos_sin(spread * normal))
    return cos * x - sin * y, sin * x + cos * y, z
