"""Running sums over trajectories, and the means and standard errors that they give."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core import Lanes
from .samplers import Grid, Random, Sampler


@dataclass(frozen=True)
class Columns:
    """Lays a pytree of real or complex arrays out as one row of real columns, and back."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[bool, ...]

    @classmethod
    def of(cls, example: Any) -> "Columns":
        leaves, tree = jax.tree.flatten(example)
        kinds = tuple(np.dtype(leaf.dtype).kind == "c" for leaf in leaves)
        return cls(tree, tuple(tuple(leaf.shape) for leaf in leaves), kinds)

    @property
    def width(self) -> int:
        return sum(map(self._leaf_width, self.shapes, self.complex_leaves))

    @staticmethod
    def _leaf_width(shape: tuple[int, ...], is_complex: bool) -> int:
        return math.prod(shape) * (1 + is_complex)

    def parts(self, table: Any) -> list[Any]:
        """Each leaf's columns, with shape (1 or 2, times, *leaf shape): real, then imaginary."""
        parts, start = [], 0
        for shape, is_complex in zip(self.shapes, self.complex_leaves, strict=True):
            stop = start + self._leaf_width(shape, is_complex)
            part = table[:, start:stop].reshape(len(table), 1 + is_complex, *shape)
            parts.append(part.swapaxes(0, 1))
            start = stop
        return parts

    def values(self, table: Any) -> Any:
        """The pytree that a (times, columns) table stands for."""
        parts = self.parts(table)
        return self.tree.unflatten([x[0] + 1j * x[1] if len(x) == 2 else x[0] for x in parts])

    def errors(self, variances: Any) -> Any:
        """Standard errors. That of a complex number is real: the root of the summed variances."""
        return self.tree.unflatten([_root(part.sum(0)) for part in self.parts(variances)])


def _root(variance: Any) -> Any:
    xp = _library(variance)
    zero = variance == 0  # The root's slope is infinite there.
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))


def _library(array: Any) -> Any:
    """NumPy on the host, where each eager JAX operation would have to be compiled."""
    return np if isinstance(array, np.ndarray) else jnp


class Tally(NamedTuple):
    """Weighted sums at one output time, or at all with time first."""

    total: Float[Any, "*times replicates columns"]
    weight: Float[Any, "*times replicates"]
    # The sum of squares about the mean. Only `Random` needs it; for the others it is empty.
    scatter: Float[Any, "*times columns_or_0"]


def tally(values: Any, weights: Lanes, sampler: Sampler) -> Tally:
    """Reduce a pytree whose leaves have lanes last. A lane of weight 0 may hold NaN."""
    lanes, replicates = len(weights), sampler.replicates
    weight = weights.reshape(-1, replicates).sum(0)
    totals, scatters = [], [jnp.zeros(0)]
    # Leaf by leaf: stacking before reducing is many times slower.
    for leaf in jax.tree.leaves(values):
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            rows = jnp.where(weights != 0, part.reshape(-1, lanes), 0)
            total = (rows * weights).reshape(len(rows), lanes // replicates, replicates).sum(1)
            totals.append(total.T)
            if isinstance(sampler, Random):
                mean = _ratio(total.sum(1), weight.sum())
                scatters.append(jnp.sum(weights * (rows - mean[:, None]) ** 2, 1))
    return Tally(jnp.concatenate(totals, 1), weight, jnp.concatenate(scatters))


def _ratio(top: Any, bottom: Any) -> Any:
    return top / _library(top).where(bottom == 0, 1, bottom)


class Sums(NamedTuple):
    """All that is kept of the trajectories run so far."""

    tally: Tally
    energy_drift: Any
    failed: Any
    samples: Any

    def __add__(self, other: Any) -> "Sums":
        a, b = self.tally, other.tally
        xp, scatter = _library(a.total), a.scatter
        if scatter.size:  # Chan's update, which does not cancel as a sum of squares would.
            n, m = a.weight.sum(1, keepdims=True), b.weight.sum(1, keepdims=True)
            gap = _ratio(a.total.sum(1), n) - _ratio(b.total.sum(1), m)
            scatter = scatter + b.scatter + _ratio(gap**2 * n * m, n + m)
        return Sums(
            Tally(a.total + b.total, a.weight + b.weight, scatter),
            xp.maximum(self.energy_drift, other.energy_drift),
            self.failed + other.failed,
            self.samples + other.samples,
        )

    def mean(self) -> Float[Any, "times columns"]:
        """NaN where every trajectory has failed."""
        weight = self.tally.weight.sum(1, keepdims=True)
        return self.tally.total.sum(1) / _library(weight).where(weight == 0, np.nan, weight)

    def deviations(self) -> Float[Any, "times replicates columns"]:
        """Each replicate's share of the error of the mean. Their squares sum to its variance."""
        total, weight, _ = self.tally
        xp = _library(total)
        groups = (weight != 0).sum(1)[:, None, None]
        unbiased = xp.sqrt(groups / xp.where(groups > 1, groups - 1, np.nan))
        residual = total - self.mean()[:, None] * weight[:, :, None]
        return _ratio(unbiased * residual, weight.sum(1)[:, None, None])

    def variance(self, sampler: Sampler) -> Float[Any, "times columns"]:
        """The variance of the mean; NaN for a grid, and for a single trajectory."""
        xp = _library(self.tally.total)
        if isinstance(sampler, Grid):
            return xp.full_like(self.mean(), np.nan)
        if isinstance(sampler, Random):
            n = self.tally.weight.sum(1, keepdims=True)
            return self.tally.scatter / xp.where(n > 1.5, n * (n - 1), np.nan)
        return (self.deviations() ** 2).sum(1)
