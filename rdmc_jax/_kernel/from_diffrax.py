"""Runs diffrax's own solvers at a fixed step: those for ordinary equations, and those for noise."""

import typing
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import Batch, Point, Scalar, as_coordinates, as_points, safe_root
from .._physics import (
    Jumps,
    Parts,
    System,
    as_pair,
    from_pair,
    half_rate,
    has_additive_noise,
    rates,
)
from .noisy import NoiseNormals, NoisySolver
from .solver import Solver, require_separable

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
# These solvers have weak order 2 if the noise is additive.
_OF_WEAK_ORDER_2 = (
    diffrax.SRA1 | diffrax.ShARK | diffrax.GeneralShARK | diffrax.SlowRK | diffrax.SPaRK
)


class _HalfTerm(diffrax.ODETerm):
    """A term whose rate has the shapes of the other half, which `ODETerm` does not allow."""

    def vf(self, t: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        return self.vector_field(t, y, args)  # type: ignore[arg-type]


class FromDiffrax(Solver):
    """One of diffrax's solvers for ordinary differential equations."""

    wrapped: diffrax.AbstractSolver

    def __init__(self, solver: diffrax.AbstractSolver, tolerance: float) -> None:
        if reason := _obstacle(solver):
            raise ValueError(
                f"solver must take single steps of an ordinary differential equation, but "
                f"{type(solver).__name__} {reason}. Leave it unset, or use one such as "
                "diffrax.Dopri8(), Kvaerno5() or SemiImplicitEuler()."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            # The one kind of stage loop that has both modes of differentiation.
            solver = eqx.tree_at(
                lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None
            )
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            finder = solver.root_finder
            # A root finder that has no tolerances would borrow them from a step controller.
            if not isinstance(finder.rtol, float):
                finder = diffrax.VeryChord(rtol=tolerance / 100, atol=tolerance / 100)
                solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        self.wrapped = solver

    @property
    def name(self) -> str:
        return type(self.wrapped).__name__

    @property
    def convergence_order(self) -> int:
        term = diffrax.ODETerm(lambda t, y, args: y)
        return self.wrapped.order((term, term) if self._splits else term) or 1

    @property
    def _splits(self) -> bool:
        return isinstance(self.wrapped.term_structure, tuple)

    def require_suits(self, system: System) -> None:
        if self._splits:
            require_separable(system, self.wrapped)

    def single_step(self, system: System, y: Batch, h: Array) -> Batch:
        def on_one_lane(rate: Callable[[Batch], PyTree], lane: Batch) -> PyTree:
            of_one = rate(jax.tree.map(lambda leaf: leaf[..., None], lane))
            return jax.tree.map(lambda leaf: leaf[..., 0], of_one)

        # Each lane is stepped alone, or an implicit solver would build the whole batch's Jacobian.
        def one_lane(lane: Batch, h: Scalar) -> Batch:
            def whole(t: ArrayLike, pair: PyTree, args: None) -> PyTree:
                field = partial(rates, system.H, accrual=system.accrual)
                return tuple(as_pair(on_one_lane(field, from_pair(lane, pair))))

            def half(changed: int, t: ArrayLike, other: PyTree, args: None) -> PyTree:
                pair = as_pair(lane)
                pair[1 - changed] = other
                return on_one_lane(
                    partial(half_rate, system.H, half=changed, accrual=system.accrual),
                    from_pair(lane, pair),
                )

            halves = _HalfTerm(partial(half, 0)), _HalfTerm(partial(half, 1))
            terms: PyTree = halves if self._splits else diffrax.ODETerm(whole)
            t0, y0 = jnp.zeros_like(h), tuple(as_pair(lane))
            memory = self.wrapped.init(terms, t0, h, y0, None)
            y1 = self.wrapped.step(terms, t0, h, y0, None, memory, jnp.array(False))[0]
            return from_pair(lane, y1)

        axes = jax.tree.map(lambda leaf: -1 if leaf.ndim else None, y)
        hs = jnp.broadcast_to(h, y.lanes)
        moved = jax.vmap(one_lane, (axes, 0), -1)(y, hs)
        # A clock that the lanes shared is one again.
        return jax.tree.map(lambda old, new: new if old.ndim else new[0], y, moved)


def _obstacle(solver: diffrax.AbstractSolver) -> str | None:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return "wraps another, to estimate an error that is measured here already"
    structure = solver.term_structure
    if any(typing.get_origin(term) is diffrax.MultiTerm for term in jax.tree.leaves(structure)):
        if isinstance(solver, diffrax.AbstractRungeKutta):
            return "needs the force split into a stiff and a mild part"
        return "is for stochastic equations"
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return None  # All that it remembers is a slope, which it can find again.
    term, y = diffrax.ODETerm(lambda t, y, args: y), jnp.ones(1)
    terms, start = ((term, term), (y, y)) if isinstance(structure, tuple) else (term, y)
    if jax.tree.leaves(jax.eval_shape(lambda: solver.init(terms, 0.0, 1.0, start, None))):
        return "carries a memory from step to step, and would be another method without it"
    return None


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
    """Whether a solver's stages give the noise's mean square, which weak order 2 needs.

    A Runge-Kutta stage at the share c of a step has met c times the increment, so its weights must
    give the sum of b c^2 as 1/2. Heun's do. Those of order 3 or more give 1/3.
    """
    if isinstance(solver, diffrax.AbstractERK):
        tableau = cast(diffrax.ButcherTableau, solver.tableau)
        sums = [tableau.b_sol[1:] @ tableau.c**power for power in (1, 2)]
        return bool(np.allclose(sums, 0.5))
    return isinstance(solver, _OF_WEAK_ORDER_2)


class FromDiffraxSDE(NoisySolver):
    """A stochastic solver of diffrax. It writes out the noise's matrix, so it suits few modes."""

    wrapped: diffrax.AbstractSolver
    is_additive: bool

    def __init__(self, solver: object, jumps: Jumps) -> None:
        self.is_additive, self.closed = has_additive_noise(jumps.symbols), None
        reason = None
        if not isinstance(solver, _STOCHASTIC):
            reason = "is not one that takes such steps with no memory"
        elif isinstance(solver, _FOR_ADDITIVE_NOISE) and not self.is_additive:
            reason = "is right only for jumps that are linear in modes"
        elif "spin_bath" in jumps.functions:
            raise ValueError(
                "solver must be None with rd.spin_bath or a jump that damps one spin, since those "
                "take steps of their own."
            )
        if reason:
            raise ValueError(
                "solver must take single steps of a Stratonovich equation with rd.lindblad, but "
                f"{type(solver).__name__} {reason}. Leave it unset, or use one such as "
                "diffrax.Heun() or GeneralShARK()."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta | diffrax.AbstractSRK):
            # Each family has one kind of stage loop with both modes of differentiation.
            kind = "lax" if isinstance(solver, diffrax.AbstractSRK) else "bounded"
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
        self.wrapped = solver  # type: ignore[assignment]

    @property
    def name(self) -> str:
        return type(self.wrapped).__name__

    @property
    def convergence_order(self) -> int:
        return 2 if self.is_additive and _spreads_as_noise_does(self.wrapped) else 1

    def noisy_step(self, system: System, y: Batch, h: Array, normals: NoiseNormals) -> Batch:
        jumps = cast(Jumps, system.jumps)

        def one_lane(x: Point, clock: tuple, h: Scalar, halves: Float[Array, "2 noises"]) -> Point:
            def at(share: Scalar, x: Point) -> Batch:
                return Batch(as_coordinates(x[:, None]), clock[0] + share * h, clock[1])

            def pushed(there: Batch, duration: Array | float, increments: Array) -> Point:
                push = Parts(*jnp.split(increments[:, None], 2))
                return as_points(jumps.move(there, duration, push).y)[:, 0]

            def drift(share: Any, x: Point, _: None) -> Point:
                own = as_points(system.velocity(at(share, x)))[:, 0]
                return h * own + pushed(at(share, x), h, jnp.zeros_like(halves[0]))

            def diffusion(share: Any, x: Point, _: None) -> Array:
                return safe_root(h) * jax.jacfwd(pushed, 2)(at(share, x), 0.0, halves[0])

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
        moved = jax.vmap(one_lane, -1, -1)(as_points(y.y), clocks, hs, reals)
        return y._replace(y=as_coordinates(moved)).later(h)
