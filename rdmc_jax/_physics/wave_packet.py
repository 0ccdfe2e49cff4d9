"""Pure Gaussian states: wave packets, and coherent states among them."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Complex

from .. import _checks as checks
from .._capture import compiled, on_host, show, surely, xp
from .._core import AnyArray, Matrix, Numbers, Scalar
from .gaussian import Gaussian, symmetric_positive
from .maps import ModeWise, require_room_for_matrix, written_out
from .state import State, require_state


class WavePacket(Gaussian):
    """The pure Gaussian state psi(x) ~ exp(-(x - q) b (x - q) / 2 hbar + i p (x - q) / hbar).

    Args:
        p, q: the centre, each of length D. For D = 1 each may be a number.
        b: the shape, as a scalar, a diagonal of shape (D,) or a complex symmetric (D, D) matrix.
            Its real part must be positive definite, and b = 1 is a coherent state. It reads back as
            a complex matrix. Past D = 1,024, a scalar or a diagonal is written out only if you ask.
        hbar: the reduced Planck constant, in your units.

    Example:
        >>> print(rd.WavePacket(p=0, q=1, b=4).covariance)
        [[2.    0.   ]
         [0.    0.125]]
    """

    b: Complex[Array, "D D"] = eqx.field(repr=False)

    def __init__(self, p: Numbers, q: Numbers, b: Numbers = 1.0, hbar: ArrayLike = 1.0) -> None:
        self.p, self.q = checks.vector("p", p), checks.vector("q", q)
        checks.require_equal_lengths(self.p, self.q)
        self.hbar = checks.positive("hbar", hbar)
        self.b = symmetric_positive("b", b, self.dof, complex, self.dof)

    @property
    def mode_wise(self) -> ModeWise | None:
        if not _is_diagonal(self):
            return None
        b, unit = vars(self)["b"], jnp.sqrt(self.hbar / 2)
        root = jnp.sqrt(b.real)
        return ModeWise.triangular(unit * root, -unit * b.imag / root, unit / root)

    @property
    def factor(self) -> Matrix:
        if own := self.mode_wise:
            return written_out(own)
        root = jnp.linalg.cholesky(self.b.real)
        spread = solve_triangular(root, jnp.eye(self.dof), lower=True).T
        unit = jnp.block([[root, -self.b.imag @ spread], [jnp.zeros_like(root), spread]])
        return jnp.sqrt(self.hbar / 2) * unit

    @property
    def symplectic_factor(self) -> Matrix:
        """The symplectic matrix of Appendix B, whose Gram matrix is A."""
        root = jnp.linalg.cholesky(self.b.real)
        a = solve_triangular(root, jnp.eye(self.dof), lower=True)
        return jnp.block([[a, a @ self.b.imag], [jnp.zeros_like(a), root.T]])

    @property
    def whitening(self) -> Matrix:
        return jnp.sqrt(2 / self.hbar) * self.symplectic_factor


def _is_diagonal(packet: WavePacket) -> bool:
    """A transformed pytree may have leaves that are not arrays."""
    return getattr(vars(packet).get("b"), "ndim", 0) == getattr(packet.p, "ndim", None) != 0


def _matrix_b(packet: WavePacket) -> Array:
    b = vars(packet)["b"]
    if not _is_diagonal(packet):
        return b
    require_room_for_matrix(packet.dof, 4)
    return b[..., None] * jnp.eye(packet.dof)


# The pytree's leaf may be a diagonal, while the attribute is always a matrix.
WavePacket.b = property(_matrix_b, lambda packet, b: vars(packet).update(b=b))  # type: ignore[assignment]


def coherent_modes(z: Complex[AnyArray, "..."], hbar: Scalar) -> WavePacket:
    """Make a coherent state that is kept by its diagonal at any D."""
    x = on_host(z).ravel() * (2 * on_host(hbar)) ** 0.5
    packet = WavePacket(0.0, 0.0, hbar=hbar)
    p, q, b = map(checks.vector, "pqb", (x.imag, x.real, np.ones(len(x))), (float, float, complex))
    return eqx.tree_at(lambda each: (each.p, each.q, each.b), packet, (p, q, b))


def coherent_state(
    z: Numbers | None = None,
    *,
    occupations: Numbers | None = None,
    phases: Numbers | None = None,
    hbar: ArrayLike = 1.0,
) -> WavePacket:
    """Make a Glauber coherent state, from its amplitudes or from its occupations.

    Args:
        z: the amplitude (q + ip) / sqrt(2 hbar) of each mode.
        occupations: the mean number of bosons in each mode, in place of z.
        phases: these go with the occupations, so that z = sqrt(occupations) exp(i phases).
        hbar: the reduced Planck constant, in your units.

    Returns:
        A `WavePacket` with b = 1.

    Example:
        >>> print(rd.coherent_state(occupations=[2, 8]).q)
        [2. 4.]
    """
    if (z is None) == (occupations is None) or (z is not None and phases is not None):
        raise ValueError(
            "coherent_state takes either z, or occupations with optional phases, but got "
            f"z={show(z)}, occupations={show(occupations)}, "
            f"phases={show(phases)}."
        )
    if z is None:
        n = checks.vector("occupations", occupations)
        checks.require(xp.min(n) >= 0, "occupations", "not be negative", n)
        angle = checks.vector("phases", 0.0 if phases is None else phases)
        rule = f"be one number or one for each of the {len(n)} occupations"
        checks.require(len(angle) in (1, len(n)), "phases", rule, angle)
        z = xp.sqrt(n) * xp.exp(1j * on_host(angle))
    unit = xp.sqrt(2 * on_host(checks.positive("hbar", hbar)))
    x = on_host(checks.vector("z", z, complex)) * unit
    return WavePacket(x.imag, x.real, hbar=hbar)


def as_packet(name: str, state: State) -> WavePacket:
    """The state itself, or the packet that has its density. Under jit a mixed one gives NaN."""
    require_state(name, state)
    rule = "a WavePacket or another pure Gaussian, since only a pure one has an amplitude"
    checks.require_type(name, state, Gaussian, rule)
    if isinstance(state, WavePacket):
        return state
    require_room_for_matrix(2 * state.dof, 4)
    b = _shape_if_pure(cast(Gaussian, state))
    if surely(xp.isnan(b).any()):
        raise TypeError(f"{name} must be {rule}, but its covariance is not that of a pure state.")
    return WavePacket(state.p, state.q, b, state.hbar)


@compiled()
def _shape_if_pure(state: Gaussian) -> Complex[Array, "D D"]:
    """q's covariance gives Re b, and the mixed one Im b. Purity then fixes that of p."""
    (pp, pq), (_, qq) = (jnp.split(rows, 2, 1) for rows in jnp.split(state.covariance, 2))
    inverse = cho_solve((jnp.linalg.cholesky(qq), True), jnp.eye(state.dof))
    b = state.hbar / 2 * inverse - 1j * pq @ inverse
    b = (b + b.T) / 2
    widths = jnp.sqrt(jnp.concatenate([pp.diagonal(), qq.diagonal()]))
    misfit = (WavePacket(state.p, state.q, b, state.hbar).covariance - state.covariance) / widths
    is_pure = jnp.abs(misfit / widths[:, None]).max() < jnp.finfo(widths.dtype).eps ** 0.4
    return b * jnp.where(is_pure, 1, jnp.nan)
