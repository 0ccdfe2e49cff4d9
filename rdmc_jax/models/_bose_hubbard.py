"""Bosons on a lattice, in the quadratures of z = (q + ip) / sqrt(2 hbar)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .. import _checks as checks
from .._core import AnyArray, Half, Numbers, PhaseFunction, Scalar
from .._states import State
from .._tracing import is_traced, known

_MOST_NEIGHBOURS_TO_GATHER = 8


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

    def __matmul__(self, x: Half) -> Half:
        if self.neighbours is None:
            return self.weights @ x
        gathered = (x.at[row].get(mode="promise_in_bounds") for row in self.neighbours)
        terms = (weights * values for weights, values in zip(self.weights, gathered, strict=True))
        return sum(terms, next(terms))


@jax.custom_jvp
def _half_form(matrix: Hopping, x: Half) -> Scalar:
    """x . matrix . x / 2, for a symmetric matrix."""
    return jnp.sum(x * (matrix @ x)) / 2


@_half_form.defjvp
def _half_form_jvp(
    primals: tuple[Hopping, Half], tangents: tuple[Hopping, Half]
) -> tuple[Scalar, Scalar]:
    # By symmetry the gradient is one gather. Autodiff would add a scatter, which is far slower.
    (matrix, x), (d_matrix, dx) = primals, tangents
    change = Hopping(d_matrix.weights, matrix.neighbours)
    slope = matrix @ x
    return jnp.sum(x * slope) / 2, jnp.sum(dx * slope) + jnp.sum(x * (change @ x)) / 2


def particle_number(p: Half, q: Half) -> Scalar:
    """hbar times the number of particles, up to a constant."""
    return jnp.sum(p * p + q * q) / 2


class Quadratures(eqx.Module):
    """A function of z, and so tied to one hbar."""

    hbar: Scalar

    def require_suits(self, alpha: State) -> None:
        ours, theirs = known(self.hbar), known(alpha.hbar)
        same = ours is None or theirs is None or abs(theirs / ours - 1) < 1e-12
        checks.require(same, "alpha", f"have the model's hbar = {ours}", theirs)


class BoseHubbard(Quadratures):
    """The Weyl symbol of the Bose-Hubbard Hamiltonian. Make one with `bose_hubbard`."""

    hopping: Hopping
    flux: Hopping | None  # The imaginary part of the hopping matrix.
    U: Array
    energies: Array
    sites: int = eqx.field(static=True)

    @property
    def constants(self) -> tuple[PhaseFunction, ...]:
        """Conserved beside H. The estimators take these up unasked."""
        return (particle_number,)

    def __call__(self, p: Half, q: Half) -> Scalar:
        p, q = jnp.asarray(p), jnp.asarray(q)
        checks.require(q.shape == (self.sites,), "q", f"have length {self.sites}", q.shape)
        x = (p * p + q * q) * (0.5 / self.hbar)
        on_site = self.U / 2 * (x * x - 2 * x + 0.5) + self.energies * (x - 0.5)
        bonds = _half_form(self.hopping, p) + _half_form(self.hopping, q)
        if self.flux is not None:
            bonds += jnp.sum(p * (self.flux @ q))
        return jnp.sum(on_site) - bonds * (1 / self.hbar)


def bose_hubbard(
    sites: int | None = None,
    J: Any = 1.0,
    U: Numbers = 1.0,
    *,
    energies: Numbers = 0.0,
    periodic: bool = True,
    hbar: ArrayLike = 1.0,
) -> BoseHubbard:
    """H = -sum_ij J_ij a_i^+ a_j + sum_i (U_i / 2) n_i (n_i - 1) + energies_i n_i.

    `J` is one number, for nearest neighbours on a ring (or an open chain, with periodic=False), or
    any Hermitian matrix with a zero diagonal. A ring of two sites has one bond. `U` and `energies`
    are one number, or one for each site. `hbar` must be the packet's.
    """
    periodic = checks.flag("periodic", periodic)
    J = checks.finite_array("J", J, complex if np.iscomplexobj(J) else float)
    if J.ndim == 0:
        checks.require(not jnp.iscomplexobj(J), "J", "be real, or else a Hermitian matrix", J)
        sites = checks.whole_number("sites", sites)
        bonds = np.eye(sites, k=1)
        bonds[-1, 0] += periodic and sites > 2
        pattern = Hopping.of(bonds + bonds.T)
        hopping, flux = Hopping(J * pattern.weights, pattern.neighbours), None
    else:
        sites = len(J) if sites is None else checks.whole_number("sites", sites)
        hopping, flux = _from_matrix(J, sites)
    return BoseHubbard(
        checks.positive("hbar", hbar),
        hopping,
        flux,
        _per_site("U", U, sites),
        _per_site("energies", energies, sites),
        sites,
    )


def _from_matrix(J: Array, sites: int) -> tuple[Hopping, Hopping | None]:
    rule = f"be one number or have shape ({sites}, {sites})"
    checks.require(J.shape == (sites, sites), "J", rule, J.shape)
    if (given := known(J)) is not None:
        hermitian = abs(given - given.conj().T).max() <= 1e-12 * abs(given).max()
        checks.require(hermitian, "J", "be Hermitian", J)
        rule = "have a zero diagonal (site energies go in `energies`)"
        checks.require(not given.diagonal().any(), "J", rule, given.diagonal())
    J = (J + J.conj().T) / 2
    return Hopping.of(J.real), Hopping.of(J.imag) if jnp.iscomplexobj(J) else None


def _per_site(name: str, value: Numbers, sites: int) -> Array:
    array = checks.finite_array(name, value)
    checks.require(array.shape in ((), (sites,)), name, f"be one number or {sites} of them", value)
    return array


class FromAmplitudes(Quadratures):
    function: Callable[[Complex[Array, " D"]], Array]

    def require_suits(self, alpha: State) -> None:
        super().require_suits(alpha)
        z = np.random.default_rng(0).normal(size=(alpha.dof, 2)) @ [1, 1j]
        value = known(self.function(jnp.asarray(z)))
        real = value is None or np.abs(value.imag).max() <= 1e-5 * np.abs(value).max()
        rule = "be real (write each term's conjugate too)"
        checks.require(real, "The function given to from_amplitudes", rule, value)

    def __call__(self, p: Half, q: Half) -> Array:
        return jnp.real(self.function((q + 1j * p) / jnp.sqrt(2 * self.hbar)))


def from_amplitudes(function: Callable[[Array], Array], hbar: ArrayLike = 1.0) -> PhaseFunction:
    """Turn a real function of the complex amplitudes z into one of (p, q).

    It must already be a Weyl symbol: n is |z|^2 - 1/2, and n (n - 1) is |z|^4 - 2 |z|^2 + 1/2.
    """
    checks.require(callable(function), "function", "be a function of z", function)
    return FromAmplitudes(checks.positive("hbar", hbar), function)
