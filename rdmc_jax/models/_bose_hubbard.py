"""Bosons on a lattice, in the quadratures of z = (q + ip) / sqrt(2 hbar)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _checks as checks
from .._core import Half, Numbers, PhaseFunction, Scalar
from .._system import OnSite, Split
from .._tracing import known
from ._amplitudes import Quadratures, particle_number
from ._hopping import Hopping, half_form, normal_modes

# With so few bonds a stage costs three field evaluations, and extrapolation wins below this
# tolerance. It wins at the default's budgeted step too, whose search begins from 1e-8.
_TIGHTEST = 3e-8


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
        bonds = half_form(self.hopping, p) + half_form(self.hopping, q)
        if self.flux is not None:
            bonds += jnp.sum(p * (self.flux @ q))
        return self._on_site((p * p + q * q) * (0.5 / self.hbar)) - bonds * (1 / self.hbar)

    def split_form(self) -> Split | None:
        modes = normal_modes(self.hopping, self.flux, self.hbar)
        if modes is None:
            return None
        return Split((OnSite(self._of_actions), modes), tightest=_TIGHTEST)

    def _of_actions(self, actions: Half) -> Scalar:
        return self._on_site(actions * (1 / self.hbar))

    def _on_site(self, x: Half) -> Scalar:
        """The energy of the sites, as a function of x = |z|^2."""
        return jnp.sum(self.U / 2 * (x * x - 2 * x + 0.5) + self.energies * (x - 0.5))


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
        hopping, flux = Hopping.of_chain(J, sites, periodic), None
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
