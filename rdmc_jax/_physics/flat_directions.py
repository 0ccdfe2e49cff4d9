"""Finds a molecule's minimum, and tells its flat directions from its soft vibrations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from .._capture import TracedFunction
from .._core import Count, Matrix, Point, Scalar, joined

# A direction is flat if its squared frequency is under 10 to minus this power of the highest.
_FLAT_DIGITS = 9
FLAT = 10.0**-_FLAT_DIGITS
# Failing any such, it is flat if it is under this share of the highest and of the next.
SOFT = 1e-4


def polished(H: TracedFunction, x: Point, scales: Point, count: int | None) -> tuple[Point, Scalar]:
    """Find the minimum to rounding by Newton's method, in ever softer directions.

    A force that is left gives a free rotation a curvature, which would pass for a soft vibration.
    The curvature below which a direction is flat is returned too, or NaN if that is not clear.
    """

    def curvatures(H: TracedFunction, x: Point) -> Matrix:
        return lax.stop_gradient(jax.hessian(joined(H))(x) * scales * scales[:, None])

    def newton(H: TracedFunction, x: Point, softest: ArrayLike) -> tuple[Point, Point]:
        values, V = jnp.linalg.eigh(curvatures(H, x))
        sizes = jnp.sort(jnp.abs(values))
        softest = jnp.maximum(softest, sizes[count - 1] if count else 0)
        stiff = jnp.where(jnp.abs(values) > softest, values, jnp.inf)
        return x - scales * (V / stiff @ (V.T @ (scales * jax.grad(joined(H))(x)))), sizes

    def trip(x: Point, floor: Scalar) -> tuple[Point, tuple[Point, Point]]:
        moved, sizes = newton(still, x, floor)
        return moved, (x, sizes)

    still, start, scales = lax.stop_gradient((H, x, scales))
    floors = np.repeat(10.0 ** -np.arange(1, _FLAT_DIGITS + 1), 3)
    points, sizes = lax.scan(trip, start, jnp.append(floors, FLAT))[1]
    if count:
        found, flat = points[-1], _between(sizes[-1], count)
    else:
        # A direction that is only nearly flat may lead far away, so it is judged before that.
        early, exact = int(np.sum(floors >= SOFT)), jnp.sum(sizes[-1] < FLAT)
        nearly = _clearly_soft(sizes[early])
        # A surface may keep its translations exactly, and its rotations only nearly.
        is_exact = (exact > 0) & ~((exact == 3) & ((nearly == 5) | (nearly == 6)))
        found = jnp.where(is_exact, points[-1], points[early])
        flat = jnp.where((exact == 0) & (nearly > 0), _between(sizes[early], nearly), jnp.nan)
        flat = jnp.where(is_exact, FLAT, flat)
    # One more step from the minimum has the minimum's own derivative.
    return newton(H, found + (x - start), jnp.nan_to_num(flat, nan=SOFT))[0], flat


def _clearly_soft(sizes: Point) -> Count:
    """How many of the sorted curvatures are soft, and lie far below all the others."""
    gaps = jnp.where(sizes[:-1] < SOFT, sizes[1:] / jnp.maximum(sizes[:-1], FLAT), 0)
    return jnp.where(gaps.max() > 1 / SOFT, jnp.argmax(gaps) + 1, 0)


def _between(sizes: Point, count: Count | int) -> Scalar:
    """A curvature that parts so many of the softest from the rest, or NaN if none does."""
    last, first = jnp.maximum(sizes[count - 1], FLAT), sizes[count]
    return jnp.where(first > 1.01 * last, jnp.sqrt(last * first), jnp.nan)
