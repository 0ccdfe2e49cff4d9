"""A condensate with the vacuum and thermal noise of its Bogoliubov modes.

Let K be the curvature of the mean field's energy. The modes' energies e are the roots of the
eigenvalues of M = -(Omega K)^2. In units of the vacuum's, the covariance is then S S^T with

    S = sqrt(e coth(e / 2T)) K^(-1/2),

where the first factor is a function of M. A small system gets that as a matrix. A large one applies
the two functions to each start as Chebyshev series, so it needs no mode and leaves none out. If it
is uniform, an FFT does the same.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.fft import dct
from jaxtyping import Array, ArrayLike, Complex, Float

from .. import _checks as checks
from .._capture import TracedFunction, as_numpy, compiled, is_traced, known, on_host, repeat, xp
from .._core import (
    AccuracyWarning,
    AnyArray,
    Condition,
    Count,
    Matrix,
    Normals,
    Points,
    Scalar,
    warn,
)
from .condensate import Field, MeanField, Operator, as_field, descended, noise, turned
from .gaussian import GaussianState
from .maps import MOST_DENSE_DOF
from .state import State
from .thermal import mode_energies, thermal_energy

# A stationary state may be so far from `psi` that the difference holds this many particles.
_MOST_MISFIT = 0.01
# A direction is flat if its curvature is under this share of the highest.
_FLAT = 1e-11
# The noise is warned of if it holds more than this share of the condensate's particles.
_MOST_DEPLETION = 0.5
# The series' relative error, and the most terms that it may take for that.
_SERIES_ERROR, _MOST_TERMS = 1e-4, 2**16
# Power iteration is within a few percent of the highest curvature after this many steps.
_POWER_STEPS, _MARGIN = 300, 1.15
_Fields = Float[Array, "lanes 2 components *grid"]


class _Findings(NamedTuple):
    misfit: Scalar
    lowest: Scalar  # This and the next are curvatures, over a typical particle's energy.
    highest: Scalar
    depletion: Scalar  # The number of particles outside the condensate.


def bogoliubov_state(
    field: MeanField,
    z: Complex[AnyArray, " components *grid"],
    temperature: ArrayLike,
    hbar: Scalar,
) -> State:
    """The state about the amplitudes z. Under jit it is NaN where it would have been refused."""
    temperature = checks.scalar("temperature", temperature)
    rule = "not be negative"
    valid = checks.require(on_host(temperature) >= 0, "temperature", rule, temperature)
    x = as_field(on_host(z))
    valid &= checks.require(xp.any(x != 0), "psi", "not be 0 everywhere", z)
    if z.size <= MOST_DENSE_DOF:
        covariance, findings = _as_matrix(field, x, temperature)
        p, q = _point(x, hbar, valid & _is_usable(findings, x))
        recipe = BogoliubovState(p, q, hbar, field.energy, temperature, None)
        return SmallBogoliubovState(recipe, on_host(hbar) / 2 * on_host(covariance))
    factor, findings = _by_waves(field, x, temperature) or _by_series(field, x, temperature)
    p, q = _point(x, hbar, valid & _is_usable(findings, x))
    return BogoliubovState(p, q, hbar, field.energy, temperature, factor)


def _point(x: Field, hbar: Scalar, valid: Condition) -> tuple[Array, Array]:
    p, q = x.reshape(2, -1) * xp.sqrt(2 * on_host(hbar)) * xp.where(valid, 1, np.nan)
    return jnp.asarray(p), jnp.asarray(q)


def _is_usable(findings: _Findings, x: Field) -> Condition:
    misfit, lowest, highest, depletion = map(on_host, findings)
    number, eps = xp.sum(x * x), np.finfo(misfit.dtype).eps
    valid = checks.ensure(
        misfit**2 <= _MOST_MISFIT + 1e6 * eps**2 * number,
        lambda: (
            f"psi must be stationary, but it is off by about {as_numpy(misfit / number**0.5):.1e} "
            "of its size. Take it from `ground_state` of this same model, which may have it as its "
            "`guess`. For a quench, make the state with the model as it was before."
        ),
    )
    # An error in psi gives a flat direction a curvature of about its own size.
    flat = max(_FLAT, 10 * eps) * highest + 10 * misfit / number**0.5
    valid &= checks.ensure(
        lowest > -flat,
        lambda: (
            "psi must be stable, but it is unstable: some small change lowers its energy, as for "
            "a dark soliton or a vortex at rest in a trap. It then has no thermal state. Use "
            "`coherent_state`, or a frame in which it is a minimum."
        ),
    )
    valid &= checks.ensure(
        lowest > flat,
        lambda: (
            "psi must be stable, but some change costs it no energy, as a free soliton's move "
            "does. The noise would be infinite. Pin it with a potential, or use `coherent_state`."
        ),
    )
    valid &= checks.ensure(
        xp.isfinite(depletion),
        lambda: (
            f"psi must have modes whose energies a series of {_MOST_TERMS:,} terms can span, but "
            "the slowest is too slow beside the fastest. Use a coarser grid, or a lower potential "
            f"far from the cloud. With up to {MOST_DENSE_DOF:,} points there is no such limit."
        ),
    )
    if (share := known(depletion / number)) is not None and share > _MOST_DEPLETION:
        warn(
            f"Bogoliubov's theory needs few particles outside the condensate, but this state has "
            f"{share:.2g} for each one in it, so it is far from stationary. Lower the temperature "
            "or g.",
            AccuracyWarning,
        )
    return valid


class SmallBogoliubovState(GaussianState):
    """The state as a matrix. A result file tells it by how it was made, which takes far less."""

    recipe: "BogoliubovState"

    def __init__(self, recipe: "BogoliubovState", covariance: AnyArray) -> None:
        super().__init__(recipe.p, recipe.q, covariance, recipe.hbar)
        self.recipe = recipe

    @property
    def stand_in(self) -> State:
        return self.recipe


@compiled(runs_seldom=True)
def _as_matrix(field: MeanField, x: Field, temperature: Scalar) -> tuple[Matrix, _Findings]:
    """Return the covariance over the vacuum's."""

    def matrix(operator: Operator) -> Matrix:
        return jax.vmap(operator)(one.reshape(-1, *x.shape)).reshape(one.shape)

    one, scale = jnp.eye(x.size), lax.stop_gradient(field.scale(x))
    curvature, across = matrix(field.curvature(x, scale)) / scale, matrix(partial(field.across, x))
    energies, inverse = mode_energies(jnp.linalg.cholesky(curvature), temperature / scale, 1.0)
    covariance = 2 * across @ inverse.T @ energies @ inverse @ across + one - across
    values = jnp.linalg.eigvalsh(lax.stop_gradient(curvature))
    depletion = (jnp.trace(covariance) - x.size) / 4
    findings = _Findings(field.misfit(x), values[0], jnp.abs(values).max(), depletion)
    return (covariance + covariance.T) / 2, lax.stop_gradient(findings)


class _Series(NamedTuple):
    """The Chebyshev series of a function between two bounds."""

    low: Scalar
    high: Scalar
    coefficients: Float[Array, " most_terms"]
    terms: Count

    @classmethod
    def of(cls, function: Callable[[Array], Array], low: Scalar, high: Scalar) -> "_Series":
        angles = jnp.pi * (jnp.arange(2 * _MOST_TERMS) + 0.5) / (2 * _MOST_TERMS)
        values = function(low + (high - low) * jnp.cos(angles / 2) ** 2)
        coefficients = (dct(values) / len(values)).at[0].divide(2)
        rounding = jnp.finfo(values.dtype).eps * values.max()
        tails = lax.cumsum(jnp.maximum(jnp.abs(coefficients) - rounding, 0), reverse=True)
        terms = jnp.sum(tails > _SERIES_ERROR * values.min())
        fits = (terms <= _MOST_TERMS) & (low > 0)
        kept = coefficients[:_MOST_TERMS] * jnp.where(fits, 1, jnp.nan)
        return cls(low, high, kept, jnp.where(fits, jnp.maximum(terms, 2), 2))

    def applied(self, operator: Operator, fields: _Fields) -> _Fields:
        """Apply the function of an operator, by Clenshaw's recurrence."""
        middle, rate = (self.high + self.low) / 2, 4 / (self.high - self.low)

        def step(carry: tuple[Scalar, _Fields, _Fields]) -> tuple[Scalar, _Fields, _Fields]:
            term, last, before = carry
            doubled = (jax.vmap(operator)(last) - middle * last) * rate
            own = self.coefficients[term.astype(int)] * fields
            return term - 1, own + doubled * jnp.where(term > 0, 1, 0.5) - before, last

        zero = jnp.zeros_like(fields)
        return repeat(step, self.terms, (self.terms - jnp.ones(()), zero, zero))[1]


class _BySeries(NamedTuple):
    """S, for any condensate. The series take energies in units of `scale`."""

    field: MeanField
    x: Field
    scale: Scalar
    of_curvature: _Series
    of_squares: _Series

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    def applied(self, normals: _Fields) -> _Fields:
        curvature = _scaled_curvature(self.field, self.x, self.scale)
        free = jax.vmap(partial(self.field.across, self.x))(normals)
        shaped = self.of_squares.applied(
            lambda change: -turned(curvature(turned(curvature(change)))),
            self.of_curvature.applied(curvature, free),
        )
        return shaped + (normals - free)


def _scaled_curvature(field: MeanField, x: Field, scale: Scalar) -> Operator:
    curvature = field.curvature(x, scale)
    return lambda change: curvature(change) * (1 / scale)


@compiled()
def _by_series(field: MeanField, x: Field, temperature: Scalar) -> tuple[_BySeries, _Findings]:
    still, at = lax.stop_gradient((field, x))
    scale = still.scale(at)
    lowest, slowest, highest = _spectral_range(still, at, scale)
    high = _MARGIN * highest

    def amplitude(squares: Array) -> Array:
        return jnp.sqrt(2 * thermal_energy(squares / 4, temperature / scale))

    of_curvature = _Series.of(lax.rsqrt, lowest / _MARGIN, high)
    of_squares = _Series.of(amplitude, jnp.sign(lowest) * (slowest / _MARGIN) ** 2, high**2)
    factor = _BySeries(field, x, scale, of_curvature, of_squares)
    normals = noise((2, *x.shape))
    depletion = jnp.sum(lax.stop_gradient(factor).applied(normals) ** 2 - normals**2) / 8
    return factor, _Findings(still.misfit(at), lowest, highest, depletion)


def _spectral_range(field: MeanField, x: Field, scale: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The lowest curvature, the lowest mode's energy and the highest curvature, over `scale`.

    No mode's energy is above the last. The lowest is the least energy of a pair of changes, over
    their symplectic area.
    """
    curvature, factor = _scaled_curvature(field, x, scale), field.smoothing(scale)[0]
    start, tolerance = noise(x.shape) / x.size**0.5, float(jnp.finfo(x.dtype).eps) ** 0.5

    def quotient(change: Field) -> Scalar:
        return jnp.vdot(change, curvature(change)) / jnp.vdot(change, change)

    def energy(pair: Array) -> Scalar:
        area = jnp.abs(jnp.vdot(turned(pair[0]), pair[1]))
        return jnp.vdot(pair, jax.vmap(curvature)(pair)) / (2 * area)

    def stretched(_: Count, change: Field) -> Field:
        return (image := curvature(change)) / jnp.sqrt(jnp.vdot(image, image))

    smooth = factor(factor(start))
    smooth /= jnp.sqrt(jnp.vdot(smooth, smooth))
    lowest = quotient(descended(quotient, smooth, factor, tolerance))
    pair = jnp.stack([smooth, turned(smooth)])
    slowest = lax.cond(
        lowest > 0,
        lambda: energy(descended(energy, pair, jax.vmap(factor), tolerance)),
        lambda: lowest,
    )
    return lowest, slowest, jnp.abs(quotient(lax.fori_loop(0, _POWER_STEPS, stretched, start)))


class _ByWaves(NamedTuple):
    """S, where each plane wave's Im z and Re z are scaled by themselves."""

    gains: Float[Array, "2 components *grid"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gains.shape

    def applied(self, normals: _Fields) -> _Fields:
        axes = range(3, normals.ndim)
        return jnp.fft.ifftn(self.gains * jnp.fft.fftn(normals, axes=axes), axes=axes).real


def _by_waves(field: MeanField, x: Field, temperature: Scalar) -> tuple[_ByWaves, _Findings] | None:
    """Return None unless the condensate is uniform. A traced one may be varied so as not to be."""
    if is_traced(field, x, temperature):
        return None
    if np.ptp(x.reshape(2 * x.shape[1], -1), 1).max() > 1e-9 * np.abs(x).max():
        return None
    is_exact, *found = _waves(field, x, temperature)
    return tuple(found) if known(is_exact) else None  # type: ignore[return-value]


@compiled()
def _waves(field: MeanField, x: Field, temperature: Scalar) -> tuple[Array, _ByWaves, _Findings]:
    scale, axes = field.scale(x), range(2, x.ndim)
    curvature, first = _scaled_curvature(field, x, scale), (..., *[0] * len(axes))
    values = jnp.fft.fftn(curvature(jnp.zeros_like(x).at[first].set(1)), axes=axes).real
    image = curvature(probe := noise(x.shape))
    error = jnp.abs(image - _ByWaves(values).applied(probe[None])[0]).max()
    energies = 2 * thermal_energy(values[0] * values[1] / 4, temperature / scale)
    variances = jnp.where(field.dot(x, x) > 0, energies / values, 1).at[first].set(1)
    findings = _Findings(
        field.misfit(x), values.min(), jnp.abs(values).max(), jnp.sum(variances - 1) / 4
    )
    is_exact = error <= 1e-3 * jnp.abs(values).min()
    return is_exact, _ByWaves(jnp.sqrt(variances)), findings


class BogoliubovState(State):
    """The state of a large system, which keeps no matrix."""

    may_suit_spherical: ClassVar[bool] = True

    energy: TracedFunction
    temperature: Scalar
    factor: _BySeries | _ByWaves | None  # It is None in a small state's recipe.

    @property
    def is_matrix_free(self) -> bool:
        return True

    @property
    def is_costly(self) -> bool:
        return isinstance(self.factor, _BySeries)

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {"mean_field": self.energy}

    def shape_parameters(self) -> dict[str, Array]:
        # The shift lets two states agree whose psi differ only by a solver's rounding.
        shift = 4 * jnp.abs(self.centroid).max()
        return {"p": self.p + shift, "q": self.q + shift, "temperature": self.temperature}

    def displacements(self, normals: Normals) -> Points:
        assert self.factor is not None
        shaped = self.factor.applied(normals.T.reshape(-1, *self.factor.shape))
        return jnp.sqrt(self.hbar / 2) * shaped.reshape(len(shaped), -1).T

    def in_widths(self, displacements: Points) -> Points:
        return displacements / jnp.sqrt(self.hbar / 2)

    def probes(self, normals: Normals) -> Points:
        return self.centroid[:, None] + jnp.sqrt(self.hbar / 2) * normals
