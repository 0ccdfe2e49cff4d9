"""The flow of a batch of trajectories, at a fixed step."""

from collections.abc import Callable
from functools import partial
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._core import AnyArray, Batch, Count, Lanes, Scalar
from .._solvers import Noise, NoisySolver, Solver, SolverFamily
from .._system import System, pushed
from .._tracing import TracedFunction, narrowed, repeat, widened


class Extras(eqx.Module):
    """Data that trajectories carry beside their points and tangents, with the lanes last."""

    def attached(self, moved: Batch) -> Batch:
        """Put the extras back on the batch that a solver has just moved."""
        return moved._replace(extras=self)

    def tangent_error(self, coarse: Batch, fine: Batch) -> Lanes | None:
        """The error between two steps from here, if the tangents' own sizes cannot judge it."""
        return None


class Flow(eqx.Module):
    """Takes steps of at most `step`, which evenly divide each duration that is asked for.

    Attributes:
        member: the number of the solver's family member that steps points, or None for the finest.
        substeps: what each step is cut into. It is 2 to measure the step's error, and else 1.
        noise: that of an open system's lanes. Without it they follow the drift alone.
        is_single: whether `advance` takes its steps in float32. Its results are in float64.
    """

    system: System
    step: Scalar
    solver: Solver = eqx.field(static=True)
    member: Int[AnyArray, ""] | None = None
    substeps: Int[AnyArray, ""] | None = None
    noise: Noise | None = None
    is_single: bool = eqx.field(static=True, default=False)

    @property
    def H(self) -> TracedFunction:
        return self.system.H

    def steps_for(self, duration: Array) -> Count:
        # The slack keeps rounding in evenly spaced times from adding a step to some intervals.
        needed = jnp.ceil(jnp.max(jnp.abs(lax.stop_gradient(duration))) / self.step - 1e-6)
        return jnp.maximum(needed, 1).astype(int) * (1 if self.substeps is None else self.substeps)

    def advance(self, batch: Batch, duration: Array) -> Batch:
        """Move the batch on by `duration`, which may differ between lanes."""
        return _with_extras(partial(self.system.in_stretches, self._steps), batch, duration)

    def single_step(self, batch: Batch, h: Array) -> Batch:
        """Take one step of size `h` by the finest member. It must cross no break."""
        return _with_extras(self._step, batch, h)

    def _steps(self, batch: Batch, duration: Array) -> Batch:
        steps = self.steps_for(self.system.paced(batch, duration))
        if not self.is_single:
            return self._repeated(batch, duration / steps, steps)
        y, work, tangents, action = narrowed((batch.y, batch.work, batch.tangents, batch.action))
        batch = batch._replace(y=y, work=work, tangents=tangents, action=action)
        return widened(self._repeated(batch, duration / steps, steps))

    def _repeated(self, batch: Batch, h: Array, steps: Count) -> Batch:
        if self.system.is_open or _has_bare_tangents(batch):
            return repeat(lambda batch: self._step(batch, h), steps, batch)
        if self.member is None:
            return self.solver.many_steps(self.system, batch, h, steps)
        family = cast(SolverFamily, self.solver)
        return family.many_steps(self.system, batch, h, steps, jnp.asarray(self.member))

    def _step(self, batch: Batch, h: Array) -> Batch:
        def move(batch: Batch) -> Batch:
            if self.noise is None:
                return self.solver.single_step(self.system, batch, h)
            solver, substeps = cast(NoisySolver, self.solver), jnp.asarray(self.substeps)
            return solver.step_under(self.noise, substeps, self.system, batch, h)

        if _has_bare_tangents(batch) and not self.solver.steps_tangents:
            return pushed(move, batch)
        return move(batch)


def _has_bare_tangents(batch: Batch) -> bool:
    """Whether the batch has tangents but no action, so that its steps are differentiated."""
    return batch.tangents is not None and batch.action is None


def _with_extras(move: Callable[[Batch, Array], Batch], batch: Batch, duration: Array) -> Batch:
    moved = move(batch._replace(extras=None), duration)
    return moved if batch.extras is None else batch.extras.attached(moved)
