"""The Hamiltonian flow of a batch of trajectories, and of their tangents."""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _checks as checks
from .._core import Count, Lanes, Scalar, State, Tangents, Times
from .._tracing import Captured, fields, over_lanes, repeat, separates, split_rows, values
from .solvers import BlanesMoan, Extrapolation

_Carry = TypeVar("_Carry")


def pick_solver(H: Captured, solver: Any, tolerance: float) -> diffrax.AbstractSolver:
    """The splitting where H allows it, or the user's solver made ready for fixed steps."""
    if solver is None:
        return BlanesMoan() if separates(H) else Extrapolation()
    checks.require_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver object")
    if _takes_two_terms(solver):
        rule = "suit H, and this one needs H = T(p) + V(q) with T quadratic"
        checks.require(separates(H), "solver", rule, type(solver))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The one kind of stage loop that has both modes of differentiation.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder = solver.root_finder
        if not isinstance(finder.rtol, float):  # It would borrow them from a step controller.
            finder = diffrax.VeryChord(rtol=tolerance / 100, atol=tolerance / 100)
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver


def _takes_two_terms(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver.term_structure, tuple)


class Flow(eqx.Module):
    """Steps of at most `step`, evenly dividing each requested duration."""

    H: Captured
    step: Scalar
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    def energy(self, y: State) -> Lanes:
        return values(self.H, y)

    def velocity(self, y: State) -> State:
        return fields(self.H, y)

    def _lone_velocity(self, y: State) -> State:
        by_p, by_q = jax.grad(self.H, (0, 1))(*y)
        return -by_q, by_p

    def _terms(self, velocity: Callable[[State], State]) -> Any:
        if not _takes_two_terms(self.solver):
            return diffrax.ODETerm(lambda t, y, args: velocity(y))
        # H separates, so the half that is passed twice is never read.
        return (
            diffrax.ODETerm(lambda t, q, args: velocity((q, q))[0]),
            diffrax.ODETerm(lambda t, p, args: velocity((p, p))[1]),
        )

    @property
    def order(self) -> int:
        return self.solver.order(self._terms(self.velocity)) or 1

    def single_step(self, y: State, h: Array) -> State:
        """One step of size `h`, which may differ between lanes."""
        if isinstance(self.solver, BlanesMoan | Extrapolation):
            return self.solver.step(self._terms(self.velocity), 0.0, h, y, None, None, False)[0]
        terms = self._terms(self._lone_velocity)

        # Lane by lane, or an implicit solver would build the Jacobian of the whole batch.
        def one_lane(y: Any, h: Scalar) -> Any:
            t0 = jnp.zeros_like(h)
            memory = self.solver.init(terms, t0, h, y, None)
            return self.solver.step(terms, t0, h, y, None, memory, jnp.array(False))[0]

        return over_lanes(one_lane)(y, jnp.broadcast_to(h, y[0].shape[-1:]))

    def tangent_step(self, y: State, dy: Tangents, h: Array) -> tuple[State, Tangents]:
        """One step with its forward-mode derivative along each tangent."""

        def push(direction: State) -> Any:
            return jax.jvp(lambda y: self.single_step(y, h), (y,), (direction,))

        return jax.vmap(push, out_axes=(None, 0))(dy)

    def steps_for(self, duration: Array) -> Count:
        # The slack keeps rounding in evenly spaced times from adding a step to some intervals.
        needed = jnp.ceil(jnp.max(jnp.abs(lax.stop_gradient(duration))) / self.step - 1e-6)
        return jnp.maximum(needed, 1).astype(int)

    def for_speed(self, y: State) -> Any:
        """y in the form that `advance` and `energy` take fastest. `joined_rows` undoes it."""
        return split_rows(self.H, y) if isinstance(self.solver, BlanesMoan) else y

    def advance(self, y: State, duration: Array) -> State:
        steps = self.steps_for(duration)
        h = duration / steps
        if isinstance(self.solver, BlanesMoan):
            return self.solver.many_steps(self._terms(self.velocity), h, steps, y)
        return repeat(lambda y: self.single_step(y, h), steps, y)

    def advance_tangents(self, y: State, dy: Tangents, duration: Array) -> tuple[State, Tangents]:
        steps = self.steps_for(duration)
        h = duration / steps
        return repeat(lambda both: self.tangent_step(*both, h), steps, (y, dy))


def visit(
    ts: Times,
    start: _Carry,
    leg: Callable[[_Carry, Any, Scalar, Any], tuple[_Carry, Any, Any]],
    memory: Any = None,
    per_time: Any = None,
) -> tuple[Any, Any]:
    """Carry `start` from t = 0 to each of `ts`, which may have any order and sign.

    `leg(state, memory, duration, entry of per_time)` returns the new state, the new memory and an
    output. Times are visited outward from 0, and the state restarts for the negative ones.
    Returns the last memory and the outputs in the order of `ts`.
    """
    order = jnp.lexsort((jnp.abs(lax.stop_gradient(ts)), ts < 0))
    ordered = ts[order]
    previous = jnp.concatenate([jnp.zeros(1), ordered[:-1]])
    restarts = (ordered < 0) & (previous >= 0)
    durations = ordered - jnp.where(restarts, 0, previous)

    def one_leg(carry: Any, row: Any) -> tuple[Any, Any]:
        restart, duration, entry = row
        state = jax.tree.map(lambda first, last: jnp.where(restart, first, last), start, carry[0])
        state, memory, output = leg(state, carry[1], duration, entry)
        return (state, memory), output

    rows = (restarts, durations, jax.tree.map(lambda leaf: leaf[order], per_time))
    (_, memory), outputs = lax.scan(one_leg, (start, memory), rows)
    undo = jnp.zeros_like(order).at[order].set(jnp.arange(len(ts)))
    return memory, jax.tree.map(lambda leaf: leaf[undo], outputs)


def as_state(x: Array) -> State:
    """Points of shape (..., n, lanes) as their p and q halves."""
    p, q = jnp.split(x, 2, -2)
    return p, q


def as_points(y: State) -> Array:
    return jnp.concatenate(y, -2)


def column_tangents(columns: Array) -> Tangents:
    """The columns of one (n, k) matrix, as the tangents of a single lane."""
    return as_state(columns.T[:, :, None])


def tangent_columns(dy: Tangents) -> Array:
    return as_points(dy)[:, :, 0].T
