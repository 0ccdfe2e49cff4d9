"""An observable's pytree as a table of real columns."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core import AnyArray, Table
from .._tracing import xp


@jax.tree_util.register_static
@dataclass(frozen=True)
class Columns:
    """Lays a pytree of real or complex arrays out as one row of real columns, and back."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[bool, ...]

    @classmethod
    def of(cls, example: PyTree[jax.ShapeDtypeStruct]) -> "Columns":
        leaves, tree = jax.tree.flatten(example)
        kinds = tuple(np.dtype(leaf.dtype).kind == "c" for leaf in leaves)
        return cls(tree, tuple(tuple(leaf.shape) for leaf in leaves), kinds)

    @property
    def width(self) -> int:
        return sum(map(self._leaf_width, self.shapes, self.complex_leaves))

    @staticmethod
    def _leaf_width(shape: tuple[int, ...], is_complex: bool) -> int:
        return math.prod(shape) * (1 + is_complex)

    def parts(self, table: Table) -> list[AnyArray]:
        """Each leaf's columns, with shape (1 or 2, times, *leaf shape): real, then imaginary."""
        parts, start = [], 0
        for shape, is_complex in zip(self.shapes, self.complex_leaves, strict=True):
            stop = start + self._leaf_width(shape, is_complex)
            part = table[:, start:stop].reshape(len(table), 1 + is_complex, *shape)
            parts.append(part.swapaxes(0, 1))
            start = stop
        return parts

    def values(self, table: Table) -> PyTree[Array]:
        """The pytree that a (times, columns) table stands for."""
        parts = self.parts(table)
        return self.tree.unflatten([x[0] + 1j * x[1] if len(x) == 2 else x[0] for x in parts])

    def by_replicate(self, tables: Float[AnyArray, "times replicates columns"]) -> PyTree[Array]:
        """The same as `values`, with the replicates as each leaf's second axis."""
        flat = self.values(tables.reshape(-1, tables.shape[-1]))
        return jax.tree.map(lambda leaf: leaf.reshape(*tables.shape[:2], *leaf.shape[1:]), flat)

    def row(self, sizes: PyTree[Array]) -> Float[np.ndarray, " columns"]:
        """Lay out real sizes, one for each number, as the columns are laid out."""
        pairs = zip(jax.tree.leaves(sizes), self.complex_leaves, strict=True)
        return np.concatenate(
            [np.tile(np.ravel(leaf), 1 + is_complex) for leaf, is_complex in pairs]
        )

    def errors(self, variances: Table) -> PyTree[Array]:
        """Standard errors. That of a complex number is real: the root of the summed variances."""
        return self.tree.unflatten([_root(part.sum(0)) for part in self.parts(variances)])


def _root(variance: AnyArray) -> AnyArray:
    zero = variance == 0  # The root's slope is infinite there.
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))
