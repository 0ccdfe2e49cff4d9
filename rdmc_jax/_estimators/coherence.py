"""A gas's coherence: g1, g2 and the condensate fraction.

Each is a ratio of means, so it is an `Estimate.map` of normally ordered moments. The modes of any
other model count as the sites of a ring.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, Unpack, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from .. import _checks as checks
from .._capture import compiled, hbar_or_default
from .._core import AnyArray, Half, Numbers, PhaseFunction, Scalar
from .._physics import (
    Lindblad,
    Sequence,
    State,
    SystemArgument,
    example_of,
    has_jumps,
    require_state,
)
from .._reduction import Reduced
from .._results import Estimate, mapped, on_scale
from .._running import Keywords
from .expectation_values import ensemble, mean_of
from .pipeline import estimate, with_plans_keywords

Place = int | tuple[int, ...] | list[int]
_Modes = Complex[Array, "*times D modes"]
# The pilot that finds the condensate's mode keeps about so many amplitudes, within these counts.
_PILOT_NUMBERS, _FEWEST_PILOTS, _MOST_PILOTS = 2**22, 32, 256
_PILOT_KEY, _PILOT_TOLERANCE, _POWER_STEPS = 2**62 + 1, 1e-5, 8
# The run applies the density matrix to the pilot's fullest modes, which have so many entries.
_MODE_NUMBERS, _FEWEST_MODES, _MOST_MODES = 2**12, 2, 16


@runtime_checkable
class _Gas(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def positions(self) -> tuple[AnyArray, ...]: ...


class _Sites(NamedTuple):
    """How the modes are laid out. Any components come before the grid's `axes`."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, H: object, alpha: State) -> "_Sites":
        require_modes(alpha)
        if isinstance(H := example_of(H), Lindblad | Sequence):
            each = (cls.of(part, alpha) for part in H.parts)
            return max(each, key=lambda sites: len(sites.shape))
        if isinstance(H, _Gas):
            return cls(H.shape, tuple(range(-len(H.positions), 0)))
        return cls((alpha.dof,), (-1,))

    def amplitudes(self, p: Half, q: Half) -> Complex[Array, "*shape"]:
        return ((q + 1j * p) / jnp.sqrt(2 * hbar_or_default(None))).reshape(self.shape)

    def marking(self, point: Place) -> Float[np.ndarray, "*grid"]:
        """1 at the point, and 0 elsewhere."""
        grid, index = self.shape[self.axes[0] :], np.array(point, object, ndmin=1)
        rule = f"be an index for each axis of the grid {grid}"
        checks.require(index.shape == (len(grid),), "point", rule, point)
        marks = np.zeros(grid)
        both = zip(index, grid, strict=True)
        marks[tuple(checks.whole_number("point", i, -n, n - 1) for i, n in both)] = 1
        return marks

    def at(self, marks: np.ndarray, values: Array) -> Array:
        return jnp.sum(marks * values, self.axes, keepdims=True)

    def convolved(self, values: Array) -> Array:
        """The sum over x of conj(values(x)) values(x + r), for each r."""
        waves = jnp.fft.fftn(values, axes=self.axes)
        return jnp.fft.ifftn(_squared(waves), axes=self.axes)


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _over(top: Array, bottom: Array, power: float = 1) -> Array:
    """A ratio that is NaN where there are no particles, without harm to the other gradients."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1) ** power, jnp.nan)


def require_modes(alpha: State) -> None:
    require_state("alpha", example_of(alpha))
    checks.require(
        not alpha.space.spins, "alpha", "have only modes here, and no spins", type(alpha)
    )


def require_unbiased(settings: Keywords, what: str) -> None:
    method = with_plans_keywords(settings).get("method")
    rule = f"be rd.Auto(), Aligned() or Full(), since the bias of {what} is not checked"
    checks.require(not isinstance(method, Reduced), "method", rule, type(method))


def ratio_of_means(
    name: str,
    H: SystemArgument,
    alpha: State,
    moments: PhaseFunction,
    ratio: Callable[..., Array],
    ts: Numbers,
    settings: Keywords,
) -> Estimate:
    """Estimate the moments, and apply `ratio` to their means."""
    require_unbiased(settings, name)
    return estimate(H, alpha, mean_of(moments, alpha), ts, settings, partial(_as, name, ratio))


def _as(name: str, ratio: Callable[..., Array], means: Estimate) -> Estimate:
    return dataclasses.replace(on_scale(mapped(means, lambda both: ratio(*both)), 1), quantity=name)


def g1(
    H: SystemArgument,
    alpha: State,
    ts: Numbers,
    *,
    point: Place | None = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate the first-order coherence of each component of a gas.

    By default it is the integral of <psi^+(x) psi(x + r)> over x, divided by the number of
    particles, at each separation r = `gas.positions`. That falls off over a trapped cloud's size
    even for a pure condensate. Given the grid's indices of a `point` y, it is <psi^+(y) psi(x)> /
    sqrt(n(y) n(x)) at each x, which is NaN where a density is not positive.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        ts: the output times.
        point: the grid's indices of y, if it is to be held still.
        **settings: the keywords of `rd.expectation`.

    Returns:
        A complex `Estimate` that has time first, and then the shape of the gas.

    Example:
        >>> H, alpha = rd.models.bose_hubbard(2, U=0.01), rd.coherent_state([10, 10])
        >>> print(np.round(rd.observables.g1(H, alpha, [0.0], method=rd.Full()).value.real, 2))
        [[1. 1.]]
    """
    sites = _Sites.of(H, alpha)
    marks = sites.marking((0,) * len(sites.axes) if point is None else point)

    def moments(p: Half, q: Half) -> tuple[Array, Array]:
        z = sites.amplitudes(p, q)
        if point is None:
            products = sites.convolved(z) - marks.size / 2 * marks
            return products, sites.at(marks, products.real)
        return sites.at(marks, z).conj() * z - marks / 2, _squared(z) - 0.5

    def ratio(products: Array, n: Array) -> Array:
        if point is None:
            return _over(products, n)
        return _over(products, jnp.maximum(sites.at(marks, n), 0) * n, 0.5)

    return ratio_of_means("g1", H, alpha, moments, ratio, ts, settings)


def g2(
    H: SystemArgument,
    alpha: State,
    ts: Numbers,
    *,
    point: Place | str | None = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate the normally ordered second-order coherence of each component of a gas.

    It is <psi^+(y) psi^+(x) psi(x) psi(y)> over n(y) n(x), and so is 1 for a coherent state. By
    default both are integrated over y at each separation x - y = `gas.positions`. Given the grid's
    indices of a `point`, y stays there. With `point="same"`, y is x. It is NaN where the divisor is
    not positive.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        ts: the output times.
        point: the grid's indices of y, or "same".
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` that has time first, and then the shape of the gas.

    Example:
        >>> H, alpha = rd.models.bose_hubbard(2, U=0.01), rd.coherent_state([10, 10])
        >>> print(np.round(rd.observables.g2(H, alpha, [0.0], method=rd.Full()).value, 2))
        [[1. 1.]]
    """
    sites, is_local = _Sites.of(H, alpha), isinstance(point, str) and point == "same"
    marks = sites.marking((0,) * len(sites.axes) if point is None or is_local else point)  # type: ignore[arg-type]

    def pairs(n: Array) -> Array:
        if point is None:
            return sites.convolved(n).real
        return n * (n if is_local else sites.at(marks, n))

    def moments(p: Half, q: Half) -> tuple[Array, Array]:
        n = _squared(sites.amplitudes(p, q)) - 0.5
        own = n + 0.25  # A mode's product with itself has this much more than its normal order.
        own = jnp.sum(own, sites.axes, keepdims=True) if point is None else own
        return pairs(n) - (own if is_local else marks * own), n

    return ratio_of_means(
        "g2", H, alpha, moments, lambda top, n: _over(top, pairs(n)), ts, settings
    )


def condensate_fraction(
    H: SystemArgument, alpha: State, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """Estimate the largest eigenvalue of the one-body density matrix, over the number of particles.

    That is Penrose and Onsager's measure, and its mode may span the components. No matrix is
    formed. A pilot finds the 2 to 16 fullest modes at each time, and the run applies the matrix to
    those. If there is no condensate, and more modes than that are about equally full, the result
    may be too low by their spread.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        ts: the output times.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` with one number for each time.

    Example:
        >>> H, alpha = rd.models.bose_hubbard(2, U=0.01), rd.coherent_state([10, 10])
        >>> print(np.round(rd.observables.condensate_fraction(H, alpha, [0.0]).value, 2))
        [1.]
    """
    require_unbiased(settings, "condensate_fraction")
    require_modes(alpha)
    times, sites = checks.times(ts), _Sites((alpha.dof,), (-1,))
    count = np.clip(_PILOT_NUMBERS // (len(times) * alpha.dof), _FEWEST_PILOTS, _MOST_PILOTS)
    passed: PyTree = {key: settings[key] for key in ("start", "breaks") if key in settings}  # type: ignore[literal-required]
    tolerance = None if has_jumps(H) else _PILOT_TOLERANCE
    pilots = ensemble(H, alpha, times, samples=count, key=_PILOT_KEY, ode_tol=tolerance, **passed)
    size = np.clip(_MODE_NUMBERS // alpha.dof, _FEWEST_MODES, _MOST_MODES)
    bases = _fullest_modes(*lax.stop_gradient(cast(tuple[Array, Array], pilots)), int(size))

    def moments(p: Half, q: Half, t: Scalar) -> tuple[Array, Array]:
        z, basis = sites.amplitudes(p, q), bases[jnp.argmin(jnp.abs(lax.stop_gradient(times) - t))]
        return jnp.outer(z, z.conj() @ basis) - basis / 2, jnp.sum(_squared(z) - 0.5)

    def fraction(means: Estimate) -> Estimate:
        deviations = lax.stop_gradient(cast(tuple, means.deviations)[0])
        return _as("condensate_fraction", partial(_fraction, bases, deviations), means)

    return estimate(H, alpha, mean_of(moments, alpha), times, settings, fraction)


@compiled("count")
def _fullest_modes(p: Float[Array, "times samples D"], q: Array, count: int) -> _Modes:
    def of(z: Complex[Array, "samples D"]) -> Array:
        def iterated(_: int, basis: Array) -> Array:
            return jnp.linalg.qr(z.T @ (z.conj() @ basis))[0]

        z = jnp.nan_to_num(z)
        z /= jnp.abs(z).max()
        return lax.fori_loop(0, _POWER_STEPS, iterated, jnp.linalg.qr(z[:count].T)[0])

    return jax.vmap(of)(lax.complex(q, p))


@compiled()
@jax.vmap
def _fraction(basis: _Modes, deviations: Array, images: _Modes, number: Array) -> Array:
    """Take the fullest mode that the basis spans, and improve it by one step of power iteration."""
    within = lax.stop_gradient(jnp.nan_to_num(basis.conj().T @ images))
    mode = jnp.linalg.eigh(within)[1][:, -1]
    image = images @ mode
    # The sampling error of each entry adds its square to the image's length.
    length = jnp.sum(_squared(image)) - jnp.sum(_squared(deviations @ mode))
    return _over(_over(length, jnp.vdot(basis @ mode, image).real), number)
