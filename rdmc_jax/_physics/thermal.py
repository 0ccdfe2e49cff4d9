"""Thermal states of a Hamiltonian's normal modes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import ArrayLike

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    capture_scalar,
    compiled,
    known,
    on_host,
    require_hessian,
    show,
    with_hbar,
    without_gradient,
)
from .._core import (
    AccuracyWarning,
    Flag,
    Matrix,
    Numbers,
    PhaseFunction,
    Point,
    Scalar,
    is_double,
    joined,
    omega,
    warn,
)
from .drawn import custom_state
from .flat_directions import FLAT, SOFT, polished
from .gaussian import GaussianState
from .maps import require_room_for_matrix
from .state import State

# How far the minimum may lie from the point that was given, in the state's widths.
_MOST_OFFSET = 0.05
# At one width, the force may be off by the first factor without a warning, and by the second
# without a refusal.
_ANHARMONIC, _MOST_ANHARMONIC = 5.0, 100.0
_MATRICES = 12
# So many of the lowest frequencies are listed in a refusal.
_LISTED = 10


@overload
def thermal_state(
    H: PhaseFunction, p: Numbers, q: Numbers, temperature: ArrayLike, hbar: ArrayLike = 1.0
) -> GaussianState: ...
@overload
def thermal_state(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    temperature: ArrayLike,
    hbar: ArrayLike = 1.0,
    *,
    zero_modes: Literal["refuse", "freeze"] | int,
) -> State: ...
def thermal_state(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    temperature: ArrayLike,
    hbar: ArrayLike = 1.0,
    *,
    zero_modes: Literal["refuse", "freeze"] | int = "refuse",
) -> State:
    """Make the Wigner density of H's normal modes about a minimum, at a temperature.

    A mode of frequency w has the energy (hbar w / 2) coth(hbar w / 2 T), so a temperature of 0
    gives the ground state. It is exact for a quadratic H. Otherwise it is not quite stationary. A
    driven H is read at t = 0. Under jit the state is NaN where an eager call would be refused.

    Args:
        H: the Hamiltonian.
        p, q: its minimum.
        temperature: in units of energy, so that k_B = 1.
        hbar: the reduced Planck constant, in your units.
        zero_modes: a direction that is flat, or nearly so, has no thermal state, and is refused by
            default. With "freeze", it and its momentum get no width. That suits a molecule's
            translations and rotations. A number freezes so many of the softest directions, for a
            surface whose symmetries are not exact.

    Returns:
        A `GaussianState`, or with frozen modes a state like those of `custom_state`.

    Example:
        >>> ground = rd.thermal_state(rd.models.harmonic(omega=2.0), p=0, q=0, temperature=0)
        >>> print(np.round(np.diag(ground.covariance), 6))
        [1.   0.25]
    """
    x, hbar = checks.phase_point(p, q), checks.positive("hbar", hbar)
    temperature = checks.scalar("temperature", temperature)
    checks.require(on_host(temperature) >= 0, "temperature", "not be negative", temperature)
    if isinstance(zero_modes, str):
        rule = "be 'refuse' or 'freeze', or a count"
        checks.require(zero_modes in ("refuse", "freeze"), "zero_modes", rule, zero_modes)
    else:
        zero_modes = checks.whole_number("zero_modes", zero_modes, 0, len(x) // 2 - 1)
    freezes = zero_modes not in ("refuse", 0)
    count = None if isinstance(zero_modes, str) else zero_modes
    checks.require(is_double() or not freezes, "zero_modes", "be 'refuse' in float32", zero_modes)
    with with_hbar(hbar):
        captured = capture_scalar("H", H, len(x) // 2, may_be_timed=True).at(0.0)
    require_hessian("H", captured)
    require_room_for_matrix(len(x), _MATRICES)
    problem = captured, x, temperature, hbar
    fit = _fitted_frozen(*problem, count) if freezes else _fitted(*problem)
    if known(fit.offset) is not None:
        if not np.isfinite(known(fit.offset)):
            _require_smooth(*without_gradient((captured, x)))
        _report(jax.tree.map(known, fit), freezes)
    if freezes:
        return custom_state(lambda n: jnp.split(fit.minimum + fit.spread @ n, 2), len(x), hbar)
    at_p, at_q = jnp.split(x, 2)
    return GaussianState(at_p, at_q, fit.spread, hbar)


class _Fit(NamedTuple):
    spread: Matrix  # The covariance, or a factor of it if flat directions are frozen.
    minimum: Point
    offset: Scalar  # NaN unless the Hessian is positive definite, by more than its rounding.
    anharmonicity: Scalar
    # The lowest squared frequencies over the highest, if they leave it open which are flat.
    unclear: Point | None = None

    def nan_if_refused(self, temperature: Scalar) -> "_Fit":
        usable = (self.offset <= _MOST_OFFSET) & (self.anharmonicity <= _MOST_ANHARMONIC)
        return self._replace(spread=jnp.where(usable & (temperature >= 0), self.spread, jnp.nan))


def _require_smooth(H: TracedFunction, x: Point) -> None:
    """A Hessian that is NaN, or is far from that of a point nearby, is no saddle's."""
    nudge = (
        1e-4
        * np.abs(known(x)).reshape(2, -1).max(1, keepdims=True)
        * np.sin(np.arange(len(x)) ** 2).reshape(2, -1)
    )
    here, nearby = (known(_hessian(H, each)) for each in (x, x + nudge.ravel()))
    sizes = np.sqrt(np.abs(nearby.diagonal()) + np.abs(here.diagonal()))
    sizes = np.repeat(sizes.reshape(2, -1).max(1), len(x) // 2)
    is_flat = np.abs(here) < 1e-12 * np.abs(nearby).max()  # As a quartic well is, at its bottom.
    if not np.all(is_flat | (np.abs(here - nearby) <= 0.1 * np.outer(sizes, sizes))):
        raise ValueError(
            "H must have second derivatives at (p, q), but JAX finds none there. That happens at "
            "the root or the norm of 0, and at arccos of 1 or -1. Write a linear molecule's bend "
            "with 1 + cos(theta), which is (theta - pi)^2 / 2 near there."
        )


@compiled()
def _hessian(H: TracedFunction, x: Point) -> Matrix:
    return jax.hessian(joined(H))(x)


def _report(fit: _Fit, freezes: bool) -> None:
    harmonic = (
        f"at one width from it, the force is off by a factor of {fit.anharmonicity:.2g} from a "
        "harmonic one"
    )
    remedy = '. To give flat directions no width, pass zero_modes="freeze"' * (not freezes)
    if fit.unclear is not None and np.isfinite(known(fit.unclear)).all():
        lowest = (f"{abs(each) ** 0.5:.2g}{'i' * bool(each < 0)}" for each in fit.unclear)
        raise ValueError(
            "It is not clear which directions are flat. As shares of the highest, the lowest "
            f"frequencies are {', '.join(lowest)}. Say how many of the softest to freeze, as in "
            "zero_modes=6, or pass zero_modes=0."
        )
    if freezes and not math.isfinite(fit.offset):
        cause = "it is a saddle, or has no vibration, or H does not curve upward in every p"
    elif not math.isfinite(fit.offset):
        cause = (
            "H does not curve upward in every direction there: it is a saddle, or has a flat one"
            + remedy
        )
    elif fit.offset > _MOST_OFFSET:
        near_p, near_q = map(show, np.split(fit.minimum, 2))
        cause = f"its slope points to one near p = {near_p}, q = {near_q}"
    elif fit.anharmonicity > _MOST_ANHARMONIC:
        cause = (
            "one direction is nearly flat, as a free rotation or a condensate's phase is: "
            + harmonic
            + remedy
        )
    else:
        if fit.anharmonicity > _ANHARMONIC:
            warn(
                f"The thermal state about (p, q) is far from stationary: {harmonic}.",
                AccuracyWarning,
            )
        return
    raise ValueError(f"(p, q) must be a minimum of H, but {cause}.")


def mode_energies(L: Matrix, temperature: Scalar, hbar: ArrayLike) -> tuple[Matrix, Matrix]:
    """For a Hessian L L^T, return the thermal covariance of y = L^T x, and the inverse of L.

    The motion of y is a rotation, generated by L^T Omega L. The energy is |y|^2 / 2, so the
    covariance of y holds each mode's energy on its own plane.
    """
    rotation = hbar / 2 * (L.T @ omega(len(L) // 2) @ L)
    unit = lax.stop_gradient(jnp.abs(rotation).max())  # Squares of SI values could underflow.
    squares = (rotation / unit).T @ (rotation / unit)
    energies = unit * _of_matrix(thermal_energy, squares, temperature / unit)
    return energies, solve_triangular(L, jnp.eye(len(L)), lower=True)


@compiled()
def _fitted(H: TracedFunction, x: Point, temperature: Scalar, hbar: Scalar) -> _Fit:
    """Find the thermal covariance of H's normal modes about x, and how well they fit H."""
    hessian = jax.hessian(joined(H))(x)
    L = jnp.linalg.cholesky(hessian) * jnp.where(_has_flat_direction(hessian), jnp.nan, 1)
    energies, inverse = mode_energies(L, temperature, hbar)
    covariance = inverse.T @ energies @ inverse
    shift = -cho_solve((L, True), jax.grad(joined(H))(x))
    offset = jnp.sqrt(L.T @ shift @ jnp.linalg.solve(energies, L.T @ shift))
    unit = lax.stop_gradient(jnp.abs(energies).max())
    shares, modes = jnp.linalg.eigh(lax.stop_gradient(energies / unit))
    anharmonicity = _anharmonicity(H, x, hessian, inverse.T @ modes * jnp.sqrt(unit * shares))
    fit = _Fit((covariance + covariance.T) / 2, x + shift, offset, anharmonicity)
    return fit.nan_if_refused(temperature)


@compiled("count")
def _fitted_frozen(
    H: TracedFunction, x: Point, temperature: Scalar, hbar: Scalar, count: int | None
) -> _Fit:
    """Do as `_fitted` does, for the modes that vibrate.

    L is now the symmetric root of the Hessian, and has no inverse. But a mode that vibrates lies
    along Omega L, and that takes y back to x once it is divided by the frequency.
    """
    scales, frequency = _balancing(jax.hessian(joined(H))(x))
    minimum, flat = polished(H, x, scales / jnp.sqrt(frequency), count)
    hessian, bracket = jax.hessian(joined(H))(minimum), omega(len(x) // 2)
    curvatures = hessian * scales * scales[:, None] / frequency
    warmth = temperature / (hbar * frequency / 2)
    L = _of_matrix(_root, curvatures, flat)
    rotation = L @ bracket @ L
    squares = rotation.T @ rotation
    to_x = jnp.sqrt(hbar / 2) * scales[:, None] * (bracket @ L)
    factor = to_x @ _of_matrix(_amplitude, squares, warmth)
    values, modes = jnp.linalg.eigh(lax.stop_gradient(squares))
    moved = modes.T @ L @ ((minimum - x) / scales / jnp.sqrt(hbar / 2))
    offset = jnp.linalg.norm(moved / jnp.sqrt(thermal_energy(jnp.maximum(values, FLAT), warmth)))
    lowest = jnp.linalg.eigvalsh(lax.stop_gradient(curvatures))[0]
    in_q = jnp.linalg.eigvalsh(lax.stop_gradient(curvatures)[len(x) // 2 :, len(x) // 2 :])
    offset = lax.stop_gradient(jnp.where(lowest > -flat, offset, jnp.nan))
    unclear = jnp.where(jnp.isnan(flat) & (lowest > -SOFT), in_q[:_LISTED] / in_q[-1], jnp.nan)
    anharmonicity = _anharmonicity(H, minimum, hessian, to_x @ modes * _amplitude(values, warmth))
    return _Fit(factor, minimum, offset, anharmonicity, unclear).nan_if_refused(temperature)


def _balancing(hessian: Matrix) -> tuple[Point, Scalar]:
    """Scale each p and q, canonically, so that the largest curvature and all of p's are equal.

    That is the weighting by mass. The common curvature is returned too, and is a frequency.
    """
    in_p, in_q = jnp.split(hessian.diagonal(), 2)
    frequency = jnp.sqrt(jnp.max(in_p * in_q))
    lengths = jnp.sqrt(in_p / frequency)
    return jnp.concatenate([1 / lengths, lengths]), frequency


def _has_flat_direction(hessian: Matrix) -> Flag:
    """Whether some curvature is only rounding. Scaling by the diagonal takes the units out."""
    hessian = lax.stop_gradient(hessian)
    roots = jnp.sqrt(hessian.diagonal())
    curvatures = jnp.linalg.eigvalsh(hessian / roots / roots[:, None])
    return ~(curvatures[0] > 1e3 * jnp.finfo(roots.dtype).eps * curvatures[-1])


def _anharmonicity(H: TracedFunction, x: Point, hessian: Matrix, steps: Matrix) -> Scalar:
    """The largest factor between the true force and the harmonic one, at one width along a mode.

    The `steps` are those widths, as columns. A flat direction that bends, as a rotation or a phase
    does, takes a curvature from any small error in x. Its width is then so large that a straight
    line leaves the valley.
    """
    H, x, hessian, steps = lax.stop_gradient((H, x, hessian, steps))
    slope = jax.grad(joined(H))

    def ratio(step: Point) -> Scalar:
        return step @ (slope(x + step) - slope(x - step)) / (2 * step @ hessian @ step)

    ratios = lax.map(ratio, steps.T)
    factors = jnp.where(ratios > 0, jnp.maximum(ratios, 1 / ratios), jnp.inf)
    return jnp.max(jnp.where(jnp.isnan(ratios), 1, factors))


def thermal_energy(square: Point, temperature: Scalar) -> Point:
    """The energies of modes whose zero-point energies have these squares."""
    least = jnp.sqrt(square)
    frozen = least > 40 * temperature
    return jnp.where(frozen, least, least / jnp.tanh(least / jnp.where(frozen, least, temperature)))


def _root(curvature: Point, flat: Scalar) -> Point:
    return jnp.where(curvature > flat, jnp.sqrt(jnp.maximum(curvature, FLAT)), 0)


def _amplitude(square: Point, temperature: Scalar) -> Point:
    """The root of each mode's energy, over its frequency. It is 0 for a flat direction."""
    safe = jnp.maximum(square, FLAT)
    return jnp.where(square > FLAT, jnp.sqrt(thermal_energy(safe, temperature) / safe), 0)


_OfValues = Callable[[Point, Scalar], Point]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_matrix(function: _OfValues, matrix: Matrix, temperature: Scalar) -> Matrix:
    """Apply a function to the eigenvalues of a symmetric matrix."""
    values, V = jnp.linalg.eigh(matrix)
    return V * function(values, temperature) @ V.T


@_of_matrix.defjvp
def _of_matrix_jvp(
    function: _OfValues, primals: tuple[Matrix, Scalar], tangents: tuple[Matrix, Scalar]
) -> tuple[Matrix, Matrix]:
    # This takes divided differences. Eigenvalues repeat, so the eigenvectors have no derivative.
    (matrix, temperature), (d_matrix, d_temperature) = primals, tangents
    values, V = jnp.linalg.eigh(matrix)
    results, warming = jax.jvp(partial(function, values), (temperature,), (d_temperature,))
    slopes = jax.grad(lambda values: function(values, temperature).sum())(values)
    gaps, sizes = values[:, None] - values, jnp.abs(values[:, None] + values)
    close = jnp.abs(gaps) <= jnp.finfo(gaps.dtype).eps ** (1 / 3) * sizes
    quotients = (results[:, None] - results) / jnp.where(close, 1, gaps)
    weights = jnp.where(close, (slopes[:, None] + slopes) / 2, quotients)
    change = weights * (V.T @ d_matrix @ V) + jnp.diag(warming)
    return V * results @ V.T, V @ change @ V.T
