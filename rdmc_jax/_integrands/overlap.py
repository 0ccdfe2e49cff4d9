"""What a trajectory adds to a transport coefficient, and the pieces that all overlaps share."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import Batch, Coordinates, LaneFlags, Lanes, as_points
from .._sampling import Chunk, Integrand, Observer, Tally
from .._states import Factor, FactoredGaussian, Gaussian, Mixture, ModeWise, written_out
from .._tracing import compiled
from .angles import nearest_image
from .gaussian_integral import Blocks, dot

# Stretched this much, a direction no longer tells who will return.
_FORGETS = 10.0


def transformed(matrix: Factor, y: Coordinates) -> Float[Array, "*k n lanes"]:
    """matrix @ (p, q). Written out when small, so that it fuses with its neighbours."""
    dof = y.p.shape[-2]
    if isinstance(matrix, ModeWise):
        return matrix @ as_points(y)
    if dof > 4:
        return matrix[:, :dof] @ y.p + matrix[:, dof:] @ y.q
    rows = [lax.slice_in_dim(half, i, i + 1, axis=-2) for half in y for i in range(dof)]
    terms = [column[:, None] * row for column, row in zip(matrix.T, rows, strict=True)]
    return sum(terms[1:], terms[0])


def _as_blocks(matrix: Factor, y: Coordinates) -> Blocks:
    """matrix @ (p, q) as one column. Rows stay apart, so that XLA computes each only once."""
    if not y.in_rows:
        return (transformed(matrix, y)[None],)
    rows, matrix = [*y.p, *y.q], written_out(matrix)
    products = ([matrix[i, j] * row for j, row in enumerate(rows)] for i in range(len(rows)))
    return tuple(sum(terms[1:], terms[0])[None, None] for terms in products)


def offset_from(beta: FactoredGaussian, y: Coordinates) -> Coordinates:
    centre = Coordinates(
        *(tuple(half) if y.in_rows else half[:, None] for half in (beta.p, beta.q))
    )
    return nearest_image(jax.tree.map(jnp.subtract, y, centre), beta.periods)


def log_overlap(beta: FactoredGaussian, y: Coordinates) -> Lanes:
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
        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            return tally_overlaps(chunk, jnp.exp(log_overlap(self.beta, batch.y)), alive)

        return observe


@compiled()
def mixture_variances(
    alpha: Gaussian, beta: FactoredGaussian, growth: Float[Array, " n"]
) -> Float[Array, "4 n"]:
    """Alpha itself, its product with beta, and that product in two forms that follow the frame.

    Along a direction that linear motion has stretched by s, the product's variance is
    1 / (1 + s^2). One set of points must serve all times, so s is the root of the last time's, and
    is capped. The fourth part is the milder, and is alpha's own where the motion may have folded.
    """
    # A beta that is broader than alpha narrows the product less.
    sharpness = jnp.exp(jnp.minimum(alpha.log_volume - beta.log_volume, 0) / alpha.dof)
    squares = (
        jnp.zeros_like(growth),
        jnp.ones_like(growth),
        jnp.exp(jnp.minimum(growth, jnp.log(4))),
        jnp.where(growth > jnp.log(_FORGETS), 0, jnp.exp(jnp.minimum(growth, jnp.log(2)))),
    )
    return 1 / (1 + sharpness * jnp.stack(squares))


class ReweightedDensity(Integrand):
    """An overlap of many modes, by importance sampling.

    A trajectory adds beta's density at its end, times alpha's over the mixture's at its start.

    Under alpha's own density the second moment grows as (4/3)^D. Under the density's square, which
    has half the covariance, a trajectory adds exp((|z_0|^2 - |z_t|^2) / 2). By Liouville's theorem
    the second moment is then 1 for pure states, at any D and t. That is worse where the overlap is
    small, so the starts are a mixture, whose second moment is at most 4 times its best part's.
    """

    beta: FactoredGaussian
    mixture: Mixture
    # Alpha, if gradients are to differentiate its density while the mixture stands still.
    score: Gaussian | None

    def observer(self, chunk: Chunk) -> Observer:
        log_weights = self.mixture.log_weights(chunk.normals)
        if (alpha := self.score) is not None:
            log_norm = alpha.log_volume + alpha.dof * jnp.log(alpha.hbar)
            log_density = alpha.log_density(as_points(chunk.start)) - log_norm
            log_weights += log_density - lax.stop_gradient(log_density)

        def observe(batch: Batch, alive: LaneFlags, _: None) -> Tally:
            return tally_overlaps(
                chunk, jnp.exp(log_overlap(self.beta, batch.y) + log_weights), alive
            )

        return observe
