"""What a trajectory adds to a reduced transport coefficient (the paper's `final_tc`)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._core import Form, Halves, LaneFlags, Normals, Rows, orthonormalise
from .._dynamics import Constants
from .._frames import IntegratedImage, arc_sag, arcs, mean_arc
from .._sampling import Chunk, Integrand, Observer, Tally
from .._states import FactoredGaussian, written_out
from .gaussian_integral import whitened_overlaps
from .overlap import offset_from, tally_overlaps


class Widened(NamedTuple):
    """An image at one time, or at all, with its `rest` folded into beta."""

    whitening: Float[Array, "*times n n"]
    log_volume: Float[Array, "*times"]
    image: IntegratedImage


class ReducedOverlap(Integrand):
    """The overlap with G from an `IntegratedImage`."""

    beta: FactoredGaussian
    constants: Constants

    def per_time(self, images: IntegratedImage) -> Widened:
        beta = self.beta

        def widen(image: IntegratedImage) -> Widened:
            rows = jnp.concatenate([jnp.eye(len(image.rest)), (beta.whitening @ image.rest).T])
            root = orthonormalise(rows).R.T
            whitening = solve_triangular(root, written_out(beta.whitening), lower=True)
            return Widened(whitening, beta.log_volume + jnp.sum(jnp.log(jnp.diagonal(root))), image)

        return jax.vmap(widen)(images)

    def observer(self, chunk: Chunk) -> Observer:
        def observe(y: Halves | Rows, alive: LaneFlags, entry: Widened) -> Tally:
            mean, fields = self._geometry(entry.image, y, chunk.normals)
            # True matrix products, which XLA cannot fuse: one fusion of all this is not vectorised.
            offset, *images = (
                entry.whitening @ jnp.vstack(jax.tree.leaves(vector))
                for vector in (offset_from(self.beta, mean), *fields)
            )
            values = whitened_overlaps(offset, jnp.stack(images), entry.log_volume)
            return tally_overlaps(chunk, values, alive)

        return observe

    def _geometry(
        self, image: IntegratedImage, y: Form, normals: Normals
    ) -> tuple[Form, list[Form]]:
        """The mean of the integrated variables' images, and their directions."""
        to_mean = mean_arc(self.constants, image, normals)
        shift = to_mean(y) if to_mean else arc_sag(self.constants, image, y)
        fields = [field(y) for field in arcs(self.constants, image)]
        return jax.tree.map(jnp.add, y, shift), fields
