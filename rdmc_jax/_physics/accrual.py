"""The integral of a function along each trajectory, which the solvers make as they step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._capture import TracedFunction, evaluate
from .._core import Batch, add_scaled


def accruing(g: TracedFunction | None, batch: Batch) -> PyTree[Array]:
    """The rates of the batch's integrals, if it has any."""
    if g is None or batch.integrals is None:
        return None
    return evaluate(g, batch.y, batch.reading)


def accrued(g: TracedFunction | None, batch: Batch, duration: ArrayLike) -> Batch:
    """Add to the integrals, as if nothing moved for so long."""
    if g is None:
        return batch
    return batch._replace(integrals=add_scaled(batch.integrals, duration, accruing(g, batch)))


def no_integrals(g: TracedFunction | None, lanes: int) -> PyTree[Array]:
    return g and jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, lanes), leaf.dtype), g.outputs)
