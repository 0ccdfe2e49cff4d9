"""Weyl symbols for bosonic modes, with z = (q + ip) / sqrt(2 hbar).

Each is an `f` for `rd.expectation`. For another hbar use `functools.partial(f, hbar=...)`.
"""

import dataclasses
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from . import _checks as checks
from ._core import Half, Numbers, PhaseFunction
from ._estimators import Keywords, expectation
from ._methods import Aligned, Reduced
from ._results import Estimate
from ._sampling import sampler_named
from ._states import Gaussian

__all__ = [
    "mean_field",
    "momentum_occupations",
    "occupation_variances",
    "occupations",
    "occupations_squared",
    "one_body_density",
]


def mean_field(p: Half, q: Half, hbar: ArrayLike = 1.0) -> Complex[Array, " D"]:
    """a_i."""
    return (q + 1j * p) / jnp.sqrt(2 * hbar)


def occupations(p: Half, q: Half, hbar: ArrayLike = 1.0) -> Float[Array, " D"]:
    """n_i = |z_i|^2 - 1/2."""
    return (p * p + q * q) / (2 * hbar) - 0.5


def occupations_squared(p: Half, q: Half, hbar: ArrayLike = 1.0) -> Float[Array, " D"]:
    """n_i^2 = |z_i|^4 - |z_i|^2."""
    return occupations(p, q, hbar) ** 2 - 0.25


def one_body_density(p: Half, q: Half, hbar: ArrayLike = 1.0) -> Complex[Array, "D D"]:
    """a_i^+ a_j = conj(z_i) z_j - delta_ij / 2."""
    z = mean_field(p, q, hbar)
    return jnp.outer(z.conj(), z) - jnp.eye(len(z)) / 2


def momentum_occupations(p: Half, q: Half, hbar: ArrayLike = 1.0) -> Float[Array, " D"]:
    """n_k on a ring, for k = 2 pi m / D with m = 0, ..., D - 1."""
    modes = jnp.fft.fft(mean_field(p, q, hbar))
    return (modes.real**2 + modes.imag**2) / len(modes) - 0.5


def occupation_variances(
    H: PhaseFunction, alpha: Gaussian, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """<n_i^2> - <n_i>^2, at alpha's hbar. It takes the keywords of `rd.expectation`.

    A variance is not the mean of any symbol, so its standard error comes from the scatter of the
    replicates, in which the errors of the two moments cancel as they should. The default method is
    `Aligned`: a variance is of the order in hbar that the reduction approximates.
    """

    def moments(p: Half, q: Half) -> tuple[Half, Half]:
        return occupations(p, q, alpha.hbar), occupations_squared(p, q, alpha.hbar)

    method = settings.get("method") or Aligned()
    rule = "be rd.Auto(), Aligned() or Full(), since the bias of a variance is not checked"
    checks.require(not isinstance(method, Reduced), "method", rule, type(method))
    settings["method"] = method
    both = expectation(H, alpha, moments, ts, **settings)
    mean, square = both.value
    stderr = jnp.full_like(mean, jnp.nan)
    # Under a trace, and on a grid, there are no replicates to compare.
    random = sampler_named(both.sampler).is_random
    if both.record is not None and random and (sums := both.record.runs[0].sums):
        first, second = jnp.split(sums.deviations(), 2, -1)
        stderr = jnp.linalg.norm(second - 2 * mean[:, None] * first, axis=1)
    bias = None if both.bias is None else both.bias[0]  # Auto's zeros.
    step_error = both.step_error and both.step_error[1] + 2 * abs(mean) * both.step_error[0]
    return dataclasses.replace(
        both,
        value=square - mean**2,
        step_error=step_error,
        stderr=stderr,
        bias=bias,
        bias_stderr=bias,
        record=None,
    )
