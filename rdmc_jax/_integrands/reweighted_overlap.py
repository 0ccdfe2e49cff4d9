"""An overlap of many modes, by importance sampling.

Under alpha's own density its second moment grows as (4/3)^D. Under the density's square, which has
half the covariance, a trajectory adds exp((|z_0|^2 - |z_t|^2) / 2), and by Liouville's theorem the
second moment is 1 for pure states at any D and t. That is worse where the overlap is small, so the
starts are a mixture, whose second moment is at most 4 times its best part's.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import Halves, LaneFlags, Rows, Times, as_points, library_of
from .._sampling import Chunk, Integrand, Observer, Tally
from .._states import FactoredGaussian, Gaussian, Mixture, factored
from .._tracing import compiled, is_differentiated, on_host
from .decay import ClosedForm
from .overlap import log_overlap, tally_overlaps

# Stretched this much, a direction no longer tells who will return.
_FORGETS = 10.0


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


def purity_at_start(alpha: Gaussian, ts: Times) -> ClosedForm:
    """A return probability at t = 0, unless its derivatives in time are wanted."""
    log_volume, times = on_host(factored(alpha).log_volume), on_host(ts)
    purity = library_of(log_volume).exp(-log_volume - alpha.dof * np.log(2))
    at_start = (times == 0) & ~is_differentiated(ts)
    return ClosedForm(purity * np.ones(len(ts)), at_start.astype(float))


class ReweightedDensity(Integrand):
    """Beta's density at the trajectory's end, times alpha's over the mixture's at its start."""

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

        def observe(y: Halves | Rows, alive: LaneFlags, _: None) -> Tally:
            return tally_overlaps(chunk, jnp.exp(log_overlap(self.beta, y) + log_weights), alive)

        return observe
