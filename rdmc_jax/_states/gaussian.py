"""What all Gaussian densities share."""

import abc
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .. import _checks as checks
from .._core import Flag, Half, Lanes, Matrix, Normals, Numbers, Points, Scalar
from .._tracing import compiled, is_traced, known
from .starts import Starts, Subspace
from .state import State, require_one


class Gaussian(State):
    """A density that is fixed by its centroid and a factor of its covariance."""

    @property
    @abc.abstractmethod
    def factor(self) -> Matrix:
        """L with L L^T = covariance. Its determinant is the product of its diagonal."""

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

    def wigner(self, p: Numbers, q: Numbers) -> Float[Array, "..."]:
        """The density at points whose last axis has length D. For D = 1 that axis is optional."""
        p, q = jnp.broadcast_arrays(checks.finite_array("p", p), checks.finite_array("q", q))
        if self.dof == 1 and p.shape[-1:] != (1,):
            p, q = p[..., None], q[..., None]
        rule = f"have a last axis of length D = {self.dof}"
        checks.require(p.shape[-1:] == (self.dof,), "p and q", rule, p.shape)
        z = (jnp.concatenate([p, q], -1) - self.centroid) @ self.whitening.T
        log_norm = self.log_volume + self.dof * jnp.log(2 * jnp.pi * self.hbar)
        return jnp.exp(-jnp.sum(z * z, -1) / 2 - log_norm)

    def displacements(self, normals: Normals) -> Points:
        return self.factor @ normals

    def in_widths(self, displacements: Points) -> Points:
        return self.whitening @ displacements

    def shape_parameters(self) -> dict[str, Array]:
        return {"covariance": self.covariance}

    def log_density(self, points: Points) -> Lanes:
        z = self.in_widths(points - self.centroid[:, None])
        return -jnp.sum(z * z, 0) / 2

    def prepared(self) -> Starts:
        return _factorised_once(self)


class FactoredGaussian(NamedTuple):
    """A density's matrices, worked out once so that no loop factorises them again."""

    p: Half
    q: Half
    factor: Matrix
    whitening: Matrix
    log_volume: Scalar
    periods: Half | None  # Of each q, if it lies on a cylinder or a torus; 0 where there is none.


@compiled()
def factored(density: Gaussian, periods: Half | None = None) -> FactoredGaussian:
    return FactoredGaussian(
        density.p, density.q, density.factor, density.whitening, density.log_volume, periods
    )


def require_gaussian(name: str, value: object) -> Gaussian:
    require_one(name, value, Gaussian)
    return cast(Gaussian, value)


@compiled()
def same_density(alpha: Gaussian, beta: Gaussian) -> Flag:
    return (alpha.centroid == beta.centroid).all() & (alpha.factor == beta.factor).all()


@compiled()
def _factorised_once(alpha: Gaussian) -> Subspace:
    return Subspace(alpha.centroid, alpha.factor)


def symmetric_positive(name: str, value: Any, size: int, dtype: type) -> Array:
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
