"""Product states of spins, alone or beside modes.

A spin S along n starts at S n + sqrt(S / 2) (a e_1 + b e_2), where e_1 and e_2 are the polar and
the azimuthal unit vectors. For S = 1/2, a and b are signs, which is the discrete Wigner method. For
a larger spin they are unit normals. Either way the mean of s . s is S (S + 1).
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import TracedFunction, known, on_device, on_host, xp
from .._core import (
    AnyArray,
    Coordinates,
    Normals,
    Numbers,
    PhaseSpace,
    Points,
    as_coordinates,
    as_points,
    with_spins,
    without_spins,
)
from .disorder import through_disorder
from .state import State, require_state

MOST_SPINS = 2**16
# A direction this near a pole has the azimuth 0, whatever its rounding suggests.
_AT_A_POLE = 1e-12


class SpinState(State):
    """The state of `spin_state` or `product_state`.

    The modes take the first normals, the large spins the next, and the spins 1/2 the last.
    """

    # e_1 and e_2 of each spin.
    across: Float[Array, "2 3 N"]
    sizes: tuple[float, ...] = eqx.field(static=True, repr=False)
    modes: State | None = None

    @property
    def space(self) -> PhaseSpace:
        return PhaseSpace(self.modes.dof if self.modes else 0, self.sizes, self.hbar)

    @property
    def sampled_dims(self) -> int:
        return (self.modes.sampled_dims if self.modes else 0) + 2 * len(self.sizes)

    @property
    def signs(self) -> int:
        return 2 * self.sizes.count(0.5)

    @property
    def _widths(self) -> Float[Array, "N 1"]:
        return self.hbar * np.sqrt(np.array(self.sizes) / 2)[:, None]

    def displacements(self, normals: Normals) -> Points:
        modes, spins = jnp.split(normals, [len(normals) - 2 * len(self.sizes)])
        is_half, pairs = np.array(self.sizes) == 0.5, spins.reshape(len(self.sizes), 2, -1)
        if 0 < is_half.sum() < len(is_half):
            pairs = pairs[np.argsort(np.argsort(is_half, kind="stable"))]
        pairs = jnp.where(is_half[:, None, None], jnp.where(pairs < 0, -1.0, 1.0), pairs)
        first, second = self.across[..., None] * self._widths
        own = as_coordinates(self.modes.displacements(modes)) if self.modes else None
        return as_points(with_spins(own, first * pairs[:, 0] + second * pairs[:, 1]))

    def in_widths(self, displacements: Points) -> Points:
        modes, spins = without_spins(as_coordinates(displacements), len(self.sizes))
        own = as_coordinates(self.modes.in_widths(as_points(modes))) if self.modes else None
        return as_points(with_spins(own, [each / self._widths for each in spins]))

    def probes(self, normals: Normals) -> Points:
        modes, spins = without_spins(as_coordinates(normals), len(self.sizes))
        centres = without_spins(Coordinates(self.p[:, None], self.q[:, None]), len(self.sizes))[1]
        own = as_coordinates(self.modes.probes(as_points(modes))) if self.modes else None
        both = zip(centres, spins, strict=True)
        return as_points(with_spins(own, [centre + self._widths * x for centre, x in both]))

    def shape_parameters(self) -> dict[str, Array]:
        own = self.modes.shape_parameters() if self.modes else {}
        return {**own, "spins": jnp.asarray(self.sizes)}

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return self.modes.functions if self.modes else {}

    @property
    def stand_in(self) -> State | None:
        other = self.modes and self.modes.stand_in
        return other and dataclasses.replace(self, modes=other)

    @property
    def is_costly(self) -> bool:
        return self.modes is not None and self.modes.is_costly

    def prepared(self) -> State:
        return dataclasses.replace(self, modes=self.modes and self.modes.prepared())


def spin_state(directions: Numbers, spin: Numbers = 0.5) -> State:
    """Make the product state in which each spin points along its own direction.

    With this state H, f, the jumps and any kicks take `s`, of shape (N, 3), in place of (p, q).
    They take `t` as well if they name it. The motion is ds_i/dt = (dH/ds_i) x s_i, with hbar = 1,
    and a spin 1/2 is s = sigma / 2.

    A spin 1/2 starts at one of four points, as in the discrete Wigner method. A larger spin starts
    from a Gaussian across its direction. The state has no overlaps, and runs with `Auto`, `Full` or
    `Clusters`.

    Args:
        directions: an array of shape (N, 3), with at most 65,536 rows. Their lengths do not matter.
        spin: the size S of all the spins, or of each: 0.5, 1, 1.5 and so on.

    Returns:
        A state, for any estimator of means or correlations.

    Example:
        >>> alpha = rd.spin_state([[1, 0, 0]] * 8)
        >>> result = rd.expectation(lambda s: s[1:, 2] @ s[:-1, 2], alpha, lambda s: s, [1.0])
    """
    given = xp.atleast_2d(on_host(checks.finite_array("directions", directions)))
    rule = f"have the shape (N, 3), with N from 1 to {MOST_SPINS:,}"
    suits = given.shape[1:] == (3,) and 0 < len(given) <= MOST_SPINS
    checks.require(suits, "directions", rule, given.shape)
    sizes, scales = _sizes(spin, len(given)), xp.abs(given).max(1, keepdims=True)
    checks.require(scales.all(), "directions", "have no row that is 0", given)
    n = (given / scales).T
    n = n / xp.sqrt(xp.sum(n * n, 0))
    x, y, z = sizes * n
    arrays = xp.concatenate([y, y]), xp.concatenate([x, z]), np.ones((), n.dtype), _across(n)
    p, q, hbar, across = on_device(arrays)
    return SpinState(p, q, hbar, across, tuple(sizes.tolist()))


def _sizes(spin: Numbers, count: int) -> np.ndarray:
    sizes = known(checks.finite_array("spin", spin))
    checks.require(sizes is not None, "spin", "be known, and not traced by jit or vmap", spin)
    checks.require(sizes.shape in ((), (count,)), "spin", f"be one number or {count}", spin)
    is_allowed = (sizes > 0) & (2 * sizes % 1 == 0)
    checks.require(is_allowed.all(), "spin", "be 0.5, 1, 1.5 or the like", spin)
    return np.broadcast_to(sizes, count)


def _across(n: Float[AnyArray, "3 N"]) -> Float[AnyArray, "2 3 N"]:
    """Return e_1 and e_2. At a pole e_2 is the part of y across n, which has a derivative."""
    x, y, z = n
    at_pole = x * x + y * y < _AT_A_POLE**2
    second = xp.where(at_pole, xp.stack([-y * x, 1 - y * y, -y * z]), xp.stack([-y, x, 0 * z]))
    second = second / xp.sqrt(xp.sum(second * second, 0))
    return xp.stack([xp.cross(second, n, axis=0), second])


@through_disorder
def product_state(alpha: State, spins: State) -> State:
    """Join modes and spins in one state, such as that of a Dicke model.

    Functions then take `(p, q, s)`, and `t` if they name it. One that needs only the modes may take
    `(p, q)`, and one that needs only the spins `s`. The spins have alpha's hbar, so their motion is
    ds_i/dt = (dH/ds_i) x s_i / hbar.

    Args:
        alpha: the state of the modes. It may be any but an empirical one.
        spins: a state from `spin_state`.

    Returns:
        A state, for any estimator of means or correlations.

    Example:
        >>> both = rd.product_state(rd.coherent_state(0.0), rd.spin_state([[0, 0, 1]] * 20))
    """
    require_state("alpha", alpha)
    require_state("spins", spins)
    rule = "be a state of modes, and not an empirical one"
    checks.require(not alpha.space.spins and not alpha.given_starts, "alpha", rule, type(alpha))
    if not isinstance(spins, SpinState) or spins.modes:
        raise TypeError(f"spins must come from rd.spin_state, but got a {type(spins).__name__}.")
    p, q = (
        on_device(xp.concatenate([own, on_host(alpha.hbar) * on_host(theirs)]))
        for own, theirs in ((alpha.p, spins.p), (alpha.q, spins.q))
    )
    return SpinState(p, q, alpha.hbar, spins.across, spins.sizes, alpha)
