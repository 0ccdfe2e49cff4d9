"""The collective spin's moments, and Wineland's squeezing parameter that is made of them."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import compiled, hbar_or_default, spins_in_reach
from .._core import Half, Numbers, PhaseFunction, Scalar, Spins, safe_root
from .._physics import State, SystemArgument, example_of, require_state
from .._results import Estimate
from .._running import Keywords
from .coherence import ratio_of_means

_Vector = Float[Array, " 3"]
_Tensor = Float[Array, "3 3"]


def collective_spin(s: Spins) -> _Vector:
    """The total spin S.

    Args:
        s: the spins, of shape (N, 3).

    Returns:
        Their sum, of shape (3,).

    Example:
        >>> print(rd.observables.collective_spin(jnp.full((4, 3), 0.5)))
        [2. 2. 2.]
    """
    return jnp.sum(s, 0)


def collective_spin_moments(s: Spins) -> _Tensor:
    """The symmetrised products (S^a S^b + S^b S^a) / 2 of the total spin S.

    The product of a spin 1/2 with itself is replaced by its exact value, which is 1/4 for a = b and
    otherwise 0. Under exchange couplings the errors of those terms offset the others', so the plain
    outer product of S is more accurate there. The spins' sizes are those of the state being run,
    and 1/2 outside a run.

    Args:
        s: the spins to sum, of shape (N, 3).

    Returns:
        An array of shape (3, 3).

    Example:
        >>> print(rd.observables.collective_spin_moments(jnp.full((1, 3), 0.5))[0])
        [0.25 0.   0.  ]
    """
    s, sizes = jnp.asarray(s), np.array(spins_in_reach() or 0.5, ndmin=1)
    is_half = sizes[0] == 0.5 if (sizes == sizes[0]).all() else sizes == 0.5
    rule = "hold all of the state's spins, since they differ in size"
    checks.require(np.shape(is_half) in ((), (len(s),)), "s", rule, s.shape)
    total, halves = collective_spin(s), np.broadcast_to(is_half, len(s))
    own = jnp.sum((s * halves[:, None])[:, :, None] * s[:, None], 0)
    return jnp.outer(total, total) - own + halves.sum() / 4 * np.eye(3)


def _of_spins(s: Spins) -> tuple[_Vector, _Tensor, Scalar]:
    """The plain products of the total spin keep the conservation laws."""
    total = collective_spin(s)
    return total, jnp.outer(total, total), jnp.asarray(2 * sum(spins_in_reach()))


def _of_two_modes(p: Half, q: Half) -> tuple[_Vector, _Tensor, Scalar]:
    """Schwinger's spin, S^+ = a^+ b. The symbol of each component's square is 1/8 less than it."""
    p, q = (half / jnp.sqrt(2 * hbar_or_default(None)) for half in (p, q))
    a, b = p * p + q * q
    total = jnp.stack([q[0] * q[1] + p[0] * p[1], q[0] * p[1] - p[0] * q[1], (a - b) / 2])
    return total, jnp.outer(total, total) - np.eye(3) / 8, a + b - 1


@compiled()
@jax.vmap
def _wineland(mean: _Vector, moments: _Tensor, number: Scalar) -> Scalar:
    length = jnp.where(mean.any(), mean @ mean, 1)
    across = jnp.eye(3) - jnp.outer(mean, mean) / length
    covariance = across @ moments @ across
    middle = jnp.trace(covariance) / 2
    least = middle - safe_root(jnp.sum((covariance - middle * across) ** 2) / 2)
    return jnp.where(mean.any(), number * least / length, jnp.nan)


def spin_squeezing(
    H: SystemArgument, alpha: State, ts: Numbers, **settings: Unpack[Keywords]
) -> Estimate:
    """Estimate Wineland's parameter, N times the least variance of S across its mean, over |<S>|^2.

    It is 1 for a coherent state, and less for a squeezed one. S is the sum of the state's spins,
    and N is twice the sum of their sizes. For a state of two modes S is Schwinger's spin, and N is
    the mean number of particles at each time.

    Where the variance is alike in all directions, noise lowers the least of them. The result is
    then too low by about its standard error.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        ts: the output times.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` with one number for each time.

    Example:
        >>> alpha = rd.spin_state([[1, 0, 0]] * 50)
        >>> result = rd.observables.spin_squeezing(lambda s: s[:, 2].sum() ** 2, alpha, [0.05])
    """
    require_state("alpha", example_of(alpha))
    rule = "have spins, or else just two modes"
    checks.require(alpha.space.spins or alpha.dof == 2, "alpha", rule, f"{alpha.dof} modes")
    moments: PhaseFunction = _of_spins if alpha.space.spins else _of_two_modes
    return ratio_of_means("spin_squeezing", H, alpha, moments, _wineland, ts, settings)
