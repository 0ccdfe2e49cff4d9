"""The constructions of Tall and Tomsovic, arXiv:2311.06478, one function each.

They include its local canonical coordinates, the stability matrix in those (Sec. III), and the
terms of its `int3`. The estimators take theirs from `_reduction`.
"""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from . import _checks as checks
from ._capture import TracedFunction, compiled, show
from ._core import (
    AccuracyWarning,
    Numbers,
    PhaseFunction,
    Point,
    Scalar,
    joined,
    omega,
    vector_field,
    warn,
)
from ._estimators import Expectation, estimate
from ._kernel import gaussian_overlap
from ._physics import (
    ConstantsArgument,
    Gaussian,
    Subspace,
    as_constants,
    capture_generator,
    constant_names,
    energy_first,
    verify_constants,
)
from ._planning import linearised_orbit
from ._reduction import (
    ConjugatePairs,
    GaussianSplit,
    InverseDegrees,
    Reduced,
    conjugate_pairs,
    fit_degrees,
    gaussian_split,
    initial_decay,
)
from ._results import Estimate, after_initial_decay
from ._running import Keywords

__all__ = [
    "Decomposition",
    "GaussianSplit",
    "after_initial_decay",
    "decompose",
    "diagonalise_symplectic",
    "expectation_terms",
    "gaussian_overlap",
    "gaussian_split",
    "homogeneity_degrees",
    "initial_decay",
    "local_coordinates",
    "omega",
    "poisson_bracket",
]

_Square = Float[np.ndarray, "m m"]
_PerTime = Float[np.ndarray, "times m m"]


def homogeneity_degrees(function: PhaseFunction, p: Numbers, q: Numbers) -> Float[np.ndarray, " n"]:
    """Find the degree k_i of each variable in a function I, such that sum_i (x_i / k_i) dI/dx_i = I
    + const.

    Args:
        function: a function of (p, q).
        p, q: the point that the degrees are fitted around.

    Returns:
        The degrees, in (p, q) order. That of a variable which does not appear is infinite.

    Example:
        >>> print(np.round(rd.paper.homogeneity_degrees(rd.models.quartic(), p=1, q=1), 6))
        [2. 4.]
    """
    x = checks.phase_point(p, q)
    captured = capture_generator("function", function, len(x) // 2)
    fit = fit_degrees([captured], ["function"], x, _scale(x))
    weights = np.asarray(fit.inverse_degrees[:, 0])
    return np.divide(1, weights, out=np.full(len(x), np.inf), where=np.abs(weights) > 1e-12)


def local_coordinates(
    H: PhaseFunction, p: Numbers, q: Numbers, constants: ConstantsArgument = ()
) -> _Square:
    """Find the symplectic S that takes (dp, dq) to (dE, dI..., dP..., dt, dtheta..., dQ...).

    The pairs (dI, dtheta) come from Euler's theorem (Sec. IV), and (dP, dQ) span their symplectic
    complement. This replaces the paper's `matrix3`, which is not canonical.

    Args:
        H: a homogeneous Hamiltonian.
        p, q: the point at which to find them.
        constants: conserved, commuting functions I(p, q) beside H.

    Returns:
        The matrix S, of shape (2D, 2D).

    Example:
        >>> print(np.round(rd.paper.local_coordinates(rd.models.quartic(), p=2, q=1)[0], 6))
        [2. 4.]
    """
    x = checks.phase_point(p, q)
    return _transformations(H, constants, x, x[None])[0][0]


def diagonalise_symplectic(M: Numbers) -> tuple[_Square, Float[np.ndarray, " m"], _Square]:
    """Diagonalise a symplectic matrix as O_t M O_0^T = diag(s), as in the paper's `direct2`.

    The first half of s contracts, and the second half holds their inverses, largest first. So the
    first rows of O_0 are the stable directions and the last the unstable ones.

    Args:
        M: a symplectic matrix in (p, q) order.

    Returns:
        (O_t, s, O_0), where the two matrices are orthogonal and symplectic.

    Example:
        >>> print(rd.paper.diagonalise_symplectic(np.diag([4.0, 0.25]))[1])
        [0.25 4.  ]
    """
    M = np.asarray(checks.finite_array("M", M))
    square = M.ndim == 2 and len(M) == M.shape[1] and len(M) % 2 == 0
    checks.require(square, "M", "be a square matrix of even size", M.shape)
    form = omega(len(M) // 2)
    error = np.abs(M.T @ form @ M - form).max(initial=0) / np.square(M).max(initial=1)
    checks.require(error < 1e-6, "M", "be symplectic (a relative error below 1e-6)", error)
    initial = _paired_basis(form, M)
    # Only the expanding half is read from M: rounding ruins the other.
    images = M @ initial[:, len(M) // 2 :]
    final, triangle = np.linalg.qr(images)
    final, stretches = final * np.sign(np.diagonal(triangle)), np.abs(np.diagonal(triangle))
    final = np.hstack([-form @ final, final])
    return final.T, np.concatenate([1 / stretches, stretches]), initial.T


def _paired_basis(structure: _Square, M: _Square) -> _Square:
    """Orthonormal columns [v, structure @ v]. Each of the latter is what M stretches most of what
    the earlier pairs leave. Choosing pair by pair stays symplectic where stretches coincide."""
    free, chosen = np.eye(len(M)), []
    while free.shape[1]:
        chosen.append(free @ np.linalg.svd(M @ free)[2][0])
        pair = np.stack([chosen[-1], structure @ chosen[-1]])
        free = free @ scipy.linalg.null_space(pair @ free)
    second = np.reshape(chosen, (len(M) // 2, len(M))).T
    return np.hstack([-structure @ second, second])


@dataclasses.dataclass(frozen=True, repr=False)
class Decomposition:
    """The result of `decompose`, which is M' = S_t M S_0^-1 at each of `ts`.

    Its coordinates are ordered as in `local_coordinates`. Print it for a report.

    Attributes:
        shear_block, hyperbolic_block: M' on the constants' pairs, and on their complement.
        shearing_rates: for each constant, omega' in dtheta(t) = dtheta + omega' t dI.
        exponents: the hyperbolic block's positive finite-time exponents at the last time.
        stable, unstable: initial directions as unit columns in (p, q) order, at the last time.
        t_c: the first of `ts` from which they stay within `tol` of that; None if only the last.
        coupling: the largest entry of M' between the two blocks, over its largest entry.

    Example:
        >>> rd.paper.decompose(rd.models.quartic(), p=2, q=0, ts=[1, 2]).M_prime.shape
        (2, 2, 2)
    """

    ts: Float[np.ndarray, " times"]
    S: _PerTime
    M_prime: _PerTime
    shear_block: _PerTime
    hyperbolic_block: _PerTime
    shearing_rates: Float[np.ndarray, " constants"]
    exponents: Float[np.ndarray, " free"]
    stable: Float[np.ndarray, "n free"]
    unstable: Float[np.ndarray, "n free"]
    t_c: float | None
    coupling: float

    def __repr__(self) -> str:
        lines = [f"M' to t = {self.ts[np.argmax(np.abs(self.ts))]:g}, coupling {self.coupling:.1e}"]
        lines += [f"  constant's pair: shearing rate {rate:.6g}" for rate in self.shearing_rates]
        lines += [f"  free pair: exponent {exponent:.4g}" for exponent in self.exponents]
        if len(self.exponents):
            lines.append("  t_c: " + ("not reached" if self.t_c is None else f"{self.t_c:.3g}"))
        return "\n".join(lines)


def decompose(
    H: PhaseFunction,
    p: Numbers,
    q: Numbers,
    ts: Numbers,
    constants: ConstantsArgument = (),
    *,
    tol: float = 1e-3,
) -> Decomposition:
    """Block-diagonalise the stability matrix of the orbit through (p, q), for a homogeneous H.

    Args:
        H: the Hamiltonian.
        p, q: the point that the orbit starts from.
        ts: the output times.
        constants: conserved, commuting functions I(p, q) beside H.
        tol: how closely the stable and unstable directions must have converged by the time t_c.

    Returns:
        A `Decomposition`.

    Example:
        >>> parts = rd.paper.decompose(rd.models.quartic(), p=2, q=0, ts=[1, 2])
        >>> print(np.round(parts.shearing_rates, 4))
        [0.125]
    """
    x = checks.phase_point(p, q)
    ts = np.asarray(checks.times(ts))
    orbit = linearised_orbit(H, p, q, ts)
    points, M = orbit.points, orbit.stability
    rule = "end while the orbit and its stability matrix are finite"
    checks.require(jnp.isfinite(M).all(), "ts", rule, ts)
    S, count = _transformations(H, constants, x, jnp.concatenate([x[None], points]))
    back = np.linalg.inv(S[0])
    M_prime, dof = S[1:] @ np.asarray(M) @ back, len(x) // 2
    bound = np.arange(2 * dof) % dof < count
    hyperbolic = M_prime[:, ~bound][:, :, ~bound]
    between = np.abs(M_prime[:, bound[:, None] != bound]).max(1, initial=0)
    coupling = float(np.max(between / np.abs(M_prime).max((1, 2))))
    if coupling > 1e-6:
        warn(
            f"M' is not block diagonal (coupling {coupling:.1e}). Euler's construction separates a "
            "pair only if its scaling maps orbits to orbits, which fails for an angular momentum.",
            AccuracyWarning,
        )
    order = np.argsort(np.abs(ts), kind="stable")
    last, free = order[-1], dof - count
    elapsed = ts[last] or np.nan
    splits = [diagonalise_symplectic(block) for block in hyperbolic]
    initial = splits[last][2]
    directions = back[:, ~bound] @ initial.T
    directions /= np.linalg.norm(directions, axis=0)
    errors = np.array([np.linalg.norm(splits[i][2][free:] @ initial[:free].T) for i in order])
    settled = np.flatnonzero(errors > tol).max(initial=-1) + 1
    return Decomposition(
        ts=ts,
        S=S[1:],
        M_prime=M_prime,
        shear_block=M_prime[:, bound][:, :, bound],
        hyperbolic_block=hyperbolic,
        shearing_rates=np.diagonal(M_prime[last, dof:, :dof])[:count] / elapsed,
        exponents=np.log(splits[last][1][free:]) / abs(elapsed),
        stable=directions[:, :free],
        unstable=directions[:, free:],
        t_c=float(ts[order[settled]]) if free and settled < len(ts) - 1 else None,
        coupling=coupling,
    )


def _scale(x: Point) -> Point:
    """Stand in for a packet's size with that of p and that of q, or 1 where either is 0."""
    sizes = np.abs(np.reshape(x, (2, -1))).max(1)
    return jnp.asarray(np.repeat(np.where(sizes > 0, sizes, 1), len(x) // 2))


def _transformations(
    H: PhaseFunction, constants: ConstantsArgument, x: Point, points: Float[Array, "times n"]
) -> tuple[_PerTime, int]:
    """S at each point, and the number of constants' pairs."""
    dof, given = len(x) // 2, as_constants(constants)
    names = energy_first(constant_names(len(given) + 1))
    captured = [capture_generator(*both, dof) for both in zip(names, (H, *given), strict=True)]
    verify_constants((*captured[1:], captured[0]), x[None], Subspace(x, jnp.diag(_scale(x)) / 10))
    weights = fit_degrees(captured, names, x, _scale(x)).inverse_degrees
    pairs = jax.device_get(_pairs_at(captured, weights, points))
    raising, flows = pairs.raising, pairs.flows
    if len(captured) == 1 and not flows.any():  # At a fixed point H has no pair.
        raising, flows = raising[:, :, :0], flows[:, :, :0]
    S = [_completed(*pair) for pair in zip(raising, flows, strict=True)]
    return np.array(S), raising.shape[2]


@compiled()
def _pairs_at(
    constants: Sequence[TracedFunction], weights: InverseDegrees, points: Array
) -> ConjugatePairs:
    return jax.vmap(lambda x: conjugate_pairs(constants, weights, x))(points)


def _completed(raising: np.ndarray, flows: np.ndarray) -> _Square:
    """S, from the columns of its inverse that belong to the constants."""
    form, pairs = omega(len(flows) // 2), np.hstack([raising, flows])
    brackets = pairs.T @ form @ pairs
    if not np.allclose(brackets, omega(flows.shape[1]), atol=1e-6):
        raise ValueError(
            "H and constants must be independent and non-zero at (p, q), with scalings that "
            f"commute, but their pairs have the Poisson brackets {show(brackets)}."
        )
    rest = scipy.linalg.null_space((pairs / np.linalg.norm(pairs, axis=0)).T @ form)
    # The complement is rescaled so that the form on it is orthogonal. What freedom remains is an
    # orthogonal symplectic map, which leaves the stretches of the hyperbolic block as they are.
    _, values, axes = np.linalg.svd(rest.T @ form @ rest)
    rest = rest @ axes.T / np.sqrt(values)
    first, second = np.split(rest @ _paired_basis(rest.T @ form @ rest, np.eye(len(values))), 2, 1)
    return -form @ np.hstack([raising, first, flows, second]).T @ form


def poisson_bracket(f: PhaseFunction, g: PhaseFunction, p: Numbers, q: Numbers) -> Scalar:
    """Evaluate the Poisson bracket {f, g} at one point, with {q, p} = 1.

    Args:
        f, g: functions of (p, q) that each return one number.
        p, q: the point.

    Returns:
        One number.

    Example:
        >>> print(rd.paper.poisson_bracket(lambda p, q: q[0], lambda p, q: p[0], 0, 0))
        1.0
    """
    x = checks.phase_point(p, q)
    return jax.grad(joined(f))(x) @ vector_field(g, x)


def expectation_terms(
    H: PhaseFunction, alpha: Gaussian, f: PhaseFunction, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """Estimate the four terms of the paper's `int3`, whose sum is the reduced expectation value.

    The value is a dict. "f_j" is f on the sampled trajectories. "mean_shift" and "mean_square" are
    of first and second order in the conditional mean, which is 0 in the numeric frame. "variance"
    is the trace term.

    Args:
        H: the Hamiltonian.
        alpha: a Gaussian state.
        f: the observable.
        ts: the output times.
        **settings: the keywords of `rd.expectation`. By default the frame is the paper's, and the
            bias is not checked.

    Returns:
        An `Estimate` whose value is that dict.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=30, q=0)
        >>> sorted(rd.paper.expectation_terms(H, alpha, lambda p, q: q[0], [0.1]).value)
        ['f_j', 'mean_shift', 'mean_square', 'variance']
    """
    method = settings.get("method") or Reduced(frame="paper")
    if not isinstance(method, Reduced):
        raise TypeError(f"method must be an rd.Reduced, but got {type(method).__name__}.")
    quantity = Expectation(f, alpha, separate_terms=True)
    return estimate(H, alpha, quantity, ts, {**settings, "method": method, "check": False})
