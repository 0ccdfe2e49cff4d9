"""Gaussian states of any covariance."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .. import _checks as checks
from .._core import Matrix, Numbers
from .gaussian import Gaussian, symmetric_positive


class GaussianState(Gaussian):
    """A Gaussian density with any (2D, 2D) covariance in (p, q) order: thermal or classical.

    `hbar` enters only the normalisation (2 pi hbar)^D of transport coefficients.
    """

    _covariance: Matrix

    def __init__(self, p: Numbers, q: Numbers, covariance: Numbers, hbar: ArrayLike = 1.0) -> None:
        self.p, self.q = checks.vector("p", p), checks.vector("q", q)
        checks.require_equal_lengths(self.p, self.q)
        self.hbar = checks.positive("hbar", hbar)
        self._covariance = symmetric_positive("covariance", covariance, 2 * len(self.p), float)

    @property
    def factor(self) -> Matrix:
        return jnp.linalg.cholesky(self._covariance[::-1, ::-1])[::-1, ::-1]
