"""Weyl symbols for bosonic modes, with z = (q + ip) / sqrt(2 hbar), and for spins.

Each is an `f` for `rd.expectation`. One that is given no hbar takes that of the state being run,
also where it is called inside your own observable, jump or H. Outside a run it takes 1.
"""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from . import _checks as checks
from ._capture import composed, hbar_or_default, on_host, xp
from ._core import Half, Numbers, PhaseFunction
from ._estimators import (
    collective_spin,
    collective_spin_moments,
    condensate_fraction,
    estimate,
    g1,
    g2,
    mean_of,
    require_modes,
    require_unbiased,
    spin_squeezing,
)
from ._physics import Disordered, Gaussian, State, SystemArgument, count_in, has_jumps
from ._planning import Full
from ._reduction import Aligned
from ._results import Estimate, mapped
from ._running import Keywords

__all__ = [
    "collective_spin",
    "collective_spin_moments",
    "condensate_fraction",
    "g1",
    "g2",
    "histogram",
    "mean_field",
    "momentum_occupations",
    "occupation_variances",
    "occupations",
    "occupations_squared",
    "one_body_density",
    "spin_squeezing",
]


def mean_field(p: Half, q: Half, hbar: ArrayLike | None = None) -> Complex[Array, " D"]:
    """The amplitude z_i = (q_i + i p_i) / sqrt(2 hbar), whose mean is that of a_i.

    Args:
        p, q: one point, each of length D.
        hbar: by default it is that of the state being run, and 1 outside a run.

    Returns:
        A complex array of length D.

    Example:
        >>> print(rd.observables.mean_field(jnp.ones(1), jnp.ones(1), hbar=0.5))
        [1.+1.j]
    """
    return (q + 1j * p) / jnp.sqrt(2 * hbar_or_default(hbar))


def occupations(p: Half, q: Half, hbar: ArrayLike | None = None) -> Float[Array, " D"]:
    """The Weyl symbol of each mode's occupation, n_i = |z_i|^2 - 1/2.

    Args:
        p, q: one point, each of length D.
        hbar: by default it is that of the state being run, and 1 outside a run.

    Returns:
        An array of length D.

    Example:
        >>> print(rd.observables.occupations(jnp.array([1.0]), jnp.array([2.0])))
        [2.]
    """
    return (p * p + q * q) / (2 * hbar_or_default(hbar)) - 0.5


def occupations_squared(p: Half, q: Half, hbar: ArrayLike | None = None) -> Float[Array, " D"]:
    """The Weyl symbol of each occupation's square, n_i^2 = |z_i|^4 - |z_i|^2.

    Args:
        p, q: one point, each of length D.
        hbar: by default it is that of the state being run, and 1 outside a run.

    Returns:
        An array of length D.

    Example:
        >>> print(rd.observables.occupations_squared(jnp.array([1.0]), jnp.array([2.0])))
        [3.75]
    """
    return occupations(p, q, hbar) ** 2 - 0.25


def one_body_density(p: Half, q: Half, hbar: ArrayLike | None = None) -> Complex[Array, "D D"]:
    """The Weyl symbol of the one-body density matrix, a_i^+ a_j = conj(z_i) z_j - delta_ij / 2.

    Args:
        p, q: one point, each of length D.
        hbar: by default it is that of the state being run, and 1 outside a run.

    Returns:
        A complex array of shape (D, D).

    Example:
        >>> rd.observables.one_body_density(jnp.zeros(3), jnp.ones(3)).shape
        (3, 3)
    """
    z = mean_field(p, q, hbar)
    return jnp.outer(z.conj(), z) - jnp.eye(len(z)) / 2


def momentum_occupations(p: Half, q: Half, hbar: ArrayLike | None = None) -> Float[Array, " D"]:
    """The occupations n_k of a ring's plane waves, for k = 2 pi m / D with m = 0, ..., D - 1.

    Args:
        p, q: one point, each of length D.
        hbar: by default it is that of the state being run, and 1 outside a run.

    Returns:
        An array of length D.

    Example:
        >>> print(rd.observables.momentum_occupations(jnp.zeros(2), jnp.ones(2), hbar=0.5))
        [ 1.5 -0.5]
    """
    modes = jnp.fft.fft(mean_field(p, q, hbar))
    return (modes.real**2 + modes.imag**2) / len(modes) - 0.5


def _within_range(edge: ArrayLike) -> ArrayLike:
    """An infinite edge, which takes in a whole tail, becomes the largest number."""
    if xp.asarray(edge).dtype.kind != "f":
        return edge
    largest = np.finfo(jnp.result_type(float)).max
    return xp.clip(xp.asarray(edge, float), -largest, largest)


def histogram(f: PhaseFunction, edges: Numbers) -> PhaseFunction:
    """Make the observable whose mean is the probability that f lies in each bin.

    For a function that is linear in p and q this is the quantum distribution. For any other it is
    that of the Weyl symbol. It has no path gradient: use `gradient="score"`.

    Of spins 1/2, f must be a count, such as the number that are up. It then takes only the values
    that its operator has, and the distribution is exact for independent spins.

    Args:
        f: a real observable.
        edges: those of the bins, in rising order. The outer ones may be infinite. The last bin is
            closed.

    Returns:
        An observable, whose bins lie along a new last axis.

    Example:
        >>> bins = rd.observables.histogram(lambda p, q: q[0], [-np.inf, 0, np.inf])
        >>> print(bins(jnp.zeros(1), jnp.ones(1)))
        [0. 1.]
    """
    checks.require(callable(f), "f", "be a function of (p, q)", f)
    bounds = checks.vector("edges", jax.tree.map(_within_range, edges))
    rise = len(bounds) > 1 and xp.all(on_host(bounds)[1:] > on_host(bounds)[:-1])
    checks.require(rise, "edges", "be two or more numbers that rise", edges)
    is_last = np.arange(len(bounds) - 1) == len(bounds) - 2

    def bins(value: Array, slack: ArrayLike = 0.0) -> Array:
        x = value[..., None]
        above = x + slack >= bounds
        inside = above[..., :-1] & (~above[..., 1:] | (is_last & (x - slack <= bounds[-1])))
        return jnp.where(jnp.isnan(x), jnp.nan, inside * 1.0)

    def probabilities(held: PhaseFunction, *point: Array) -> Array:
        value = jnp.asarray(held(*point))
        checks.require(not jnp.iscomplexobj(value), "f", "return real numbers", value.dtype)
        if (count := count_in(held, *point)) is None:
            return bins(value)
        # A count often falls on an edge, and rounding must not choose its bin.
        values, shares = count
        slack = 1e3 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
        return jnp.einsum("...v,...vb->...b", shares, bins(values, slack))

    return composed(probabilities, f, calls=True)


def occupation_variances(
    H: SystemArgument, alpha: State, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """Estimate the variance <n_i^2> - <n_i>^2 of each mode's occupation.

    A variance is not the mean of any symbol, so it is an `Estimate.map` of two moments. The default
    method is `Aligned`, or `Full` for a number state or an open system. `Reduced` is refused: a
    variance is of the order in hbar that it approximates.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        ts: the output times.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` of shape (times, D).

    Example:
        >>> H, alpha = rd.models.bose_hubbard(2, U=0.01), rd.coherent_state([10, 10])
        >>> variances = rd.observables.occupation_variances(H, alpha, [0.0], method=rd.Full())
        >>> print(np.round(variances.value, -1))
        [[100. 100.]]
    """

    def moments(p: Half, q: Half) -> tuple[Half, Half]:
        return occupations(p, q), occupations_squared(p, q)

    require_modes(alpha)
    has_frame = isinstance(alpha, Gaussian) and not (has_jumps(H) or isinstance(H, Disordered))
    if not (settings.get("method") or settings.get("plan")):
        settings["method"] = Aligned() if has_frame else Full()
    require_unbiased(settings, "a variance")

    def variances(both: Estimate) -> Estimate:
        errors = both.step_error
        step_error = errors and errors[1] + 2 * abs(both.value[0]) * errors[0]
        found = mapped(both, lambda mean: mean[1] - mean[0] ** 2)
        return dataclasses.replace(found, step_error=step_error)

    return estimate(H, alpha, mean_of(moments, alpha), ts, settings, variances)
