"""The mean field of a gas or a lattice: its ground state, and how its energy curves about a state.

A field here is the real array (Im z, Re z), and |z|^2 counts particles. So hbar does not enter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Complex, Float

from .. import _checks as checks
from .._capture import TracedFunction, as_numpy, compiled, is_traced, on_host, xp
from .._core import AnyArray, Count, Numbers, Scalar, is_double

Field = Float[Array, "2 components *grid"]
Operator = Callable[[Field], Field]
_PerComponent = Float[Array, "components *ones"]
# The descent begins again so many times, each with the scale of energy that it has found by then.
_ROUNDS, _MOST_STEPS, _NEWTON_STEPS = 4, 2000, 3
# The first guess has this much noise, so that a symmetry cannot hold it on a saddle.
_NOISE = 0.1
# At this share of the amplitudes a gas is as good as ideal.
_DILUTE = 1e-4


class MeanField(NamedTuple):
    """The Gross-Pitaevskii energy, which has no Weyl correction.

    Attributes:
        energy: a function of Im z and Re z, each as one vector.
        kinetic, potential: the energies of plane waves and of points. They only speed the solvers.
        links: 1 between components that share their particles, and else 0.
    """

    energy: TracedFunction
    kinetic: Float[AnyArray, " components *grid"]
    potential: Float[AnyArray, " components *grid"]
    links: Float[AnyArray, "components components"]

    def at(self, x: Field) -> Scalar:
        return self.energy(x[0].ravel(), x[1].ravel())

    def dot(self, x: Field, y: Field) -> _PerComponent:
        """The scalar product over each set of components that share their particles."""
        each = jnp.sum((x * y).reshape(2, len(self.links), -1), (0, 2))
        return jnp.matmul(self.links, each).reshape(-1, *[1] * (x.ndim - 2))

    def share(self, x: Field, y: Field) -> _PerComponent:
        """How many times x there is in y. It is 0 for a component that is empty."""
        return self.dot(x, y) / _or_1(self.dot(x, x))

    def normalised(self, x: Field, roots: _PerComponent) -> Field:
        return x * (roots / jnp.sqrt(_or_1(self.dot(x, x))))

    def across(self, x: Field, change: Field) -> Field:
        """Take out of a change what alters the number or the phase, or fills an empty component."""
        change = change - sum(own * self.share(own, change) for own in (x, turned(x)))
        return jnp.where(self.dot(x, x) > 0, change, 0)

    def residual(self, x: Field) -> Field:
        """(h - mu) psi, which is 0 for a stationary state."""
        slope = jax.grad(self.at)(x) / 2
        return slope - x * self.share(x, slope)

    def curvature(self, x: Field, scale: Scalar) -> Operator:
        """The operator K of the fluctuations about x, whose energy is change . K change.

        The directions that `across` takes out are given the curvature `scale`.
        """
        slope, hessian = jax.linearize(lambda x: jax.grad(self.at)(x) / 2, x)
        mu = self.share(x, slope)

        def applied(change: Field) -> Field:
            free = self.across(x, change)
            return self.across(x, hessian(free) - mu * free) + scale * (change - free)

        return applied

    def scale(self, x: Field) -> Scalar:
        """A typical particle's energy above the lowest that it could have."""
        waves = jnp.abs(self._transformed(jnp.fft.fftn, as_complex(x))) ** 2
        number, rest, total = jnp.sum(x * x), self.at(x), jnp.zeros(())
        for energies, shares in ((self.kinetic, waves), (self.potential, jnp.sum(x * x, 0))):
            rest -= jnp.sum(energies * shares)
            total += jnp.sum((energies - energies.min()) * shares)
            total += 1e-6 * number * jnp.ptp(energies)
        return _or_1((total + jnp.abs(rest)) / _or_1(number))

    def smoothing(self, scale: Scalar) -> tuple[Operator, Operator]:
        """A preconditioner's factor B and its transpose. B B^T is roughly `scale` over K."""
        in_waves, at_points = (
            (1 + (energies - energies.min()) / scale) ** -0.5
            for energies in (self.kinetic, self.potential)
        )

        def smoothed(x: Field) -> Field:
            waves = in_waves * self._transformed(jnp.fft.fftn, as_complex(x))
            return as_field(self._transformed(jnp.fft.ifftn, waves))

        return lambda x: at_points * smoothed(x), lambda x: smoothed(at_points * x)

    def misfit(self, x: Field) -> Scalar:
        """Roughly the distance to a stationary state. Its square counts particles."""
        scale = self.scale(x)
        factor, transpose = self.smoothing(scale)
        return jnp.linalg.norm(factor(transpose(self.residual(x) / scale)).ravel())

    def _transformed(self, transform: Callable[..., Array], z: Array) -> Array:
        return transform(z, axes=range(1, z.ndim), norm="ortho")


def _or_1(size: AnyArray) -> Array:
    return jnp.where(size > 0, size, 1)


def as_field(z: Complex[AnyArray, " components *grid"]) -> Field:
    return xp.stack([z.imag, z.real])


def as_complex(x: Field) -> Complex[Array, " components *grid"]:
    return lax.complex(x[1], x[0])


def turned(x: Field) -> Field:
    """Multiply z by i."""
    return x[::-1] * np.array([1.0, -1.0]).reshape(2, *[1] * (x.ndim - 1))


def noise(shape: tuple[int, ...]) -> Array:
    """Fixed numbers of no pattern, with a variance of 1."""
    return jnp.sqrt(2) * jnp.sin(jnp.arange(1.0, 1 + np.prod(shape)) ** 2).reshape(shape)


def descended(
    objective: Callable[[Array], Scalar], start: Array, factor: Operator, tolerance: float
) -> Array:
    """Minimise by L-BFGS, in steps that `factor` smooths. The result has no derivative."""
    solution: optx.Solution = optx.minimise(
        lambda move, _: objective(start + factor(move)),
        optx.LBFGS(tolerance, tolerance),
        jnp.zeros_like(start),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    return start + factor(solution.value)


def ground_state(
    field: MeanField, particles: Numbers, guess: Complex[AnyArray, " components *grid"] | None
) -> Complex[Array, " components *grid"]:
    """The amplitudes of least energy that hold these particles, or NaN if jit hides a refusal."""
    numbers, count = on_host(checks.vector("particles", particles)), len(field.links)
    rule = "be one number" + f", or one for each of the {count} components" * (count > 1)
    checks.require(len(numbers) in (1, count), "particles", rule, particles)
    is_positive = (numbers.min() >= 0) & (numbers.max() > 0)
    valid = checks.require(is_positive, "particles", "be positive", particles)
    if len(numbers) < count:
        rule = "be one number for each component, unless a coupling joins them all"
        valid &= checks.require(xp.all(field.links > 0), "particles", rule, particles)
    else:
        rule = "be one number, since the coupling moves them between the components"
        valid &= checks.require(xp.sum(field.links) == count, "particles", rule, particles)
    shape = field.kinetic.shape
    if guess is not None:
        is_filled = field.links @ xp.abs(guess).reshape(count, -1).sum(1) > 0
        rule = "not be 0 in a component that has particles"
        valid &= checks.require(xp.all(is_filled | (numbers == 0)), "guess", rule, guess)
    start = as_field(np.ones(shape) if guess is None else guess)
    z, misfit = _ground_state(
        field, numbers * np.ones(count), start, guess is None, is_varied=is_traced(field, numbers)
    )
    valid &= checks.ensure(
        on_host(misfit) < (1e-6 if is_double() else 1e-3),
        lambda: (
            f"The search for the ground state did not converge: it is still off by "
            f"{as_numpy(misfit):.1e} of its size. Check that the energy has a lower bound, or pass "
            "a closer `guess`."
        ),
    )
    return z if valid is True else z * jnp.where(valid, 1, jnp.nan)


@compiled("is_varied", runs_seldom=True)
def _ground_state(
    field: MeanField,
    numbers: Float[AnyArray, " components"],
    start: Field,
    is_free: bool,
    is_varied: bool,
) -> tuple[Complex[Array, " components *grid"], Scalar]:
    is_filled = numbers > 0
    roots = jnp.where(is_filled, jnp.sqrt(_or_1(numbers)), 0).reshape(-1, *[1] * (start.ndim - 2))
    x = _minimum(*lax.stop_gradient((field, roots, start)), is_free)
    x = _polished(*lax.stop_gradient((field, roots, x)))
    if is_varied:
        x = _with_derivatives(field, roots, x)
    misfit = lax.stop_gradient(field.misfit(x) / jnp.sqrt(jnp.sum(x * x)))
    return _made_real(as_complex(x), field.links), misfit


def _newton_step(field: MeanField, x: Field, slope: Field) -> Field:
    still, at, size = lax.stop_gradient((field, x, jnp.sum(x * x)))
    scale = still.scale(at)
    (factor, transpose), curvature = still.smoothing(scale), field.curvature(x, scale)
    # Levenberg's damping keeps the step finite along a flat direction, as a soliton has.
    damping = jnp.sqrt(jnp.sum((still.residual(at) / scale) ** 2) / size) + 1e-12
    return cg(
        lambda change: curvature(change) / scale + damping * change,
        field.across(x, slope) / scale,
        tol=jnp.finfo(x.dtype).eps ** 0.6,
        maxiter=_MOST_STEPS,
        M=lambda change: factor(transpose(change)),
    )[0]


def _polished(field: MeanField, roots: _PerComponent, x: Field) -> Field:
    """Take Newton's steps, for as long as they do good. A descent gives only half the digits."""

    def newton(x: Field, _: None) -> tuple[Field, None]:
        moved = field.normalised(x - _newton_step(field, x, here := field.residual(x)), roots)
        return jnp.where(jnp.sum(field.residual(moved) ** 2) < jnp.sum(here**2), moved, x), None

    return lax.scan(newton, x, None, _NEWTON_STEPS)[0]


def _with_derivatives(field: MeanField, roots: _PerComponent, x: Field) -> Field:
    """Newton's steps of no length from the minimum have the minimum's own derivatives."""

    def newton(x: Field, _: None) -> tuple[Field, None]:
        slope = field.residual(x)
        step = _newton_step(field, x, slope - lax.stop_gradient(slope))
        return field.normalised(x - step, roots), None

    return lax.scan(newton, field.normalised(x, roots), None, _NEWTON_STEPS)[0]


def _minimum(field: MeanField, roots: _PerComponent, start: Field, is_free: bool) -> Field:
    """Descend from `start`. If it `is_free`, also go by way of the ideal gas, and take the lower.

    The ideal gas has no false minima, so that way finds a current which a flux calls for.
    """

    def descend(unit: Field, row: tuple[Scalar, Scalar]) -> tuple[Field, None]:
        dilution, shaking = row
        unit += shaking * jnp.abs(as_complex(unit)) * noise(unit.shape)
        x = field.normalised(unit, dilution * roots)
        scale = field.scale(x)

        def energy(unit: Field) -> Scalar:
            return field.at(field.normalised(unit, dilution * roots)) / (scale * jnp.sum(x * x))

        unit = field.normalised(unit, jnp.ones(()))
        tolerance = float(jnp.finfo(x.dtype).eps) ** 0.6
        return descended(energy, unit, field.smoothing(scale)[0], tolerance), None

    def attempt(number: Count, best: Field) -> Field:
        rounds = np.arange(_ROUNDS)
        rows = jnp.where(rounds < number, _DILUTE, 1), jnp.where(rounds <= number, _NOISE, 0)
        found = field.normalised(lax.scan(descend, start, rows)[0], roots)
        gain = (field.at(best) - field.at(found)) / (field.scale(best) * jnp.sum(best * best))
        return jnp.where((number == 0) | (gain > 1e-9), found, best)

    return lax.fori_loop(0, 1 + is_free, attempt, start)


def _made_real(z: Array, links: AnyArray) -> Array:
    """Turn each set of linked components, so that it is real and positive where it is largest."""
    flat = z.reshape(len(z), -1)
    # Of places that are equal but for rounding, the first is taken.
    sizes = lax.stop_gradient(jnp.abs(flat)) * np.linspace(1, 1 - 1e-6, z.size).reshape(flat.shape)
    peaks = flat.ravel()[jnp.argmax((links[:, :, None] * sizes).reshape(len(z), -1), 1)]
    peaks = jnp.where(peaks == 0, 1, peaks)
    return (flat * (jnp.abs(peaks) / peaks)[:, None]).reshape(z.shape)
