"""Runs one of diffrax's own solvers at a fixed step."""

import typing
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import Form, Scalar
from .._tracing import TracedFunction
from .rates import rates
from .solver import Solver
from .terms import Terms, as_pair, from_pair, kick_and_drift, require_separable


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
        term = diffrax.ODETerm(lambda t, y, args: y)
        return self.wrapped.order((term, term) if self._splits else term) or 1

    @property
    def _splits(self) -> bool:
        return isinstance(self.wrapped.term_structure, tuple)

    def _terms(self, velocity: Callable[[Form], Form], y: Form) -> Terms:
        if self._splits:
            return kick_and_drift(velocity, y)
        return diffrax.ODETerm(lambda t, pair, args: as_pair(velocity(from_pair(y, pair))))

    def require_suits(self, H: TracedFunction) -> None:
        if self._splits:
            require_separable(H, self.wrapped)

    def single_step(self, H: TracedFunction, y: Form, h: Array) -> Form:
        def velocity(lane: Form) -> Form:
            of_one = rates(H, jax.tree.map(lambda leaf: leaf[..., None], lane))
            return jax.tree.map(lambda leaf: leaf[..., 0], of_one)

        # Lane by lane, or an implicit solver would build the Jacobian of the whole batch.
        def one_lane(lane: Form, h: Scalar) -> Form:
            terms, t0, y0 = self._terms(velocity, lane), jnp.zeros_like(h), as_pair(lane)
            memory = self.wrapped.init(terms, t0, h, y0, None)
            y1 = self.wrapped.step(terms, t0, h, y0, None, memory, jnp.array(False))[0]
            return from_pair(lane, y1)

        axes = jax.tree.map(lambda leaf: -1 if leaf.ndim else None, y)
        hs = jnp.broadcast_to(h, jax.tree.leaves(y)[0].shape[-1:])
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
