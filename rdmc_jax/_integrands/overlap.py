"""What a trajectory adds to a transport coefficient, and the pieces that all overlaps share."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import Form, Halves, LaneFlags, Lanes, Rows, as_points
from .._sampling import Chunk, Integrand, Observer, Tally
from .._states import Factor, FactoredGaussian, ModeWise, written_out
from .angles import nearest_image
from .gaussian_integral import Blocks, dot


def transformed(matrix: Factor, y: Halves) -> Float[Array, "*k n lanes"]:
    """matrix @ (p, q). Written out when small, so that it fuses with its neighbours."""
    dof = y.p.shape[-2]
    if isinstance(matrix, ModeWise):
        return matrix @ as_points(y)
    if dof > 4:
        return matrix[:, :dof] @ y.p + matrix[:, dof:] @ y.q
    rows = [lax.slice_in_dim(half, i, i + 1, axis=-2) for half in y for i in range(dof)]
    terms = [column[:, None] * row for column, row in zip(matrix.T, rows, strict=True)]
    return sum(terms[1:], terms[0])


def _as_blocks(matrix: Factor, y: Halves | Rows) -> Blocks:
    """matrix @ (p, q) as one column. Rows stay apart, so that XLA computes each only once."""
    if not isinstance(y, Rows):
        return (transformed(matrix, y)[None],)
    rows, matrix = [*y.p, *y.q], written_out(matrix)
    products = ([matrix[i, j] * row for j, row in enumerate(rows)] for i in range(len(rows)))
    return tuple(sum(terms[1:], terms[0])[None, None] for terms in products)


def offset_from(beta: FactoredGaussian, y: Form) -> Form:
    rows = isinstance(y, Rows)
    centre = (
        Rows(tuple(beta.p), tuple(beta.q)) if rows else Halves(beta.p[:, None], beta.q[:, None])
    )
    return nearest_image(jax.tree.map(jnp.subtract, y, centre), beta.periods)


def log_overlap(beta: FactoredGaussian, y: Halves | Rows) -> Lanes:
    """The logarithm of (2 pi hbar)^D times beta's density."""
    offset = _as_blocks(beta.whitening, offset_from(beta, y))
    return -dot(offset, offset)[0] / 2 - beta.log_volume


def tally_overlaps(chunk: Chunk, values: Lanes, alive: LaneFlags) -> Tally:
    # A trajectory that has escaped is not at beta. It counts, as 0.
    return chunk.tally(jnp.where(alive, values, 0))


class FinalDensity(Integrand):
    """Beta's density at the trajectory's end."""

    beta: FactoredGaussian

    def observer(self, chunk: Chunk) -> Observer:
        def observe(y: Halves | Rows, alive: LaneFlags, _: None) -> Tally:
            return tally_overlaps(chunk, jnp.exp(log_overlap(self.beta, y)), alive)

        return observe
