"""An estimate's deviations, from the sums in its file, which then need not hold them too."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core import AnyArray
from .._results import Estimate
from .._sampling import Columns, Sums


def _sums(estimate: Estimate, leaves: Sequence[AnyArray]) -> list[Sums]:
    """None at all, unless every run has sums, and they are as wide as these leaves."""
    runs = estimate.record.runs if estimate.record else ()
    sums = [run.sums for run in runs if run.sums is not None]
    if not sums or len(sums) < len(runs):
        return []
    return sums if sums[0].tally.total.shape[-1] == _columns(leaves).width else []


def _shares(sums: list[Sums]) -> np.ndarray:
    counts = np.array([each.samples for each in sums])
    return counts / counts.sum()


def _columns(leaves: Sequence[AnyArray]) -> Columns:
    return Columns.of([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves])


def follow_from_sums(estimate: Estimate) -> bool:
    """Not if its leaves have changed places, as a named tuple's do when it is loaded as a dict."""
    leaves = jax.tree.leaves(estimate.value)
    if not (sums := _sums(estimate, leaves)):
        return False
    pooled = np.average([each.mean() for each in sums], 0, _shares(sums))
    pairs = zip(_columns(leaves).values(pooled), leaves, strict=True)
    return len(leaves) == 1 or all(np.allclose(*both, 1e-5, 0, equal_nan=True) for both in pairs)


def deviations_from_sums(
    estimate: Estimate, leaves: Sequence[AnyArray]
) -> list[PyTree[Array]] | None:
    """For the value's `leaves`, which are in the order of the file and of its sums' columns."""
    if not (sums := _sums(estimate, leaves)):
        return None
    with np.errstate(all="ignore"):
        shared = zip(_shares(sums), sums, strict=True)
        table = np.concatenate([share * each.deviations() for share, each in shared], 1)
        # A closed form may have had a share of an overlap.
        if estimate.quantity in ("transport", "return_probability"):
            size, stderr = np.hypot.reduce(table, 1), np.reshape(estimate.stderr, (-1, 1))
            table *= np.where(size > 0, stderr / size, 1)[:, None]
    return _columns(leaves).by_replicate(table if estimate.sampled_dims else np.zeros_like(table))
