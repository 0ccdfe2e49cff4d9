"""States that are known only by their points: the user's own rule for them, or a list of them.

Such a state has no formula for its centre or its widths. The planning reads them from a pool of its
points.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    capture,
    compiled,
    is_traced,
    on_host,
    point_switches,
    show,
    threefry,
    warn_if_differentiated,
    without_gradient,
    xp,
)
from .._core import AnyArray, Half, Normals, Numbers, Point, Points
from .maps import MOST_MODES
from .state import State

Draw = Callable[[Float[Array, " dims"]], Sequence[ArrayLike]]
_FEWEST_IN_A_POOL, _MOST_IN_A_POOL, _NUMBERS_IN_A_POOL = 16, 2**10, 2**21


class DrawnState(State):
    """A state whose (p, q) is one of its own points, since H may be singular at their mean."""

    # Infinite for a coordinate that has no scale at all, whose errors are then not judged.
    widths: Point

    @abc.abstractmethod
    def pool(self) -> Points:
        """A fixed set of points that stands for the whole state."""

    @abc.abstractmethod
    def points(self, normals: Normals) -> Points: ...

    def displacements(self, normals: Normals) -> Points:
        return self.points(normals) - self.centroid[:, None]

    def in_widths(self, displacements: Points) -> Points:
        return displacements / self.widths[:, None]

    def standardised_pool(self) -> Points:
        pool = self.pool()
        return self.in_widths(pool - pool.mean(1, keepdims=True))

    def outliers(self, normals: Normals) -> Points:
        farthest = jnp.argsort(-jnp.sum(self.standardised_pool() ** 2, 0))
        return self.pool()[:, farthest[np.arange(normals.shape[1]) % len(farthest)]]

    def probes(self, normals: Normals) -> Points:
        scales = jnp.where(jnp.isinf(self.widths), jnp.sqrt(self.hbar), self.widths)
        return self.centroid[:, None] + scales[:, None] * normals


def _widths_of(pool: Float[AnyArray, "n points"]) -> Point:
    """The standard deviations. A coordinate that is sharp takes the size of all p, or of all q."""
    halves = pool.reshape(2, -1, pool.shape[1])
    spreads, sizes = xp.std(halves, 2), xp.abs(halves).max((1, 2))[:, None]
    is_sharp = spreads <= 1e3 * np.finfo(pool.dtype).eps * sizes
    return jnp.asarray(xp.where(is_sharp, xp.where(sizes == 0, np.inf, sizes), spreads).ravel())


class CustomState(DrawnState):
    """The state of `custom_state`."""

    may_suit_spherical: ClassVar[bool] = True
    # It takes the normals twice, as any captured function takes two arrays.
    draw: TracedFunction

    @property
    def sampled_dims(self) -> int:
        return self.draw.dof

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {"draw": self.draw}

    def points(self, normals: Normals) -> Points:
        return _drawn(self.draw, normals)

    def pool(self) -> Points:
        return _pool_of(self.draw)[1]

    def shape_parameters(self) -> dict[str, Array]:
        return {}


def _drawn(draw: TracedFunction, normals: Normals) -> Points:
    return jax.vmap(draw, 1, 1)(normals, normals)


@compiled()
def _pool_of(draw: TracedFunction) -> tuple[Point, Points]:
    """Return a central point and the pool. Stored runs rely on their staying the same."""
    size = max(draw.dof, draw.outputs.size)
    count = np.clip(_NUMBERS_IN_A_POOL // size, _FEWEST_IN_A_POOL, _MOST_IN_A_POOL)
    key = jnp.zeros((), jnp.uint32)
    bits, _ = threefry((key, key), jnp.arange(draw.dof)[:, None], jnp.arange(count))
    normals = ndtri(((bits >> 10).astype(float) + 0.5) / 2**22)
    points = _drawn(draw, jnp.pad(normals, ((0, 0), (1, 0))))
    return jnp.where(jnp.isfinite(points[:, 0]).all(), points[:, 0], points[:, 1]), points[:, 1:]


def custom_state(draw: Draw, dims: int, hbar: ArrayLike = 1.0) -> State:
    """Make a state from your own rule for the starts.

    Gradients reach any parameter that `draw` closes over, except through the place of a jump, as in
    the odds of a random choice. The state has no overlaps, and runs with `Auto` or `Full`.

    Args:
        draw: a JAX function from an array of unit normal numbers to one start, (p, q). For a
            uniform number, apply `jax.scipy.special.ndtr` to a normal one. Sobol points serve the
            first normals best, so give those to what matters most.
        dims: how many normal numbers it takes.
        hbar: the reduced Planck constant, in your units.

    Returns:
        A state, for any estimator of means or correlations.

    Example:
        >>> beam = rd.custom_state(lambda normals: (1 + 0.1 * normals[0], normals[1]), dims=2)
    """
    dims = checks.whole_number("dims", dims, 1, 4 * MOST_MODES)
    captured, hbar = _captured(draw, dims), checks.positive("hbar", hbar)
    if is_traced(captured):
        warn_if_differentiated(
            point_switches(captured, *jnp.ones((2, dims))),
            "draw compares or rounds a number that is being differentiated. If the start jumps "
            "there, the gradient leaves out the jump's share. For the odds of a choice, run each "
            "state and weigh the two results.",
        )
    centre, pool = map(on_host, _pool_of(without_gradient(captured)))
    is_finite = xp.isfinite(pool).all(0)
    checks.ensure(
        is_finite.all(),
        lambda: f"draw must return finite starts, but {1 - is_finite.mean():.1%} of them are not.",
    )
    return CustomState(*_halves(centre), hbar, _widths_of(pool), captured)


def _captured(draw: Draw, dims: int) -> TracedFunction:
    checks.require(callable(draw), "draw", "be a function of an array of normals", draw)

    def start(normals: Half, _: Half) -> Point:
        both = draw(normals)
        rule = "return a pair (p, q) of real arrays, of one length"
        checks.require(isinstance(both, tuple | list) and len(both) == 2, "draw", rule, both)
        p, q = (jnp.atleast_1d(jnp.asarray(half)) for half in both)
        suits = p.ndim == 1 and p.size and p.shape == q.shape and not jnp.iscomplexobj(p + q)
        checks.require(suits, "draw", rule, [f"{half.dtype}{list(half.shape)}" for half in (p, q)])
        return jnp.concatenate([p, q])

    try:
        return capture("draw", start, dims)
    except (TypeError, ValueError) as error:  # Its own message speaks of p and q.
        if (cause := error.__cause__) is None or str(cause).startswith("draw must"):
            raise (cause or error) from None
        raise type(error)(
            f"draw must be a JAX function of an array of dims = {dims} normals, but {show(draw)} "
            f"raised {type(cause).__name__}: {str(cause).partition(chr(10))[0]}"
        ) from cause


def _halves(point: Float[AnyArray, " n"]) -> tuple[Half, Half]:
    p, q = xp.split(point, 2)
    return jnp.asarray(p), jnp.asarray(q)


class EmpiricalState(DrawnState):
    """The state of `empirical_state`. The quantile of one normal picks a start."""

    starts: Float[Array, "starts n"]

    @property
    def sampled_dims(self) -> int:
        return 1

    @property
    def given_starts(self) -> int:
        return len(self.starts)

    def points(self, normals: Normals) -> Points:
        places = jnp.floor(ndtr(normals[0]) * self.given_starts).astype(int)
        return self.starts[jnp.minimum(places, self.given_starts - 1)].T

    def pool(self) -> Points:
        return self.starts.T

    def shape_parameters(self) -> dict[str, Array]:
        # The weights have no pattern, so that the starts' order counts. The 4 keeps a sum from 0.
        weights = 2 + jnp.sin(jnp.arange(self.given_starts, dtype=float))
        digest = (4 + self.standardised_pool()) @ weights
        return {"starts": jnp.asarray(self.given_starts), "digest": digest}


def empirical_state(p: Numbers, q: Numbers, hbar: ArrayLike = 1.0) -> State:
    """Make a state from a list of starts, such as the output of another program.

    By default a closed system runs each start once, and an open one goes round them with fresh
    noise. The standard error allows for their finite number. It comes from 16 groups of consecutive
    starts, so it holds for a Markov chain too, and is too large for starts that are sorted.
    Gradients reach the starts. The state has no overlaps, and runs with `Auto` or `Full`.

    Args:
        p, q: the starts, each of shape (samples, D).
        hbar: the reduced Planck constant, in your units.

    Returns:
        A state, for any estimator of means or correlations.

    Example:
        >>> p, q = np.random.default_rng(0).normal(size=(2, 1000, 3))
        >>> rd.empirical_state(p, q).dof
        3
    """
    p, q = checks.finite_array("p", p), checks.finite_array("q", q)
    suits = p.shape == q.shape and p.ndim == 2 and len(p) > 1 and p.size > 0
    rule = "have one shape (samples, D), with at least 2 samples"
    checks.require(suits, "p and q", rule, (p.shape, q.shape))
    starts = xp.hstack([on_host(p), on_host(q)])
    pool = on_host(without_gradient(starts)).T
    widths, hbar = _widths_of(pool), checks.positive("hbar", hbar)
    return EmpiricalState(*_halves(pool[:, 0]), hbar, widths, jnp.asarray(starts))
