"""The matrices that join the sites of a lattice, in the form that is cheapest to apply."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import AnyArray, Half, Scalar
from .._tracing import is_traced, on_device, on_host, xp

# A gather beats a dense matrix up to the first, and a list of edges up to the second.
_MOST_NEIGHBOURS_TO_GATHER, _MOST_NEIGHBOURS_LISTED = 8, 32


class Bonds(eqx.Module):
    """A real symmetric or antisymmetric matrix: dense, or as each site's neighbours."""

    weights: Float[Array, "neighbours sites"]
    neighbours: Int[Array, "neighbours sites"] | None = None

    @classmethod
    def of(cls, matrix: AnyArray) -> "Bonds":
        if is_traced(matrix):
            return cls(jnp.asarray(matrix))
        matrix = np.asarray(matrix)
        most = max(int((matrix != 0).sum(1).max()), 1)
        if most > _MOST_NEIGHBOURS_TO_GATHER:
            return cls.on_device(matrix)
        neighbours = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most]
        return cls.on_device(np.take_along_axis(matrix, neighbours, 1).T, neighbours.T)

    @classmethod
    def on_device(cls, weights: AnyArray, neighbours: np.ndarray | None = None) -> "Bonds":
        with jax.ensure_compile_time_eval():  # A constant stays known inside jit.
            return cls(*on_device((weights, neighbours)))

    @classmethod
    def of_chain(cls, J: Scalar, sites: int, periodic: bool) -> "Bonds":
        """Lay out a chain as `of` would, with no matrix on the way."""
        if sites <= 3:
            bonds = np.eye(sites, k=1)
            bonds[-1, 0] += periodic and sites > 2
            neighbours = np.argsort(bonds + bonds.T == 0, axis=1, kind="stable")
            present = np.take_along_axis(bonds + bonds.T, neighbours, 1)
            most = max(sites - 1, 1)
            present, neighbours = present[:, :most].T, neighbours[:, :most].T
        else:
            neighbours = np.sort((np.arange(sites) + np.array([[-1], [1]])) % sites, 0)
            present = np.ones((2, sites))
            if not periodic:
                neighbours[:, 0], neighbours[:, -1], present[1, [0, -1]] = (1, 0), (sites - 2, 0), 0
        return cls.on_device(on_host(J) * present, neighbours)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of those that are not 0."""
        weights = np.asarray(self.weights)
        if self.neighbours is None:
            rows, columns = np.nonzero(weights)
            return rows, columns, weights[rows, columns]
        place, rows = np.nonzero(weights)
        return rows, np.asarray(self.neighbours)[place, rows], weights[place, rows]

    def __matmul__(self, x: Half) -> Half:
        if self.neighbours is None:
            return self.weights @ x
        gathered = (x.at[row].get(mode="promise_in_bounds") for row in self.neighbours)
        terms = (weights * values for weights, values in zip(self.weights, gathered, strict=True))
        return sum(terms, next(terms))


@jax.custom_jvp
def half_form(matrix: Bonds, x: Half) -> Scalar:
    """x . matrix . x / 2, for a symmetric matrix."""
    return jnp.sum(x * (matrix @ x)) / 2


@half_form.defjvp
def _half_form_jvp(
    primals: tuple[Bonds, Half], tangents: tuple[Bonds, Half]
) -> tuple[Scalar, Scalar]:
    # By symmetry the gradient is one gather. Autodiff would add a scatter, which is far slower.
    (matrix, x), (d_matrix, dx) = primals, tangents
    change = Bonds(d_matrix.weights, matrix.neighbours)
    slope = matrix @ x
    return jnp.sum(x * slope) / 2, jnp.sum(dx * slope) + jnp.sum(x * (change @ x)) / 2


class AllPairs(eqx.Module):
    """One weight for every pair of sites."""

    weight: Scalar

    def energy(self, x: Half) -> Scalar:
        return self.weight / 2 * (jnp.sum(x) ** 2 - jnp.sum(x * x))


class Edges(eqx.Module):
    """A list of the pairs of sites that are joined."""

    first: Int[AnyArray, " edges"]
    second: Int[AnyArray, " edges"]
    weights: Float[AnyArray, " edges"]

    def energy(self, x: Half) -> Scalar:
        return jnp.sum(self.weights * x[self.first] * x[self.second])

    def cheapest(self, sites: int) -> "Edges | Bonds":
        """List each site's neighbours instead, unless some have so many that it would not pay."""
        rows, columns = np.r_[self.first, self.second], np.r_[self.second, self.first]
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=sites)
        if not 0 < counts.max() <= min(_MOST_NEIGHBOURS_LISTED, 4 * counts.mean() + 2):
            return self
        places, starts = np.arange(counts.max())[:, None], np.cumsum(counts) - counts
        chosen = order[np.minimum(starts + places, len(order) - 1)]
        weights = xp.take(self.weights, chosen % len(self.weights)) * (places < counts)
        return Bonds.on_device(weights, columns[chosen])
