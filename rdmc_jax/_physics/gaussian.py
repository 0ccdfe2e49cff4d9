"""Gaussian states of any covariance, and what they share with wave packets."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._capture import compiled, known, on_host, on_host_if_short
from .._core import Flag, Half, Lanes, Matrix, Normals, Numbers, Point, Points, Scalar
from .maps import MOST_DENSE_DOF, Factor, ModeWise, written_out
from .state import Starts, State, Subspace, require_one


class Gaussian(State):
    """A density that is fixed by its centroid and a factor of its covariance."""

    may_suit_spherical: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def factor(self) -> Matrix:
        """L with L L^T = covariance. Its determinant is the product of its diagonal."""

    @property
    def mode_wise(self) -> ModeWise | None:
        """L, for a state that is kept by its diagonals."""
        return None

    @property
    def factor_map(self) -> Factor:
        """The factor L, in the form that is cheapest to apply."""
        return self.mode_wise or self.factor

    @property
    def whitening_map(self) -> Factor:
        return own.inverse() if (own := self.mode_wise) else self.whitening

    @property
    def whitening(self) -> Matrix:
        """L^-1, which measures displacements in standard deviations."""
        return solve_triangular(self.factor, jnp.eye(2 * self.dof), lower=False)

    @property
    def log_volume(self) -> Scalar:
        """log(det L / hbar^D), summed term by term so that SI units cannot underflow."""
        return jnp.sum(jnp.log(self.factor_map.diagonal() / jnp.sqrt(self.hbar)))

    @property
    def covariance(self) -> Matrix:
        return self.factor @ self.factor.T

    @property
    def marginals(self) -> ModeWise:
        """The covariance of each pair (p_i, q_i)."""
        if own := self.mode_wise:
            return own.gram()
        p, q = jnp.split(self.factor, 2)
        return ModeWise(*(jnp.sum(a * b, 1) for a in (p, q) for b in (p, q)))

    @property
    def A(self) -> Matrix:
        """The shape matrix, with covariance = (hbar / 2) A^-1."""
        return self.hbar / 2 * self.whitening.T @ self.whitening

    def wigner(self, p: Numbers, q: Numbers) -> Float[Array, "..."]:
        """Evaluate the Wigner function.

        Args:
            p, q: points whose last axis has length D. For D = 1 that axis is optional.

        Returns:
            The density at each point.

        Example:
            >>> peak = rd.WavePacket(p=0, q=0).wigner(0, 0)
            >>> round(float(np.pi * peak), 6)
            1.0
        """
        p, q = jnp.broadcast_arrays(checks.finite_array("p", p), checks.finite_array("q", q))
        if self.dof == 1 and p.shape[-1:] != (1,):
            p, q = p[..., None], q[..., None]
        rule = f"have a last axis of length D = {self.dof}"
        checks.require(p.shape[-1:] == (self.dof,), "p and q", rule, p.shape)
        offsets = jnp.concatenate([p, q], -1) - self.centroid
        z = self.in_widths(offsets.reshape(-1, 2 * self.dof).T).T.reshape(offsets.shape)
        log_norm = self.log_volume + self.dof * jnp.log(2 * jnp.pi * self.hbar)
        return jnp.exp(-jnp.sum(z * z, -1) / 2 - log_norm)

    def displacements(self, normals: Normals) -> Points:
        return self.factor_map @ normals

    def in_widths(self, displacements: Points) -> Points:
        return self.whitening_map @ displacements

    def spreads(self) -> Point:
        return jnp.sqrt(self.marginals.diagonal())

    def shape_parameters(self) -> dict[str, Array]:
        if self.mode_wise is None:
            return {"covariance": self.covariance}
        pairs = self.marginals
        return {"variances": pairs.diagonal(), "pq_covariances": pairs.pq}

    def log_density(self, points: Points) -> Lanes:
        z = self.in_widths(points - self.centroid[:, None])
        return -jnp.sum(z * z, 0) / 2

    def prepared(self) -> "FactoredGaussian":
        return FactoredGaussian(self.p, self.q, self.hbar, _factorised(self))

    def as_starts(self) -> Starts:
        # A frame gives its starts in this form too, so the two share their compiled programs.
        return Subspace(self.centroid, self.factor_map)


class _Factors(NamedTuple):
    centroid: Point
    factor: Factor
    whitening: Factor
    log_volume: Scalar


@on_host_if_short
def _factorised(state: Gaussian) -> _Factors:
    return _Factors(state.centroid, state.factor_map, state.whitening_map, state.log_volume)


class FactoredGaussian(Gaussian):
    """A Gaussian whose matrices are worked out, so that no later program factorises it again.

    Attributes:
        periods: the period of each q, or 0 where it is no angle. Only the target of an overlap on a
            cylinder or a torus has them.
    """

    factors: _Factors
    periods: Half | None = None

    @property
    def centroid(self) -> Point:
        return self.factors.centroid

    @property
    def mode_wise(self) -> ModeWise | None:
        return self.factors.factor if isinstance(self.factors.factor, ModeWise) else None

    @property
    def factor(self) -> Matrix:
        return written_out(self.factors.factor)

    @property
    def whitening(self) -> Matrix:
        return written_out(self.factors.whitening)

    @property
    def whitening_map(self) -> Factor:
        return self.factors.whitening

    @property
    def log_volume(self) -> Scalar:
        return self.factors.log_volume

    @property
    def is_matrix_free(self) -> bool:
        return self.dof > MOST_DENSE_DOF and self.mode_wise is not None

    def prepared(self) -> "FactoredGaussian":
        return self

    def with_periods(self, periods: Half | None) -> "FactoredGaussian":
        return dataclasses.replace(self, periods=periods)


def require_gaussian(name: str, value: object) -> Gaussian:
    require_one(name, value, Gaussian)
    return cast(Gaussian, value)


@compiled()
def same_density(alpha: Gaussian, beta: Gaussian) -> Flag:
    return (alpha.centroid == beta.centroid).all() & (alpha.factor == beta.factor).all()


def symmetric_positive(name: str, value: Any, size: int, dtype: type, dof: int) -> Array:
    """Check and return the matrix. A diagonal that is given for a large `dof` stays a diagonal."""
    array = checks.finite_array(name, value, dtype)
    rule = f"be a scalar or have shape ({size},) or ({size}, {size})"
    checks.require(array.shape in ((), (size,), (size, size)), name, rule, value)
    given, compact = known(array), array.ndim < 2 and dof > MOST_DENSE_DOF
    if given is not None:
        if given.ndim == 2:
            # The entries are scaled by the diagonal, so that the tests do not depend on the units.
            scale = np.sqrt(np.abs(np.diagonal(given)))
            slack = 1e6 * np.finfo(given.dtype).eps * np.outer(scale, scale)
            checks.require((abs(given - given.T) <= slack).all(), name, "be symmetric", value)
        positive = _has_cholesky(given.real) if given.ndim == 2 else (given.real > 0).all()
        rule = "have a positive definite real part" if dtype is complex else "be positive definite"
        checks.require(positive, name, rule, value)
    entries = on_host(array)
    if entries.ndim == 2:
        return checks.finite_array(name, (entries + entries.T) / 2, dtype)
    return checks.finite_array(name, entries * (np.ones(size) if compact else np.eye(size)), dtype)


def _has_cholesky(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


class GaussianState(Gaussian):
    """A Gaussian density with any covariance, such as a thermal or a classical one.

    Args:
        p, q: the centre, each of length D.
        covariance: a (2D, 2D) matrix in (p, q) order, or its diagonal.
        hbar: the reduced Planck constant. It sets the factor (2 pi hbar)^D of an overlap, and the
            amplitudes z of the observables.

    Example:
        >>> warm = rd.GaussianState(p=0, q=1, covariance=[[2, 0], [0, 2]])
    """

    _covariance: Matrix | Point  # A diagonal that is given for a large D is kept as one.

    def __init__(self, p: Numbers, q: Numbers, covariance: Numbers, hbar: ArrayLike = 1.0) -> None:
        self.p, self.q = checks.vector("p", p), checks.vector("q", q)
        checks.require_equal_lengths(self.p, self.q)
        self.hbar = checks.positive("hbar", hbar)
        self._covariance = symmetric_positive(
            "covariance", covariance, 2 * self.dof, float, self.dof
        )

    @property
    def mode_wise(self) -> ModeWise | None:
        if self._covariance.ndim > self.p.ndim:
            return None
        in_p, in_q = jnp.split(jnp.sqrt(self._covariance), 2)
        return ModeWise.triangular(in_p, jnp.zeros_like(in_p), in_q)

    @property
    def factor(self) -> Matrix:
        if own := self.mode_wise:
            return written_out(own)
        return jnp.linalg.cholesky(self._covariance[::-1, ::-1])[::-1, ::-1]
