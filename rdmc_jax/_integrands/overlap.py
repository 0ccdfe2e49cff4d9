"""What a trajectory contributes to a transport coefficient (the paper's `final_tc`)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._core import Lanes, Scalar, State, Tangents, orthonormalise
from .._dynamics import Constants, Flow, as_state
from .._frames import Carriage, arc_sag, arcs, mean_arc
from .._sampling import Chunk, Contribution, Health, Tally
from .._states import Factored
from .._tracing import repeat
from .gaussian_integral import Blocks, dot, integrate_out, orthogonalise, row_sum, whitened_overlaps

_STEPS_BETWEEN_SLIDES = 16
# Sliding starts once a sampled direction has stretched by about this much. Sooner, it errs because
# the slide varies along the sampled directions: 20% against 2.5% in a Henon-Heiles island at 1.
# Later, the straight tangent strays from the curved manifold.
_RIDGE = 3.0


def transformed(matrix: Array, y: Any) -> Array:
    """matrix @ (p, q). Written out when small, so that it fuses with its neighbours."""
    dof = y[0].shape[-2]
    if dof > 4:
        return matrix[:, :dof] @ y[0] + matrix[:, dof:] @ y[1]
    rows = [lax.slice_in_dim(half, i, i + 1, axis=-2) for half in y for i in range(dof)]
    terms = [column[:, None] * row for column, row in zip(matrix.T, rows, strict=True)]
    return sum(terms[1:], terms[0])


def _as_blocks(matrix: Array, y: Any) -> Blocks:
    """matrix @ (p, q) as one column. Rows stay apart, so that XLA computes each only once."""
    if not isinstance(y[0], tuple):
        return (transformed(matrix, y)[None],)
    rows = [*y[0], *y[1]]
    products = ([matrix[i, j] * row for j, row in enumerate(rows)] for i in range(len(rows)))
    return tuple(sum(terms[1:], terms[0])[None, None] for terms in products)


def offset_from(beta: Factored, y: Any) -> Any:
    if isinstance(y[0], tuple):
        return jax.tree.map(jnp.subtract, y, (tuple(beta.p), tuple(beta.q)))
    return y[0] - beta.p[:, None], y[1] - beta.q[:, None]


def _tally(chunk: Chunk, values: Lanes, alive: Array) -> Tally:
    # A trajectory that has escaped is not at beta. It counts, as 0.
    return chunk.tally(jnp.where(alive, values, 0))


class Density(Contribution):
    """Beta's density at the trajectory's end."""

    beta: Factored

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        whitening, volume = self.beta.whitening, self.beta.log_volume

        def observe(y: State, alive: Array, _: None) -> Tally:
            offset = _as_blocks(whitening, offset_from(self.beta, y))
            return _tally(chunk, jnp.exp(-dot(offset, offset)[0] / 2 - volume), alive)

        return chunk.follow(observe, any_form=True)


class Overlap(Contribution):
    """The overlap with G from a `Carriage`. `rest` is folded into beta once for all."""

    beta: Factored
    whitening: Float[Array, "times n n"]
    log_volume: Float[Array, " times"]
    constants: Constants
    carriage: Carriage

    @classmethod
    def of(cls, beta: Factored, constants: Constants, carriage: Carriage) -> "Overlap":
        def widen(rest: Array) -> tuple[Array, Scalar]:
            rows = jnp.concatenate([jnp.eye(len(rest)), (beta.whitening @ rest).T])
            root = orthonormalise(rows)[1].T
            whitening = solve_triangular(root, beta.whitening, lower=True)
            return whitening, beta.log_volume + jnp.sum(jnp.log(jnp.diagonal(root)))

        whitening, log_volume = jax.vmap(widen)(carriage.rest)
        return cls(beta, whitening, log_volume, constants, carriage)

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        def observe(y: State, alive: Array, entry: Any) -> Tally:
            whitening, log_volume, carriage = entry
            mean, fields = self._geometry(carriage, y, chunk.normals)
            # True matrix products, which XLA cannot fuse: one fusion of all this is not vectorised.
            offset, *images = (
                whitening @ jnp.vstack(jax.tree.leaves(vector))
                for vector in (offset_from(self.beta, mean), *fields)
            )
            values = whitened_overlaps(offset, jnp.stack(images), log_volume)
            return _tally(chunk, values, alive)

        return chunk.follow(
            observe, (self.whitening, self.log_volume, self.carriage), any_form=True
        )

    def _geometry(self, carriage: Carriage, y: State, normals: Array) -> tuple[State, list[State]]:
        """The mean of the integrated variables' images, and their directions."""
        to_mean = mean_arc(self.constants, carriage, normals)
        shift = to_mean(y) if to_mean else arc_sag(self.constants, carriage, y)
        fields = [field(y) for field in arcs(self.constants, carriage)]
        return jax.tree.map(jnp.add, y, shift), fields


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

    def slid(self, beta: Factored) -> "Bundle":
        """Remove the sampled columns from the rest, by ridge regression in beta's metric."""
        sampled = self.slides.shape[1]
        if not sampled:
            return self
        blocks = (_RIDGE * self.slides, transformed(beta.whitening, self.tangents))
        leading, others, _ = orthogonalise(
            tuple(block[:sampled] for block in blocks), tuple(block[sampled:] for block in blocks)
        )
        slides, whitened = (jnp.concatenate(both) for both in zip(leading, others, strict=True))
        return Bundle(as_state(transformed(beta.factor, as_state(whitened))), slides / _RIDGE)

    def residuals(
        self, beta: Factored, normals: Array, y: State, *directions: State
    ) -> tuple[list[Blocks], Callable[[Blocks], Lanes]]:
        """The residuals of y - beta and of `directions`, and the overlap that a residual gives.

        The sampled normals are further rows of the same least squares, which reweights the slide.
        """
        sampled = len(normals)
        images = transformed(beta.whitening, [half[sampled:] for half in self.tangents])
        offsets = [transformed(beta.whitening, d) for d in (offset_from(beta, y), *directions)]
        moved = jnp.stack([normals, *(jnp.zeros_like(normals) for _ in directions)])
        blocks, scale = integrate_out((self.slides[sampled:], images), (moved, jnp.stack(offsets)))

        def overlap(residual: Blocks) -> Lanes:
            exponent = (row_sum(normals**2) - dot(residual, residual)) / 2 - beta.log_volume
            return scale * jnp.exp(exponent)

        return list(zip(*blocks, strict=True)), overlap


class CarriedOverlap(Contribution):
    """The overlap with G carried along each trajectory."""

    beta: Factored
    start: Float[Array, "n sampled"]
    spread: Float[Array, "n integrated"]

    @property
    def tangents(self) -> int:
        return self.start.shape[1] + self.spread.shape[1]

    def __call__(self, chunk: Chunk) -> tuple[Tally, Health]:
        def observe(state: tuple[State, Bundle], alive: Array, _: None) -> Tally:
            y, bundle = state
            (residual,), overlap = bundle.residuals(self.beta, chunk.normals, y)
            return _tally(chunk, overlap(residual), alive)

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
