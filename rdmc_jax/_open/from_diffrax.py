"""Runs one of diffrax's solvers for stochastic equations, on our noise."""

from typing import Any, ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Point, Scalar, Timed, as_halves, as_points, untimed
from .._tracing import degree, fields
from .bath import Parts, bath_move
from .damping import root
from .noise import Normals
from .solver import NoisySolver
from .system import OpenSystem

_STOCHASTIC = (
    diffrax.AbstractERK
    | diffrax.AbstractSRK
    | diffrax.Euler
    | diffrax.EulerHeun
    | diffrax.ItoMilstein
    | diffrax.StratonovichMilstein
)
_FOR_ADDITIVE_NOISE = (
    diffrax.Euler | diffrax.ItoMilstein | diffrax.SEA | diffrax.SRA1 | diffrax.ShARK
)
# With additive noise.
_OF_WEAK_ORDER_2 = (
    diffrax.SRA1 | diffrax.ShARK | diffrax.GeneralShARK | diffrax.SlowRK | diffrax.SPaRK
)


class _Path(diffrax.AbstractPath):
    """One step's Wiener increment and its space-time area, over a time of 1."""

    increment: Float[Array, " noises"]
    area: Float[Array, " noises"]
    t0: ClassVar[float] = 0.0
    t1: ClassVar[float] = 1.0

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        levy = diffrax.SpaceTimeLevyArea(jnp.ones(()), self.increment, self.area)
        return levy if use_levy else self.increment


def _spreads_as_noise_does(solver: diffrax.AbstractSolver) -> bool:
    """Whether its stages meet the noise's mean square over a step, which weak order 2 needs.

    A Runge-Kutta stage at the share c of a step has met c times the increment, so its weights must
    give the sum of b c^2 as 1/2. Heun's do. Those of order 3 or more give 1/3.
    """
    if isinstance(solver, diffrax.AbstractERK):
        tableau = cast(diffrax.ButcherTableau, solver.tableau)
        sums = [tableau.b_sol[1:] @ tableau.c**power for power in (1, 2)]
        return bool(np.allclose(sums, 0.5))
    return isinstance(solver, _OF_WEAK_ORDER_2)


class FromDiffraxSDE(NoisySolver):
    """It writes out the noise's matrix, so it suits few modes."""

    wrapped: diffrax.AbstractSolver
    is_additive: bool

    def __init__(self, solver: object, H: OpenSystem) -> None:
        self.is_additive, self.closed = degree(H.jumps) <= 1, None
        reason = None
        if not isinstance(solver, _STOCHASTIC):
            reason = "is not one that takes such steps with no memory"
        elif isinstance(solver, _FOR_ADDITIVE_NOISE) and not self.is_additive:
            reason = "is right only for jumps that are linear"
        if reason:
            raise ValueError(
                "solver must take single steps of a Stratonovich equation with rd.lindblad, but "
                f"{type(solver).__name__} {reason}. Leave it unset, or use one such as "
                "diffrax.Heun() or GeneralShARK()."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta | diffrax.AbstractSRK):
            # For each family, the kind of stage loop that has both modes of differentiation.
            kind = "lax" if isinstance(solver, diffrax.AbstractSRK) else "bounded"
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
        self.wrapped = solver  # type: ignore[assignment]

    @property
    def name(self) -> str:
        return type(self.wrapped).__name__

    @property
    def convergence_order(self) -> int:
        return 2 if self.is_additive and _spreads_as_noise_does(self.wrapped) else 1

    def noisy_step(self, H: OpenSystem, y: Timed, h: Array, normals: Normals) -> Timed:
        def one_lane(x: Point, clock: tuple, h: Scalar, halves: Float[Array, "2 noises"]) -> Point:
            def at(share: Scalar, x: Point) -> Timed:
                return Timed(as_halves(x[:, None]), clock[0] + share * h, clock[1])

            def pushed(there: Timed, duration: Array | float, increments: Array) -> Point:
                push = Parts(*jnp.split(increments[:, None], 2))
                return as_points(bath_move(H.jumps, H.hbar, there, duration, push))[:, 0]

            def drift(share: Any, x: Point, _: None) -> Point:
                own = as_points(fields(H.closed, at(share, x)))[:, 0]
                return h * own + pushed(at(share, x), h, jnp.zeros_like(halves[0]))

            def diffusion(share: Any, x: Point, _: None) -> Array:
                return root(h) * jax.jacfwd(pushed, 2)(at(share, x), 0.0, halves[0])

            path = _Path((halves[0] + halves[1]) / 2**0.5, (halves[0] - halves[1]) / 24**0.5)
            terms: diffrax.MultiTerm = diffrax.MultiTerm(
                diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)
            )
            t0, t1 = jnp.zeros(()), jnp.ones(())
            memory = None
            if isinstance(self.wrapped, diffrax.AbstractRungeKutta):
                memory = self.wrapped.init(terms, t0, t1, x, None)
            return self.wrapped.step(terms, t0, t1, x, None, memory, jnp.array(False))[0]

        lanes = normals.shape[-1]
        clocks, hs = jax.tree.map(lambda leaf: leaf + jnp.zeros(lanes), ((y.t, y.window), h))
        reals = jnp.concatenate([normals.real, normals.imag], 1)
        moved = jax.vmap(one_lane, -1, -1)(as_points(untimed(y)), clocks, hs, reals)
        return y._replace(y=as_halves(moved), t=y.t + h)
