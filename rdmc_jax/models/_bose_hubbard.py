"""Bosons on a lattice, in the quadratures of z = (q + ip) / sqrt(2 hbar)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex

from .. import _checks as checks
from .._capture import capture_scalar, is_traced, known, on_host
from .._core import AnyArray, Half, Numbers, PhaseFunction, Scalar
from .._physics import (
    BipartiteModes,
    Eigenmodes,
    MeanField,
    OnSite,
    PlaneWaves,
    Split,
    State,
    bogoliubov_state,
    ground_state,
)
from ._amplitudes import Quadratures, particle_number
from ._bonds import Bonds, half_form

# On a ring, an FFT is faster than a matrix from this size on. Other lattices keep their matrix up
# to the second, where its cost overtakes that of more steps with their few bonds.
_FEWEST_FOR_AN_FFT, _MOST_FOR_A_MATRIX = 24, 48
# With so few bonds a stage costs three field evaluations, and extrapolation wins below this
# tolerance. It wins at the default's budgeted step too, whose search begins from 1e-8.
_TIGHTEST = 3e-8


def normal_modes(
    real: Bonds, imaginary: Bonds | None, hbar: Scalar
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


class BoseHubbard(Quadratures):
    """The Weyl symbol of the Bose-Hubbard Hamiltonian. Make one with `bose_hubbard`."""

    hopping: Bonds
    flux: Bonds | None  # The imaginary part of the hopping matrix.
    U: Array
    energies: Array
    sites: int = eqx.field(static=True)

    @property
    def constants(self) -> tuple[PhaseFunction, ...]:
        """The constants of the motion beside H, which the estimators use unasked."""
        return (particle_number,)

    def ground_state(
        self, particles: ArrayLike, *, guess: Numbers | None = None
    ) -> Complex[Array, " sites"]:
        """Find the amplitudes that have the least mean-field energy.

        Gradients reach J, U and the energies.

        Args:
            particles: the sum of |z|^2 over the sites.
            guess: amplitudes to descend from. Where there are several minima, it decides which is
                found.

        Returns:
            The complex amplitude z of each site.

        Example:
            >>> ring = rd.models.bose_hubbard(4, J=1.0, U=0.01, periodic=True)
            >>> print(np.round(abs(ring.ground_state(400))))
            [10. 10. 10. 10.]
        """
        start = None if guess is None else self._modes_of("guess", guess)
        return ground_state(self._mean_field(), particles, start)[0]

    def bogoliubov_state(self, psi: Numbers, temperature: ArrayLike = 0.0) -> State:
        """Make a condensate whose noise is in its Bogoliubov modes, as a gas's method does.

        Args:
            psi: the amplitudes of a minimum, as from `ground_state`.
            temperature: in units of energy, so that k_B = 1.

        Returns:
            The state.

        Example:
            >>> ring = rd.models.bose_hubbard(4, J=1.0, U=0.01, periodic=True)
            >>> alpha = ring.bogoliubov_state([10, 10, 10, 10])
        """
        z = self._modes_of("psi", psi)
        return bogoliubov_state(self._mean_field(), z, temperature, self.hbar)

    def __call__(self, p: Half, q: Half) -> Scalar:
        p, q = jnp.asarray(p), jnp.asarray(q)
        checks.require(q.shape == (self.sites,), "q", f"have length {self.sites}", q.shape)
        bonds = self._bonds(p, q)
        return self._on_site((p * p + q * q) * (0.5 / self.hbar)) - bonds * (1 / self.hbar)

    def split_form(self) -> Split | None:
        modes = normal_modes(self.hopping, self.flux, self.hbar)
        if modes is None:
            return None
        return Split((OnSite(self._of_actions), modes), tightest=_TIGHTEST)

    def _of_actions(self, actions: Half, _: Half) -> Scalar:
        return self._on_site(actions * (1 / self.hbar))

    def _on_site(self, x: Half) -> Scalar:
        """The energy of the sites, as a function of x = |z|^2."""
        return jnp.sum(self.U / 2 * (x * x - 2 * x + 0.5) + self.energies * (x - 0.5))

    def _bonds(self, p: Half, q: Half) -> Scalar:
        bonds = half_form(self.hopping, p) + half_form(self.hopping, q)
        return bonds if self.flux is None else bonds + jnp.sum(p * (self.flux @ q))

    def _mean_field(self) -> MeanField:
        def energy(imag: Half, real: Half) -> Scalar:
            x = imag * imag + real * real
            return jnp.sum(x * (self.U / 2 * x + self.energies)) - 2 * self._bonds(imag, real)

        zeros, captured = np.zeros((1, self.sites)), capture_scalar("H", energy, self.sites)
        return MeanField(captured, zeros, on_host(self.energies) + zeros, np.ones((1, 1)))

    def _modes_of(self, name: str, psi: Numbers) -> Complex[AnyArray, "1 sites"]:
        return on_host(_per_site(name, psi, self.sites, complex)) * np.ones((1, self.sites))


def bose_hubbard(
    sites: int | None = None,
    J: Any = 1.0,
    U: Numbers = 1.0,
    *,
    energies: Numbers = 0.0,
    periodic: bool = True,
    hbar: ArrayLike = 1.0,
) -> BoseHubbard:
    """Make the Bose-Hubbard Hamiltonian.

    H = -sum_ij J_ij a_i^+ a_j + sum_i [(U_i / 2) n_i (n_i - 1) + energies_i n_i].

    Args:
        sites: their number. A matrix J already tells it.
        J: one number for nearest neighbours, or any Hermitian matrix with a zero diagonal.
        U, energies: one number, or one for each site.
        periodic: whether one number J makes a ring or an open chain. A ring of two sites has one
            bond.
        hbar: it must be that of the state.

    Returns:
        A `BoseHubbard`, which is a Hamiltonian.

    Example:
        >>> ring = rd.models.bose_hubbard(8, J=1.0, U=0.01)
    """
    periodic = checks.flag("periodic", periodic)
    J = checks.finite_array("J", J, complex if np.iscomplexobj(J) else float)
    if J.ndim == 0:
        checks.require(not jnp.iscomplexobj(J), "J", "be real, or else a Hermitian matrix", J)
        sites = checks.whole_number("sites", sites)
        hopping, flux = Bonds.of_chain(J, sites, periodic), None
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


def _from_matrix(J: Array, sites: int) -> tuple[Bonds, Bonds | None]:
    rule = f"be one number or have shape ({sites}, {sites})"
    checks.require(J.shape == (sites, sites), "J", rule, J.shape)
    if (given := known(J)) is not None:
        hermitian = abs(given - given.conj().T).max() <= 1e-12 * abs(given).max()
        checks.require(hermitian, "J", "be Hermitian", J)
        rule = "have a zero diagonal (site energies go in `energies`)"
        checks.require(not given.diagonal().any(), "J", rule, given.diagonal())
    J = (J + J.conj().T) / 2
    return Bonds.of(J.real), Bonds.of(J.imag) if jnp.iscomplexobj(J) else None


def _per_site(name: str, value: Numbers, sites: int, dtype: type = float) -> Array:
    array = checks.finite_array(name, value, dtype)
    checks.require(array.shape in ((), (sites,)), name, f"be one number or {sites} of them", value)
    return array
