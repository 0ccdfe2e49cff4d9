"""The matrices that join the sites of a lattice, in the form that is cheapest to apply."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._capture import is_traced, on_device, on_host, xp
from .._core import AnyArray, Half, Scalar

# A gather beats a dense matrix up to the first, and a list of edges up to the second.
_MOST_NEIGHBOURS_TO_GATHER, _MOST_NEIGHBOURS_LISTED = 8, 32


class Bonds(eqx.Module):
    """A real symmetric or antisymmetric matrix: dense, or as each site's neighbours."""

    weights: Float[Array, "neighbours sites"]
    neighbours: Int[Array, "neighbours sites"] | None = None
    # The other weights are padding, and get no gradient that would unbalance the matrix.
    is_bond: Bool[Array, "neighbours sites"] | None = None

    @classmethod
    def of(cls, matrix: AnyArray) -> "Bonds":
        if is_traced(matrix):
            return cls(jnp.asarray(matrix))
        matrix = np.asarray(matrix)
        most = max(int((matrix != 0).sum(1).max()), 1)
        if most > _MOST_NEIGHBOURS_TO_GATHER:
            return cls.on_device(matrix, None, matrix != 0)
        neighbours = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most]
        weights = np.take_along_axis(matrix, neighbours, 1).T
        return cls.on_device(weights, neighbours.T, weights != 0)

    @classmethod
    def on_device(
        cls, weights: AnyArray, neighbours: np.ndarray | None, is_bond: np.ndarray
    ) -> "Bonds":
        with jax.ensure_compile_time_eval():  # A constant stays known inside jit.
            return cls(*on_device((weights, neighbours, is_bond)))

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
        return cls.on_device(on_host(J) * present, neighbours, present != 0)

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


class UnevenBonds(eqx.Module):
    """A symmetric matrix whose sites are grouped by their numbers of neighbours.

    A list of edges would be summed by a scatter, whose order on a GPU changes from run to run.
    """

    weights: tuple[Float[Array, "neighbours group"], ...]
    neighbours: tuple[Int[Array, "neighbours group"], ...]
    is_bond: tuple[Bool[Array, "neighbours group"], ...]
    places: Int[Array, " sites"]  # Where each site stands when the groups are laid end to end.

    def __matmul__(self, x: Half) -> Half:
        sums = [
            jnp.sum(weights * x.at[neighbours].get(mode="promise_in_bounds"), 0)
            for weights, neighbours in zip(self.weights, self.neighbours, strict=True)
        ]
        return jnp.concatenate(sums).at[self.places].get(mode="promise_in_bounds")


@jax.custom_jvp
def half_form(matrix: Bonds | UnevenBonds, x: Half) -> Scalar:
    """x . matrix . x / 2, for a symmetric matrix."""
    return jnp.sum(x * (matrix @ x)) / 2


@half_form.defjvp
def _half_form_jvp(
    primals: tuple[Bonds | UnevenBonds, Half], tangents: tuple[Bonds | UnevenBonds, Half]
) -> tuple[Scalar, Scalar]:
    # By symmetry the gradient is one gather. Autodiff would add a scatter, which is far slower.
    (matrix, x), (d_matrix, dx) = primals, tangents
    d_weights = d_matrix.weights
    if matrix.is_bond is not None:
        d_weights = jax.tree.map(jnp.multiply, d_weights, matrix.is_bond)
    change = eqx.tree_at(lambda bonds: bonds.weights, matrix, d_weights)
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

    def as_neighbours(self, sites: int) -> Bonds | UnevenBonds:
        """List each site's neighbours instead. The pairs must be known."""
        rows, columns = np.r_[self.first, self.second], np.r_[self.second, self.first]
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=sites)
        starts = np.cumsum(counts) - counts

        def listed(group: np.ndarray) -> Bonds:
            places = np.arange(counts[group].max())[:, None]
            chosen = order[np.minimum(starts[group] + places, len(order) - 1)]
            is_bond = places < counts[group]
            weights = xp.take(self.weights, chosen % len(self.weights)) * is_bond
            return Bonds.on_device(weights, columns[chosen], is_bond)

        if counts.max() <= min(_MOST_NEIGHBOURS_LISTED, 4 * counts.mean() + 2):
            return listed(np.arange(sites))
        # Within a group the counts differ at most twofold, so little of it is padding.
        octaves = np.frexp(np.maximum(counts, 1))[1]
        groups = [listed(np.flatnonzero(octaves == each)) for each in np.unique(octaves)]
        places = np.argsort(np.argsort(octaves, kind="stable"))
        weights, neighbours, is_bond = zip(*map(jax.tree.leaves, groups), strict=True)
        return UnevenBonds(weights, neighbours, is_bond, jnp.asarray(places))
