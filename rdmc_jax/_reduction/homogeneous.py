"""The paper's conjugate pairs for homogeneous constants (Sec. IV and Appendix A)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import TracedFunction, as_numpy, compiled, on_host
from .._core import Flag, Point, gradients, joined, omega

InverseDegrees = Float[Array, "n constants"]


class Homogeneity(NamedTuple):
    inverse_degrees: InverseDegrees
    holds: Flag


class ConjugatePairs(NamedTuple):
    """The directions d/dI_j and d/dtheta_j, as columns."""

    raising: Float[Array, "n constants"]
    flows: Float[Array, "n constants"]


def fit_degrees(
    constants: Sequence[TracedFunction], names: Sequence[str], x: Point, scale: Point
) -> Homogeneity:
    """Fit each constant's inverse degrees, which are the w with sum_i w_i x_i dI/dx_i = I + const.

    They are fitted on points of size `scale` around x. Raises if there are none; under jit,
    `holds` says whether there were.
    """
    fits = [_fit(constant, x, scale) for constant in constants]
    tolerance = jnp.finfo(x.dtype).eps ** 0.5
    for name, (_, misfit) in zip(names, fits, strict=True):
        checks.ensure(
            on_host(misfit) < tolerance,
            lambda name=name, misfit=misfit: (  # type: ignore[misc]
                f"{name} must be a sum of homogeneous parts in separate variables for the paper's "
                f"coordinates, but the best degrees miss Euler's theorem by "
                f"{as_numpy(misfit):.2g} of its range. The default frame of Reduced needs "
                "no homogeneity."
            ),
        )
    inverse_degrees, misfits = zip(*fits, strict=True)
    return Homogeneity(jnp.stack(inverse_degrees, 1), jnp.max(jnp.stack(misfits)) < tolerance)


@compiled()
def _fit(constant: TracedFunction, x: Point, scale: Point) -> tuple[Point, Array]:
    constant, x, scale = lax.stop_gradient((constant, x, scale))
    points = x + scale * np.random.default_rng(2).uniform(-0.9, 0.9, (8 * len(x) + 16, len(x)))
    values, slopes = jax.vmap(jax.value_and_grad(joined(constant)))(points)
    values, terms = (a - jnp.mean(a, 0) for a in (values, points * slopes))
    sizes = jnp.linalg.norm(terms, axis=0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    inverse_degrees = jnp.linalg.lstsq(terms / sizes, values, rcond=1e-10)[0] / sizes
    return inverse_degrees, jnp.linalg.norm(terms @ inverse_degrees - values) / jnp.linalg.norm(
        values
    )


def conjugate_pairs(
    constants: Sequence[TracedFunction], inverse_degrees: InverseDegrees, x: Point
) -> ConjugatePairs:
    """The constants' pairs at x.

    The first pair is the paper's. Each later one is made to commute with those before it. For
    (H, E1) that gives the paper's dP = dE1 - (E1 / E) dE.
    """
    form = omega(len(x) // 2)
    raising: list[Array] = []
    flows: list[Array] = []
    for scaling, slope in zip(
        (inverse_degrees * x[:, None]).T, gradients(constants, x).T, strict=True
    ):
        scaling, flow = (complement_part(v, raising, flows) for v in (scaling, form @ slope))
        raising.append(scaling / (flow @ form @ scaling))
        flows.append(flow)
    return ConjugatePairs(jnp.stack(raising, 1), jnp.stack(flows, 1))


def complement_part(vectors: Array, raising: Sequence[Array], flows: Sequence[Array]) -> Array:
    """The part of a vector, or of columns, that has dI = dtheta = 0 for every pair."""
    form = omega(len(vectors) // 2)
    for up, along in zip(raising, flows, strict=True):
        d_constant, d_angle = along @ form @ vectors, -up @ form @ vectors
        vectors = vectors - jnp.tensordot(up, d_constant, 0) - jnp.tensordot(along, d_angle, 0)
    return vectors
