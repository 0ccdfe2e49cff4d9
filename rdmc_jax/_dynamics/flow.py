"""The Hamiltonian flow of a batch of trajectories, and of their tangents."""

from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import (
    AnyArray,
    Count,
    Form,
    Halves,
    Lanes,
    Moving,
    Point,
    Scalar,
    Stacked,
    Timed,
    Varied,
    as_halves,
    as_points,
    untimed,
)
from .._solvers import NativeSolver, Solver
from .._tracing import TracedFunction, fields, in_form_of, repeat, stacked, values
from .clock import departing, in_stretches, paced
from .semiclassical import Semiclassical


class Linearised(NamedTuple):
    """Points, and k tangents at each."""

    y: Stacked
    tangents: Halves

    @classmethod
    def of_one(cls, x: Point, columns: Float[Array, "n k"]) -> "Linearised":
        """A single lane, with the columns of a matrix as its tangents."""
        return cls(as_halves(x[:, None]), as_halves(columns.T[:, :, None]))

    @property
    def points(self) -> Float[Array, "lanes n"]:
        return as_points(self.y).T

    @property
    def columns(self) -> Float[Array, "lanes n k"]:
        return as_points(self.tangents).transpose(2, 1, 0)


class Grading(NamedTuple):
    """How points are advanced once the step follows the sampling error."""

    grade: Int[AnyArray, ""]  # The member of a native solver's family.
    parts: Int[AnyArray, ""]  # What each step is cut into: 2 to measure its error, and else 1.


class Flow(eqx.Module):
    """Steps of at most `step`, evenly dividing each requested duration."""

    H: TracedFunction
    step: Scalar
    solver: Solver = eqx.field(static=True)
    grading: Grading | None = eqx.field(default=None, kw_only=True)

    def departing(self, y: Halves, t: ArrayLike = 0.0) -> Stacked:
        """Points as the other methods take them: with a clock, if H needs one."""
        return departing(self.H, y, t)

    def linearised(self, x: Point, columns: Float[Array, "n k"], t: ArrayLike) -> Linearised:
        """A single lane, as it sets out at time t."""
        start = Linearised.of_one(x, columns)
        return start._replace(y=self.departing(untimed(start.y), t))

    def energy(self, y: Moving) -> Lanes:
        """What the flow conserves: H, less any work that a drive has done."""
        work = y.work if isinstance(y, Timed) else None
        return values(self.H, y) if work is None else values(self.H, y) - work

    def velocity(self, y: Form) -> Form:
        return fields(self.H, y)

    def fastest_form(self, y: Form) -> Form:
        return self.solver.fastest_form(self.H, y)

    def single_step(self, y: Form, h: Array) -> Form:
        """One step of size `h`, which may differ between lanes. It must cross no break."""
        return self.solver.single_step(self.H, y, h)

    def short_step(self, y: Form, h: Array) -> Form:
        """As `single_step`, which a subclass may mend."""
        return self.single_step(y, h)

    def tangent_step(self, start: Linearised, h: Array) -> Linearised:
        """One step with its forward-mode derivative along each tangent."""
        return Linearised(*self.solver.tangent_step(self.H, start.y, start.tangents, h))

    def steps_for(self, duration: Array) -> Count:
        # The slack keeps rounding in evenly spaced times from adding a step to some intervals.
        needed = jnp.ceil(jnp.max(jnp.abs(lax.stop_gradient(duration))) / self.step - 1e-6)
        return jnp.maximum(needed, 1).astype(int) * (self.grading.parts if self.grading else 1)

    def advance(self, y: Form, duration: Array) -> Form:
        return in_stretches(self.H, self._advance, y, duration)

    def advance_tangents(self, start: Linearised, duration: Array) -> Linearised:
        return in_stretches(self.H, self._advance_tangents, start, duration)

    def carry(self, start: Semiclassical, duration: Array) -> Semiclassical:
        """For a `duration` within which no mode turns by a right angle."""

        def move(state: Varied) -> Varied:
            y = self.fastest_form(state.y)
            state = Varied(y, in_form_of(untimed(y), state.tangents), state.action)
            moved = self.advance(state, duration)
            return Varied(stacked(moved.y), stacked(moved.tangents), moved.action)

        return start.after(move)

    def _advance(self, y: Form, duration: Array) -> Form:
        steps = self.steps_for(paced(self.H, y, duration))
        if self.grading is None:
            return self.solver.many_steps(self.H, y, duration / steps, steps)
        family = cast(NativeSolver, self.solver)
        return family.graded_steps(
            self.H, y, duration / steps, steps, jnp.asarray(self.grading.grade)
        )

    def _advance_tangents(self, start: Linearised, duration: Array) -> Linearised:
        steps = self.steps_for(paced(self.H, start, duration))
        h = duration / steps
        return repeat(lambda both: self.tangent_step(both, h), steps, start)
