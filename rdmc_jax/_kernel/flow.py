"""The flow of a batch of trajectories, at a fixed step."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._capture import (
    TracedFunction,
    in_layout_of,
    lane_by_lane,
    narrowed,
    on_cpu_if,
    repeat,
    repeat_fused,
    widened,
)
from .._core import AnyArray, Batch, Count, Lanes, Scalar
from .._physics import System, pushed
from .noisy import Noise, NoisySolver
from .solver import Solver, SolverFamily
from .subdivision import subdivided

# A larger system's kernels outlast the host's waits.
_MOST_FUSED_DOF = 4
# The numbers that the lanes share take a row of a table for each step.
_MOST_STATIC_STEPS = 2**14


class Extras(eqx.Module):
    """Data that trajectories carry beside their points and tangents, with the lanes last."""

    def attached(self, moved: Batch) -> Batch:
        """Put the extras back on the batch that a solver has just moved."""
        return moved._replace(extras=self)

    def tangent_error(self, coarse: Batch, fine: Batch) -> Lanes | None:
        """The error between two steps from here, if the tangents' own sizes cannot judge it."""
        return None


class StaticSteps(NamedTuple):
    """What a program may take as given, so that a GPU's host need not wait for it."""

    most: int  # No duration takes more steps than this.
    member: int


class Flow(eqx.Module):
    """Takes steps of at most `step`, which evenly divide each duration that is asked for.

    Attributes:
        member: the number of the solver's family member that steps points, or None for the finest.
        substeps: what each step is cut into. It is 2 to measure the step's error, and else 1.
        noise: that of an open system's lanes. Without it they follow the drift alone.
        is_single: whether `advance` takes its steps in float32. Its results are in float64.
        static: the count of steps and the member, if the program is compiled for these alone.
    """

    system: System
    step: Scalar
    solver: Solver = eqx.field(static=True)
    member: Int[AnyArray, ""] | None = None
    substeps: Int[AnyArray, ""] | None = None
    noise: Noise | None = None
    is_single: bool = eqx.field(static=True, default=False)
    static: StaticSteps | None = eqx.field(static=True, default=None)

    @property
    def H(self) -> TracedFunction:
        return self.system.H

    def steps_for(self, duration: Array) -> Count:
        # The slack keeps rounding in evenly spaced times from adding a step to some intervals.
        needed = jnp.ceil(jnp.max(jnp.abs(lax.stop_gradient(duration))) / self.step - 1e-6)
        return jnp.maximum(needed, 1).astype(int) * (1 if self.substeps is None else self.substeps)

    def specialised(self, durations: Float[AnyArray, " intervals"]) -> "Flow":
        """Compile for these durations alone, if they take much the same number of steps.

        A GPU then launches one kernel for each step of a few modes, and its host never waits.
        """
        with on_cpu_if(True):
            counts = np.asarray(jax.vmap(self.steps_for)(jnp.asarray(durations)))
        schedule, is_family = self.system.schedule, isinstance(self.solver, SolverFamily)
        is_even = (schedule is None or schedule.stops is None) and 2 * counts.mean() >= counts.max()
        is_even &= self.system.stages is None and not self.system.is_subdivided
        if not (is_even and self.H.dof <= _MOST_FUSED_DOF and counts.max() <= _MOST_STATIC_STEPS):
            return self
        member = int(self.member) if is_family and self.member is not None else -1
        return dataclasses.replace(self, static=StaticSteps(int(counts.max()), member))

    def advance(self, batch: Batch, duration: Array) -> Batch:
        """Move the batch on by `duration`, which may differ between lanes unless it has stages."""
        if self.system.stages:
            return self.system.in_stages(self._in_stage, batch, duration, None)[0]
        return _with_extras(partial(self.system.in_stretches, self._steps), batch, duration)

    def single_step(self, batch: Batch, h: Array) -> Batch:
        """Take one step of size `h` by the finest member. It must cross no break."""
        return _with_extras(partial(self._realised, Flow._step), batch, h)

    def _in_stage(
        self, system: System, batch: Batch, duration: Scalar, _: None
    ) -> tuple[Batch, None]:
        own = batch.laid_out(partial(self.solver.fastest_layout, system))
        moved = dataclasses.replace(self, system=system).advance(own, duration)
        return moved.laid_out(partial(in_layout_of, batch.y)), None

    def _steps(self, batch: Batch, duration: Array) -> Batch:
        steps = self.steps_for(self.system.paced(batch, duration))
        if not self.is_single:
            return self._each_repeated(batch, duration / steps, steps)
        names = "y", "work", "tangents", "action", "bloch"
        batch = batch._replace(**{name: narrowed(getattr(batch, name)) for name in names})
        return widened(self._each_repeated(batch, duration / steps, steps))

    def _each_repeated(self, batch: Batch, h: Array, steps: Count) -> Batch:
        if not self.system.is_subdivided:
            return self._realised(Flow._repeated, batch, h, steps)

        def move(system: System, own: Batch, parts: Count, noise: Noise | None) -> Batch:
            own = own._replace(steps=None if own.steps is None else own.steps * parts)
            flow = dataclasses.replace(self, system=system, noise=noise)
            return flow._repeated(own, h / parts, steps * parts)

        moved = subdivided(move, self.system, batch, self.noise).later(h * steps)
        if moved.steps is None:
            return moved
        return moved._replace(steps=moved.steps + (h != 0) * steps / jnp.asarray(self.substeps))

    def _realised(self, move: Callable[..., Batch], batch: Batch, *how_far: Array) -> Batch:
        """Move each lane under its own realisation of any disorder, which no solver knows of."""

        def under(system: System, batch: Batch, noise: Noise | None, *how_far: Array) -> Batch:
            return move(dataclasses.replace(self, system=system, noise=noise), batch, *how_far)

        return lane_by_lane(under, self.system, batch, self.noise, *how_far)

    def _repeated(self, batch: Batch, h: Array, steps: Count) -> Batch:
        if self.static is not None:
            return self._fused(self.static, batch, h, steps)
        if self.system.is_open or _has_bare_tangents(batch):
            return repeat(lambda batch: self._step(batch, h), steps, batch)
        if self.member is None:
            return self.solver.many_steps(self.system, batch, h, steps)
        family = cast(SolverFamily, self.solver)
        return family.many_steps(self.system, batch, h, steps, jnp.asarray(self.member))

    def _fused(self, static: StaticSteps, batch: Batch, h: Array, steps: Count) -> Batch:
        """Take a static count of steps, of which any spare ones change nothing."""

        def after(number: Count, moved: Batch) -> Batch:
            taken = None if batch.steps is None else batch.steps + number * (h != 0)
            later = batch.later(number * h)
            return later._replace(**_moving(moved), steps=taken)

        def step(number: Count, before: Batch) -> Batch:
            moved = self._step(after(number, before), h, static.member)
            return jax.tree.map(partial(jnp.where, number < steps), Batch(**_moving(moved)), before)

        y = self.solver.fused_layout(self.system, batch.y)
        start = Batch(**_moving(batch._replace(y=y)))
        h = jnp.where(steps <= static.most, h, jnp.nan)
        end = repeat_fused(step, static.most, start)
        return after(steps, end.laid_out(partial(in_layout_of, batch.y)))

    def _step(self, batch: Batch, h: Array, member: int = -1) -> Batch:
        def move(batch: Batch) -> Batch:
            if self.noise is not None:
                substeps = None if self.static else jnp.asarray(self.substeps)
                solver = cast(NoisySolver, self.solver)
                return solver.step_under(self.noise, substeps, self.system, batch, h)
            if isinstance(self.solver, SolverFamily):
                return self.solver.single_step(self.system, batch, h, member)
            return self.solver.single_step(self.system, batch, h)

        if _has_bare_tangents(batch) and not self.solver.steps_tangents:
            return pushed(move, batch)
        return move(batch)


def _moving(batch: Batch) -> dict[str, Any]:
    """What a fused step changes in each lane."""
    return {name: getattr(batch, name) for name in ("y", "work", "bloch", "integrals")}


def _has_bare_tangents(batch: Batch) -> bool:
    """Whether the batch has tangents but no action, so that its steps are differentiated."""
    return batch.tangents is not None and batch.action is None


def _with_extras(move: Callable[[Batch, Array], Batch], batch: Batch, duration: Array) -> Batch:
    moved = move(batch._replace(extras=None), duration)
    return moved if batch.extras is None else batch.extras.attached(moved)
