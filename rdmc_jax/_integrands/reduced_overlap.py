"""What a trajectory adds to a reduced transport coefficient (the paper's `final_tc`)."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._core import Form, Halves, LaneFlags, Matrix, Normals, Rows, Scalar, orthonormalise
from .._dynamics import Constants
from .._frames import IntegratedImage, arc_sag, arcs, mean_arc
from .._sampling import Chunk, Followed, Integrand, Tally
from .._states import FactoredGaussian
from .gaussian_integral import whitened_overlaps
from .overlap import offset_from, tally_overlaps


class ReducedOverlap(Integrand):
    """The overlap with G from an `IntegratedImage`. `rest` is folded into beta once for all."""

    beta: FactoredGaussian
    whitening: Float[Array, "times n n"]
    log_volume: Float[Array, " times"]
    constants: Constants
    image: IntegratedImage

    @classmethod
    def of(
        cls, beta: FactoredGaussian, constants: Constants, image: IntegratedImage
    ) -> "ReducedOverlap":
        def widen(rest: Array) -> tuple[Array, Scalar]:
            rows = jnp.concatenate([jnp.eye(len(rest)), (beta.whitening @ rest).T])
            root = orthonormalise(rows).R.T
            whitening = solve_triangular(root, beta.whitening, lower=True)
            return whitening, beta.log_volume + jnp.sum(jnp.log(jnp.diagonal(root)))

        whitening, log_volume = jax.vmap(widen)(image.rest)
        return cls(beta, whitening, log_volume, constants, image)

    def __call__(self, chunk: Chunk) -> Followed:
        def observe(
            y: Halves | Rows, alive: LaneFlags, entry: tuple[Matrix, Scalar, IntegratedImage]
        ) -> Tally:
            whitening, log_volume, image = entry
            mean, fields = self._geometry(image, y, chunk.normals)
            # True matrix products, which XLA cannot fuse: one fusion of all this is not vectorised.
            offset, *images = (
                whitening @ jnp.vstack(jax.tree.leaves(vector))
                for vector in (offset_from(self.beta, mean), *fields)
            )
            values = whitened_overlaps(offset, jnp.stack(images), log_volume)
            return tally_overlaps(chunk, values, alive)

        return chunk.follow(observe, (self.whitening, self.log_volume, self.image))

    def _geometry(
        self, image: IntegratedImage, y: Form, normals: Normals
    ) -> tuple[Form, list[Form]]:
        """The mean of the integrated variables' images, and their directions."""
        to_mean = mean_arc(self.constants, image, normals)
        shift = to_mean(y) if to_mean else arc_sag(self.constants, image, y)
        fields = [field(y) for field in arcs(self.constants, image)]
        return jax.tree.map(jnp.add, y, shift), fields
