"""A lattice's hopping matrix: its energy, and its normal modes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core import AnyArray, Half, Scalar
from .._system import BipartiteModes, Eigenmodes, PlaneWaves
from .._tracing import is_traced, on_device, on_host

_MOST_NEIGHBOURS_TO_GATHER = 8
# On a ring, an FFT is faster than a matrix from this size on. Other lattices keep their matrix up
# to the second, where its cost overtakes that of more steps with their few bonds.
_FEWEST_FOR_AN_FFT, _MOST_FOR_A_MATRIX = 24, 48


class Hopping(eqx.Module):
    """A real symmetric or antisymmetric matrix: dense, or as each site's neighbours."""

    weights: Float[Array, "neighbours sites"]
    neighbours: Int[Array, "neighbours sites"] | None = None

    @classmethod
    def of(cls, matrix: AnyArray) -> "Hopping":
        if is_traced(matrix):
            return cls(jnp.asarray(matrix))
        matrix = np.asarray(matrix)
        most = max(int((matrix != 0).sum(1).max()), 1)
        if most > _MOST_NEIGHBOURS_TO_GATHER:
            return cls(jnp.asarray(matrix))
        neighbours = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most]
        return cls(
            jnp.asarray(np.take_along_axis(matrix, neighbours, 1).T), jnp.asarray(neighbours.T)
        )

    @classmethod
    def of_chain(cls, J: Scalar, sites: int, periodic: bool) -> "Hopping":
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
        with jax.ensure_compile_time_eval():  # A constant stays known inside jit.
            return cls(*on_device((on_host(J) * present, neighbours)))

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
def half_form(matrix: Hopping, x: Half) -> Scalar:
    """x . matrix . x / 2, for a symmetric matrix."""
    return jnp.sum(x * (matrix @ x)) / 2


@half_form.defjvp
def _half_form_jvp(
    primals: tuple[Hopping, Half], tangents: tuple[Hopping, Half]
) -> tuple[Scalar, Scalar]:
    # By symmetry the gradient is one gather. Autodiff would add a scatter, which is far slower.
    (matrix, x), (d_matrix, dx) = primals, tangents
    change = Hopping(d_matrix.weights, matrix.neighbours)
    slope = matrix @ x
    return jnp.sum(x * slope) / 2, jnp.sum(dx * slope) + jnp.sum(x * (change @ x)) / 2


def normal_modes(
    real: Hopping, imaginary: Hopping | None, hbar: Scalar
) -> Eigenmodes | PlaneWaves | None:
    """Find the modes of H = -z^+ J z. Return None if J is traced, or they would not be cheap."""
    if is_traced(real, imaginary):
        return None
    sites = real.weights.shape[-1]
    rows, columns, values = real.entries()
    if imaginary is not None:
        *places, parts = imaginary.entries()
        rows, columns, values = map(np.append, (rows, columns, values), (*places, 1j * parts))
    first = np.zeros(sites, values.dtype)
    np.add.at(first, columns[rows == 0], values[rows == 0])
    # On a ring each entry comes once in every row, at the same distance from the diagonal.
    kinds = np.stack([(columns - rows) % sites, values.real, values.imag])
    if (
        sites >= _FEWEST_FOR_AN_FFT
        and (np.unique(kinds, axis=1, return_counts=True)[1] == sites).all()
    ):
        return PlaneWaves(-sites * np.fft.ifft(first).real / on_host(hbar))
    if sites > _MOST_FOR_A_MATRIX:
        return None
    J = np.zeros((sites, sites), values.dtype)
    np.add.at(J, (rows, columns), values)
    is_odd = _odd_sites(J)
    phases = np.where(is_odd, 1j, 1)
    turned = phases * J * phases.conj().T
    if turned.real.any():
        return Eigenmodes(*_diagonalised(J, hbar))
    return BipartiteModes(*_diagonalised(turned, hbar), is_odd)


def _odd_sites(J: np.ndarray) -> Bool[np.ndarray, "sites 1"]:
    """Mark the sites an odd number of bonds from the first site of their connected part."""
    distances = np.where(np.eye(len(J)), 0, np.where(J != 0, 1, np.inf))
    for via in range(len(J)):
        distances = np.minimum(distances, distances[:, [via]] + distances[via])
    first = np.argmax(distances < np.inf, 1, keepdims=True)
    return np.take_along_axis(distances, first, 1) % 2 == 1


def _diagonalised(J: np.ndarray, hbar: Scalar) -> tuple[AnyArray, np.ndarray]:
    energies, V = np.linalg.eigh(-J)
    return energies / on_host(hbar), np.kron(V.real, np.eye(2)) + np.kron(V.imag, [[0, 1], [-1, 0]])
