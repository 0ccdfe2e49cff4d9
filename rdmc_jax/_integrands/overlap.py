"""What a trajectory contributes to a transport coefficient (the paper's `final_tc`)."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._core import Form, Halves, Lanes, Matrix, Normals, Rows, Scalar, orthonormalise
from .._dynamics import Constants
from .._frames import Carriage, arc_sag, arcs, mean_arc
from .._sampling import Alive, Chunk, Followed, Integrand, Tally
from .._states import FactoredGaussian
from .gaussian_integral import Blocks, dot, whitened_overlaps


def transformed(matrix: Matrix, y: Halves) -> Float[Array, "*k n lanes"]:
    """matrix @ (p, q). Written out when small, so that it fuses with its neighbours."""
    dof = y.p.shape[-2]
    if dof > 4:
        return matrix[:, :dof] @ y.p + matrix[:, dof:] @ y.q
    rows = [lax.slice_in_dim(half, i, i + 1, axis=-2) for half in y for i in range(dof)]
    terms = [column[:, None] * row for column, row in zip(matrix.T, rows, strict=True)]
    return sum(terms[1:], terms[0])


def _as_blocks(matrix: Matrix, y: Halves | Rows) -> Blocks:
    """matrix @ (p, q) as one column. Rows stay apart, so that XLA computes each only once."""
    if not isinstance(y, Rows):
        return (transformed(matrix, y)[None],)
    rows = [*y.p, *y.q]
    products = ([matrix[i, j] * row for j, row in enumerate(rows)] for i in range(len(rows)))
    return tuple(sum(terms[1:], terms[0])[None, None] for terms in products)


def offset_from(beta: FactoredGaussian, y: Form) -> Form:
    if isinstance(y, Rows):
        return jax.tree.map(jnp.subtract, y, Rows(tuple(beta.p), tuple(beta.q)))
    return jax.tree.map(jnp.subtract, y, Halves(beta.p[:, None], beta.q[:, None]))


def tally_overlaps(chunk: Chunk, values: Lanes, alive: Alive) -> Tally:
    # A trajectory that has escaped is not at beta. It counts, as 0.
    return chunk.tally(jnp.where(alive, values, 0))


class Density(Integrand):
    """Beta's density at the trajectory's end."""

    beta: FactoredGaussian

    def __call__(self, chunk: Chunk) -> Followed:
        whitening, volume = self.beta.whitening, self.beta.log_volume

        def observe(y: Halves | Rows, alive: Alive, _: None) -> Tally:
            offset = _as_blocks(whitening, offset_from(self.beta, y))
            return tally_overlaps(chunk, jnp.exp(-dot(offset, offset)[0] / 2 - volume), alive)

        return chunk.follow(observe)


class Overlap(Integrand):
    """The overlap with G from a `Carriage`. `rest` is folded into beta once for all."""

    beta: FactoredGaussian
    whitening: Float[Array, "times n n"]
    log_volume: Float[Array, " times"]
    constants: Constants
    carriage: Carriage

    @classmethod
    def of(cls, beta: FactoredGaussian, constants: Constants, carriage: Carriage) -> "Overlap":
        def widen(rest: Array) -> tuple[Array, Scalar]:
            rows = jnp.concatenate([jnp.eye(len(rest)), (beta.whitening @ rest).T])
            root = orthonormalise(rows).R.T
            whitening = solve_triangular(root, beta.whitening, lower=True)
            return whitening, beta.log_volume + jnp.sum(jnp.log(jnp.diagonal(root)))

        whitening, log_volume = jax.vmap(widen)(carriage.rest)
        return cls(beta, whitening, log_volume, constants, carriage)

    def __call__(self, chunk: Chunk) -> Followed:
        def observe(
            y: Halves | Rows, alive: Alive, entry: tuple[Matrix, Scalar, Carriage]
        ) -> Tally:
            whitening, log_volume, carriage = entry
            mean, fields = self._geometry(carriage, y, chunk.normals)
            # True matrix products, which XLA cannot fuse: one fusion of all this is not vectorised.
            offset, *images = (
                whitening @ jnp.vstack(jax.tree.leaves(vector))
                for vector in (offset_from(self.beta, mean), *fields)
            )
            values = whitened_overlaps(offset, jnp.stack(images), log_volume)
            return tally_overlaps(chunk, values, alive)

        return chunk.follow(observe, (self.whitening, self.log_volume, self.carriage))

    def _geometry(self, carriage: Carriage, y: Form, normals: Normals) -> tuple[Form, list[Form]]:
        """The mean of the integrated variables' images, and their directions."""
        to_mean = mean_arc(self.constants, carriage, normals)
        shift = to_mean(y) if to_mean else arc_sag(self.constants, carriage, y)
        fields = [field(y) for field in arcs(self.constants, carriage)]
        return jax.tree.map(jnp.add, y, shift), fields
