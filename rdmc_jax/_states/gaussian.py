"""Gaussian phase-space densities: wave packets, coherent states and mixed states."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

from .. import _checks as checks
from .._core import Half, Matrix, Point, Scalar
from .._tracing import is_traced, known, show


class Gaussian(eqx.Module):
    """What the estimators need of a density: a centroid and a factor of the covariance."""

    p: Half
    q: Half
    hbar: Scalar

    @property
    def dof(self) -> int:
        """D, the number of degrees of freedom."""
        return self.p.shape[-1]

    @property
    def centroid(self) -> Point:
        return jnp.concatenate([self.p, self.q])

    @property
    def factor(self) -> Matrix:
        """L with L L^T = covariance. Its determinant is the product of its diagonal."""
        raise NotImplementedError

    @property
    def whitening(self) -> Matrix:
        """L^-1, which measures displacements in standard deviations."""
        return solve_triangular(self.factor, jnp.eye(2 * self.dof), lower=False)

    @property
    def log_volume(self) -> Scalar:
        """log(det L / hbar^D), summed term by term so that SI units cannot underflow."""
        return jnp.sum(jnp.log(jnp.diagonal(self.factor) / jnp.sqrt(self.hbar)))

    @property
    def covariance(self) -> Matrix:
        return self.factor @ self.factor.T

    @property
    def A(self) -> Matrix:
        """The shape matrix, with covariance = (hbar / 2) A^-1."""
        return self.hbar / 2 * self.whitening.T @ self.whitening

    def wigner(self, p: Any, q: Any) -> Float[Array, "..."]:
        """The density at points whose last axis has length D. For D = 1 that axis is optional."""
        p, q = jnp.broadcast_arrays(checks.finite_array("p", p), checks.finite_array("q", q))
        if self.dof == 1 and p.shape[-1:] != (1,):
            p, q = p[..., None], q[..., None]
        rule = f"have a last axis of length D = {self.dof}"
        checks.require(p.shape[-1:] == (self.dof,), "p and q", rule, p.shape)
        z = (jnp.concatenate([p, q], -1) - self.centroid) @ self.whitening.T
        log_norm = self.log_volume + self.dof * jnp.log(2 * jnp.pi * self.hbar)
        return jnp.exp(-jnp.sum(z * z, -1) / 2 - log_norm)


class WavePacket(Gaussian):
    """The pure state psi(x) ~ exp(-(x - q) b (x - q) / 2 hbar + i p (x - q) / hbar).

    `b` is a scalar, a diagonal of shape (D,) or a complex symmetric (D, D) matrix, with a
    positive definite real part. It is stored as a complex matrix. b = 1 is a coherent state.
    """

    b: Complex[Array, "D D"]

    def __init__(self, p: Any, q: Any, b: Any = 1.0, hbar: Any = 1.0) -> None:
        self.p, self.q = checks.vector("p", p), checks.vector("q", q)
        checks.require_equal_lengths(self.p, self.q)
        self.hbar = checks.positive("hbar", hbar)
        self.b = _symmetric_positive("b", b, len(self.p), complex)

    @property
    def factor(self) -> Matrix:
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


class GaussianState(Gaussian):
    """A Gaussian density with any (2D, 2D) covariance in (p, q) order: thermal or classical.

    `hbar` enters only the normalisation (2 pi hbar)^D of transport coefficients.
    """

    _covariance: Matrix

    def __init__(self, p: Any, q: Any, covariance: Any, hbar: Any = 1.0) -> None:
        self.p, self.q = checks.vector("p", p), checks.vector("q", q)
        checks.require_equal_lengths(self.p, self.q)
        self.hbar = checks.positive("hbar", hbar)
        self._covariance = _symmetric_positive("covariance", covariance, 2 * len(self.p), float)

    @property
    def factor(self) -> Matrix:
        return jnp.linalg.cholesky(self._covariance[::-1, ::-1])[::-1, ::-1]


class Factored(NamedTuple):
    """A density's matrices, worked out once so that no loop factorises them again."""

    p: Half
    q: Half
    factor: Matrix
    whitening: Matrix
    log_volume: Scalar

    @classmethod
    def of(cls, density: Gaussian) -> "Factored":
        return cls(*(getattr(density, field) for field in cls._fields))


def coherent_state(
    z: Any = None, *, occupations: Any = None, phases: Any = None, hbar: Any = 1.0
) -> WavePacket:
    """The Glauber state with z = (q + ip) / sqrt(2 hbar), or z = sqrt(occupations) e^(i phases)."""
    if (z is None) == (occupations is None) or (z is not None and phases is not None):
        raise ValueError(
            "coherent_state takes either z, or occupations with optional phases, but got "
            f"z={show(z)}, occupations={show(occupations)}, "
            f"phases={show(phases)}."
        )
    if z is None:
        n = checks.vector("occupations", occupations)
        given = known(n)
        checks.require(given is None or (given >= 0).all(), "occupations", "not be negative", n)
        angle = checks.vector("phases", 0.0 if phases is None else phases)
        rule = f"be one number or one for each of the {len(n)} occupations"
        checks.require(len(angle) in (1, len(n)), "phases", rule, angle)
        z = jnp.sqrt(n) * jnp.exp(1j * angle)
    x = checks.vector("z", z, complex) * jnp.sqrt(2 * checks.positive("hbar", hbar))
    return WavePacket(x.imag, x.real, hbar=hbar)


def require_gaussian(name: str, value: Any) -> None:
    checks.require_type(name, value, Gaussian, "a WavePacket or a GaussianState")
    rule = "be one packet (use jax.vmap for a batch)"
    checks.require(value.p.ndim == 1, name, rule, value.p.shape)


def _symmetric_positive(name: str, value: Any, size: int, dtype: type) -> Array:
    array = checks.finite_array(name, value, dtype)
    rule = f"be a scalar or have shape ({size},) or ({size}, {size})"
    checks.require(array.shape in ((), (size,), (size, size)), name, rule, value)
    given = known(array)
    if given is not None:
        given = given if given.ndim == 2 else given * np.eye(size)
        # Scaled by the diagonal, so that the tests do not depend on the units.
        scale = np.sqrt(np.abs(np.diagonal(given)))
        slack = 1e6 * np.finfo(given.dtype).eps * np.outer(scale, scale)
        checks.require((abs(given - given.T) <= slack).all(), name, "be symmetric", value)
        rule = "have a positive definite real part" if dtype is complex else "be positive definite"
        checks.require(_has_cholesky(given.real), name, rule, value)
    if not is_traced(array):
        return checks.finite_array(name, (given + given.T) / 2, dtype)
    return (array + array.T) / 2 if array.ndim == 2 else array * jnp.eye(size)


def _has_cholesky(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
