"""Keeps each trajectory's tangents small, by sliding along the sampled directions.

A trajectory starts at centroid + U u + W w, with u sampled and w integrated. Any column of W soon
gains an expanding part, which a straight tangent follows far off the curved manifold. But that part
only leads onto a neighbour among the sampled trajectories, so it is taken out by the substitution

    u -> u - K w,    K = (m^T m + ridge^2)^-1 m^T M W,    m = M U,

with all images whitened by beta. Its Jacobian is 1, so the whole integral is unchanged. The image
of w becomes M W - m K, which stays small, and the density of u is reweighted by
exp((|u|^2 - |u - K w|^2) / 2). That factor is Gaussian in w, so it joins the one Gaussian integral
as further rows of its least squares.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._capture import repeat
from .._core import Batch, Coordinates, LaneFlags, Lanes, Normals, Scalar, as_coordinates, row_sum
from .._kernel import (
    Blocks,
    Chunk,
    Flow,
    Integrand,
    Observer,
    Tally,
    dot,
    integrate_out,
    offset_from,
    orthogonalise,
    tally_overlaps,
    transformed,
)
from .._physics import FactoredGaussian

# Sliding starts once a sampled direction has stretched by about this much. Sooner, it errs because
# the slide varies along the sampled directions: 20% against 2.5% in a Henon-Heiles island at 1.
# Later, the straight tangent strays from the curved manifold.
RIDGE = 3.0
STEPS_BETWEEN_SLIDES = 16


class Residuals(NamedTuple):
    """The parts of some vectors that remain once w has been integrated out."""

    offset: Blocks  # The residual of y - beta.
    directions: list[Blocks]
    overlap: Callable[[Blocks], Lanes]  # The overlap that a residual offset gives.


class SlidingTangents(NamedTuple):
    """The images of U's columns and then of W's, on each trajectory.

    Attributes:
        tangents: the displacement now, for one unit of each column.
        slides: the change of u at t = 0 that the same unit involves. It begins as 1 for U and 0
            for W, and for W it becomes -K.
    """

    tangents: Coordinates
    slides: Float[Array, "columns sampled lanes"]

    @classmethod
    def at_start(
        cls, start: Float[Array, "n sampled"], spread: Float[Array, "n integrated"], lanes: int
    ) -> "SlidingTangents":
        columns = jnp.concatenate([start, spread], 1).T
        slides = jnp.eye(len(columns), start.shape[1])
        columns, slides = (jnp.repeat(a[:, :, None], lanes, 2) for a in (columns, slides))
        return cls(as_coordinates(columns), slides)

    def slid(self, beta: FactoredGaussian) -> "SlidingTangents":
        """Apply K, by Gram-Schmidt on the tall columns [ridge * slides; whitened tangents].

        That is the ridge regression of W's columns on U's. U's come out orthonormal, so they
        cannot overflow, and sliding many times gives what sliding once would.
        """
        sampled = self.slides.shape[1]
        if not sampled:
            return self
        blocks = (RIDGE * self.slides, transformed(beta.whitening, self.tangents))
        solved = orthogonalise(
            tuple(block[:sampled] for block in blocks), tuple(block[sampled:] for block in blocks)
        )
        slides, whitened = map(jnp.concatenate, zip(solved.leading, solved.others, strict=True))
        return SlidingTangents(
            as_coordinates(transformed(beta.factor, as_coordinates(whitened))), slides / RIDGE
        )

    def residuals(
        self, beta: FactoredGaussian, normals: Normals, y: Coordinates, *directions: Coordinates
    ) -> Residuals:
        """Integrate w out, for trajectories that began at u = `normals` and are now at y."""
        sampled = len(normals)
        images = transformed(
            beta.whitening, Coordinates(*(half[sampled:] for half in self.tangents))
        )
        offsets = [transformed(beta.whitening, d) for d in (offset_from(beta, y), *directions)]
        moved = jnp.stack([normals, *(jnp.zeros_like(normals) for _ in directions)])
        integral = integrate_out((self.slides[sampled:], images), (moved, jnp.stack(offsets)))

        def overlap(residual: Blocks) -> Lanes:
            exponent = (row_sum(normals**2) - dot(residual, residual)) / 2 - beta.log_volume
            return integral.scale * jnp.exp(exponent)

        offset, *others = zip(*integral.residuals, strict=True)
        return Residuals(offset, others, overlap)


class CarriedOverlap(Integrand):
    """The overlap at each output time, linearised about the trajectory itself."""

    beta: FactoredGaussian
    start: Float[Array, "n sampled"]
    spread: Float[Array, "n integrated"]

    @property
    def tangents(self) -> int:
        return self.start.shape[1] + self.spread.shape[1]

    def observer(self, chunk: Chunk) -> Observer:
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            sliding = SlidingTangents(cast(Coordinates, batch.tangents), batch.extras)
            left = sliding.residuals(self.beta, chunk.normals, batch.y)
            return tally_overlaps(chunk, left.overlap(left.offset), alive)

        return observe

    def begin(self, chunk: Chunk) -> Batch:
        """Give the batch its tangents, with the slides as its extras."""
        tangents, slides = SlidingTangents.at_start(self.start, self.spread, chunk.lanes)
        return chunk.departure._replace(tangents=tangents, extras=slides)

    def advance(self, flow: Flow, batch: Batch, duration: Scalar) -> Batch:
        # Sliding often keeps the expanding part from swamping the rest, however long the run.
        blocks = -(-flow.steps_for(duration) // STEPS_BETWEEN_SLIDES)

        def block(batch: Batch) -> Batch:
            moved = flow.advance(batch._replace(extras=None), duration / blocks)
            sliding = SlidingTangents(cast(Coordinates, moved.tangents), batch.extras).slid(
                self.beta
            )
            return moved._replace(tangents=sliding.tangents, extras=sliding.slides)

        return repeat(block, blocks, batch)
