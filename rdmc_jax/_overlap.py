"""What a trajectory contributes to a transport coefficient (the paper's `final_tc`)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ._carriage import Carriage, arc, arc_sag
from ._constants import Constants
from ._ensemble import Chunk, Contribution, Health
from ._flow import Flow, as_points, as_state, over_lanes
from ._gaussian_integral import integrate_out, orthogonalise, row_sum
from ._loop import repeat
from ._packets import Gaussian
from ._sums import Tally
from ._symplectic import orthonormalise
from ._types import Lanes, Point, Points, Scalar, State, Tangents

_STEPS_BETWEEN_SLIDES = 16
# Sliding starts once a sampled direction has stretched by about this much. Sooner, it errs because
# the slide varies along the sampled directions: 20% against 2.5% in a Henon-Heiles island at 1.
# Later, the straight tangent strays from the curved manifold.
_RIDGE = 3.0


def small_product(matrix: Array, columns: Array) -> Array:
    """matrix @ columns. Written out when small, so that it fuses with its neighbours."""
    if not 0 < matrix.shape[1] <= 8:
        return matrix @ columns
    terms = [matrix[:, j, None] * columns[..., j, None, :] for j in range(matrix.shape[1])]
    return sum(terms[1:], terms[0])


def _tally(chunk: Chunk, values: Lanes, alive: Array) -> Tally:
    # A trajectory that has escaped is not at beta. It counts, as 0.
    return chunk.tally(jnp.where(alive, values, 0))


class Density(Contribution):
    """Beta's density at the trajectory's end."""

    beta: Gaussian

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        centre, whitening, volume = self.beta.centroid, self.beta.whitening, self.beta.log_volume

        def observe(y: State, alive: Array, _: None) -> Tally:
            offset = small_product(whitening, as_points(y) - centre[:, None])
            return _tally(chunk, jnp.exp(-row_sum(offset**2) / 2 - volume), alive)

        return chunk.follow(observe)


class Overlap(Contribution):
    """The overlap with G from a `Carriage`. `rest` is folded into beta once for all."""

    centre: Point
    whitening: Float[Array, "times n n"]
    log_volume: Float[Array, " times"]
    constants: Constants
    carriage: Carriage

    @classmethod
    def of(cls, beta: Gaussian, constants: Constants, carriage: Carriage) -> "Overlap":
        def widen(rest: Array) -> tuple[Array, Scalar]:
            rows = jnp.concatenate([jnp.eye(len(rest)), (beta.whitening @ rest).T])
            root = orthonormalise(rows)[1].T
            whitening = solve_triangular(root, beta.whitening, lower=True)
            return whitening, beta.log_volume + jnp.sum(jnp.log(jnp.diagonal(root)))

        whitening, log_volume = jax.vmap(widen)(carriage.rest)
        return cls(beta.centroid, whitening, log_volume, constants, carriage)

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        def observe(y: State, alive: Array, entry: Any) -> Tally:
            whitening, log_volume, carriage = entry
            gap, images = over_lanes(lambda *lane: self._geometry(carriage, *lane))(
                as_points(y), chunk.normals
            )
            (residual,), log_width = integrate_out(
                small_product(whitening, images), small_product(whitening, gap)[None]
            )
            exponent = -row_sum(residual**2) / 2 - log_width - log_volume
            return _tally(chunk, jnp.exp(exponent), alive)

        return chunk.follow(observe, (self.whitening, self.log_volume, self.carriage))

    def _geometry(self, carriage: Carriage, x: Point, normals: Array) -> tuple[Point, Array]:
        pairs = zip(carriage.along.T, carriage.beside.T, strict=True)
        images = jnp.stack([arc(self.constants, along, beside)(x) for along, beside in pairs])
        if carriage.mean_along is None or carriage.mean_beside is None:
            return x + arc_sag(self.constants, carriage, x) - self.centre, images
        mean = arc(self.constants, carriage.mean_along @ normals, carriage.mean_beside @ normals)
        return x + mean(x) - self.centre, images


class Bundle(NamedTuple):
    """Tangents of the sampled directions, then of the integrated ones.

    Any direction that is integrated soon gains an expanding part. That part only moves a trajectory
    onto a neighbour among the sampled ones, so it is taken out by sliding along them, and `slides`
    records how far that shifts the sampled normals.
    """

    tangents: Tangents
    slides: Float[Array, "columns sampled lanes"]

    @classmethod
    def at_start(cls, start: Array, spread: Array, lanes: int) -> "Bundle":
        columns = jnp.concatenate([start, spread], 1).T
        slides = jnp.eye(len(columns), start.shape[1])
        columns, slides = (jnp.repeat(a[:, :, None], lanes, 2) for a in (columns, slides))
        return cls(as_state(columns), slides)

    def slid(self, beta: Gaussian) -> "Bundle":
        """Remove the sampled columns from the rest, by ridge regression in beta's metric."""
        sampled = self.slides.shape[1]
        if not sampled:
            return self
        whitened = small_product(beta.whitening, as_points(self.tangents))
        columns = jnp.concatenate([_RIDGE * self.slides, whitened], 1)
        columns = jnp.concatenate(orthogonalise(columns[:sampled], columns[sampled:])[:2])
        tangents = as_state(small_product(beta.factor, columns[:, sampled:]))
        return Bundle(tangents, columns[:, :sampled] / _RIDGE)

    def residuals(
        self, beta: Gaussian, normals: Array, x: Points, *directions: Points
    ) -> tuple[Array, Lanes]:
        """The residuals of x - beta and of `directions`, and the logarithm of the prefactor.

        The sampled normals are further rows of the same least squares, which reweights the slide.
        """
        sampled = len(normals)
        images = small_product(beta.whitening, as_points(self.tangents)[sampled:])
        offsets = small_product(
            beta.whitening, jnp.stack([x - beta.centroid[:, None], *directions])
        )
        moved = jnp.stack([normals, *(jnp.zeros_like(normals) for _ in directions)])
        residuals, log_width = integrate_out(
            jnp.concatenate([self.slides[sampled:], images], 1),
            jnp.concatenate([moved, offsets], 1),
        )
        return residuals, jnp.sum(normals**2, 0) / 2 - log_width - beta.log_volume


class CarriedOverlap(Contribution):
    """The overlap with G carried along each trajectory."""

    beta: Gaussian
    start: Float[Array, "n sampled"]
    spread: Float[Array, "n integrated"]

    @property
    def tangents(self) -> int:
        return self.start.shape[1] + self.spread.shape[1]

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        def observe(state: tuple[State, Bundle], alive: Array, _: None) -> Tally:
            y, bundle = state
            (residual,), log_scale = bundle.residuals(self.beta, chunk.normals, as_points(y))
            return _tally(chunk, jnp.exp(log_scale - row_sum(residual**2) / 2), alive)

        def advance(state: tuple[State, Bundle], duration: Scalar) -> tuple[State, Bundle]:
            return self._advance(chunk.dynamics.flow, state, duration)

        bundle = Bundle.at_start(self.start, self.spread, len(chunk.weights))
        return chunk.follow(observe, tangents=bundle, advance=advance)

    def _advance(self, flow: Flow, state: Any, duration: Scalar) -> tuple[State, Bundle]:
        # Sliding often keeps the expanding part from swamping the rest, however long the run.
        blocks = -(-flow.steps_for(duration) // _STEPS_BETWEEN_SLIDES)

        def block(state: tuple[State, Bundle]) -> tuple[State, Bundle]:
            y, tangents = flow.advance_tangents(state[0], state[1].tangents, duration / blocks)
            return y, Bundle(tangents, state[1].slides).slid(self.beta)

        return repeat(block, blocks, state)
