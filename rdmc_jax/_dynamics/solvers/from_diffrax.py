"""Runs one of diffrax's own solvers at a fixed step."""

import typing
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import Halves, Scalar
from ..._tracing import TracedFunction, over_lanes
from .solver import Solver
from .terms import Terms, kick_and_drift, require_separable


class FromDiffrax(Solver):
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
            if not isinstance(finder.rtol, float):  # It would borrow them from a step controller.
                finder = diffrax.VeryChord(rtol=tolerance / 100, atol=tolerance / 100)
                solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        self.wrapped = solver

    @property
    def name(self) -> str:
        return type(self.wrapped).__name__

    @property
    def convergence_order(self) -> int:
        return self.wrapped.order(self._terms(lambda y: y)) or 1

    @property
    def _splits(self) -> bool:
        return isinstance(self.wrapped.term_structure, tuple)

    def _terms(self, velocity: Callable[[Halves], Halves]) -> Terms:
        if self._splits:
            return kick_and_drift(velocity, Halves)
        return diffrax.ODETerm(lambda t, y, args: tuple(velocity(Halves(*y))))

    def require_suits(self, H: TracedFunction) -> None:
        if self._splits:
            require_separable(H, self.wrapped)

    def single_step(self, H: TracedFunction, y: Halves, h: Array) -> Halves:
        def velocity(y: Halves) -> Halves:
            by_p, by_q = jax.grad(H, (0, 1))(y.p, y.q)
            return Halves(-by_q, by_p)

        solver, terms = self.wrapped, self._terms(velocity)

        # Lane by lane, or an implicit solver would build the Jacobian of the whole batch.
        def one_lane(y: Halves, h: Scalar) -> Halves:
            t0, y0 = jnp.zeros_like(h), (y.p, y.q)
            memory = solver.init(terms, t0, h, y0, None)
            return Halves(*solver.step(terms, t0, h, y0, None, memory, jnp.array(False))[0])

        return over_lanes(one_lane)(y, jnp.broadcast_to(h, y.p.shape[-1:]))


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
