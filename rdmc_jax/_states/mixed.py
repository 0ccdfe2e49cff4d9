"""Gaussian states of any covariance."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .. import _checks as checks
from .._core import Matrix, Numbers, Point
from .gaussian import Gaussian, symmetric_positive
from .maps import ModeWise, written_out


class GaussianState(Gaussian):
    """A Gaussian density with any (2D, 2D) covariance in (p, q) order: thermal or classical.

    `hbar` enters only the normalisation (2 pi hbar)^D of transport coefficients.
    """

    _covariance: Matrix | Point  # Its diagonal alone, if that was given and D is large.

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
