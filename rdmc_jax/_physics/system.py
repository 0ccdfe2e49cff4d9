"""A system as the engine sees it, and the clock that its trajectories carry.

Under a drive the energy is not constant. But H less the work that the drive has done is, so all
that judges a step by the energy works as it does without a drive.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    at_each,
    degree,
    fields,
    is_polynomial,
    is_varied,
    may_break,
    on_host,
    on_host_if_short,
    reads_p,
    repeat,
    separates,
    stacked,
    values,
    with_each_function,
    with_own_numbers,
    without_gradient,
)
from .._core import (
    Batch,
    Components,
    Condition,
    Coordinates,
    Lanes,
    Numbers,
    PhaseFunction,
    PhaseSpace,
    Point,
    Scalar,
    Times,
    as_coordinates,
    without_spins,
)
from .accrual import no_integrals
from .constants import capture_generator, probe_normals
from .finiteness import require_defined
from .jumps import Jumps, Lindblad, has_jumps, no_jumps
from .local_bath import Bath
from .lone_spins import warn_of_few_in_a_cavity
from .own_products import as_operator
from .rotations import split_by_axis
from .schedule import (
    Schedule,
    extremes,
    probe_times,
    schedule_of,
    start_of,
    trimmed_like,
    with_narrow_pieces,
)
from .sequences import Sequence
from .stages import StageMove, Stages, captured_kick, not_set_out, set_out
from .state import Starts, State
from .terms import RangeCheck, Split, Splits, generated

_Log = TypeVar("_Log")
# What stands where H does.
SystemArgument: TypeAlias = PhaseFunction | Lindblad | Sequence


class System(eqx.Module):
    """A Hamiltonian, with any terms that it splits into, any jump operators and any drive.

    Attributes:
        H: the whole Hamiltonian.
        split: its terms, if the model knows them. Those of a particle are read off H.
        jumps: those of a master equation.
        schedule: where H or the jumps change abruptly or fast, if either depends on time.
        stages: those of a sequence. The fields above then only stand for its stages in checks.
        pace: for one stage of a sequence, how many times shorter its steps are than the flow's.
        bloch: the spins' Bloch vectors at the start, if a bath needs them carried along.
        haste: for a realisation of disorder, the power of 2 that its steps are cut by.
        accrual: a function whose integral over time each trajectory carries.
        has_kets: whether the coordinates are the amplitudes of groups of spins.
    """

    H: TracedFunction
    split: Split | None = None
    jumps: Jumps | None = None
    schedule: Schedule | None = None
    stages: Stages | None = None
    pace: Scalar | None = None
    bloch: Components | None = None
    haste: Scalar | None = None
    accrual: TracedFunction | None = None
    has_kets: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, H: SystemArgument, dof: int | PhaseSpace, hbar: ArrayLike = 1.0) -> "System":
        """Capture the user's H or open system. It has no schedule until `scheduled` finds one."""
        if isinstance(H, Sequence):
            return cls._of_stages(H, dof, hbar)
        if isinstance(H, Lindblad):
            closed = cls.of(H.H, dof)
            jumps = Jumps.of(H.jumps, space := PhaseSpace.of(dof), hbar)  # type: ignore[arg-type]
            if space.modes and 0.5 in space.spins and jumps.reach_modes:
                warn_of_few_in_a_cavity(closed.H, space)
            return dataclasses.replace(closed, jumps=jumps)
        energy = capture_generator("H", H, dof, may_be_timed=True)
        energy = as_operator("H", H, energy, PhaseSpace.of(dof))
        # A model knows only its own terms, and not those of modes and spins together.
        is_own = isinstance(H, Splits) and 2 * energy.spins in (0, energy.dof)
        split = cast(Splits, H).split_form() if is_own else None
        return cls(energy, split.captured(energy.dof) if split else split_by_axis(energy))

    @classmethod
    def _of_stages(cls, given: Sequence, dof: int | PhaseSpace, hbar: ArrayLike) -> "System":
        if has_jumps(given):  # One solver takes all the stages, so the closed ones get a jump of 0.
            given = given.with_each_system(
                lambda H: H if has_jumps(H) else Lindblad(H, (no_jumps,))
            )
        parts = [
            captured_kick(given.order.index(i), part, dof) if is_kick else cls.of(part, dof, hbar)
            for i, (part, is_kick) in enumerate(zip(given.parts, given.are_kicks, strict=True))
        ]
        systems, stages = (
            [part for part in parts if isinstance(part, cls)],
            Stages.of(given, parts, hbar),
        )
        check = next((each.range_check for each in systems if each.range_check), None)
        kicks = stages.stand_in("kicks", lambda f: f, True) if any(given.are_kicks) else None
        # A solver is picked from what all the stages have.
        splits = [each.split for each in systems if each.split]
        split = Split((), tightest=max(s.tightest for s in splits)) if splits else None
        if jumps := systems[0].jumps:
            only_damp = all(cast(Jumps, each.jumps).damping for each in systems)
            symbols = stages.stand_in("jumps", lambda each: each.jumps.symbols)
            bath = jumps.bath and Bath(stages.stand_in("spin_bath", lambda x: x.jumps.bath.rates))
            jumps = Jumps(symbols, jumps.hbar, jumps.damping if only_damp else None, bath)
        return cls(
            stages.stand_in("H", lambda each: each.H),
            split if len(splits) == len(systems) else None,
            jumps,
            stages=dataclasses.replace(stages, check=check, kicks=kicks),
        )

    def starting_at(self, start: Scalar | None) -> "System":
        """Let the clock read 0 at this time."""
        if start is None:
            return self
        jumps = with_each_function(lambda function: function.starting_at(start), self.jumps)
        stages = self.stages and dataclasses.replace(self.stages, start=start)
        split = self.split and self.split.starting_at(start)
        H = self.H.starting_at(start)
        return System(H, split, jumps, stages=stages, has_kets=self.has_kets)

    def with_each_part(
        self,
        change: Callable[["System"], "System"],
        kicked: Callable[[TracedFunction], TracedFunction],
    ) -> "System":
        """Change the system, and each stage and kick of any sequence that it stands for."""
        if (stages := self.stages) is None:
            return change(self)
        kinds = tuple(kind.with_each(kicked if kind.is_kick else change) for kind in stages.kinds)
        # The kicks' stand-in is only asked for its degree.
        return dataclasses.replace(change(self), stages=dataclasses.replace(stages, kinds=kinds))

    @property
    def functions(self) -> dict[str, TracedFunction]:
        """H, any jumps and any kicks, by the names that messages and files give them."""
        own = {"H": self.H} | (self.jumps.functions if self.jumps else {})
        return own | ({"kicks": self.kicks} if self.kicks else {})

    @property
    def stepped(self) -> dict[str, TracedFunction]:
        """Those that each step reads."""
        own = {name: each for name, each in self.functions.items() if name != "kicks"}
        return own | ({"g": self.accrual} if self.accrual else {})

    @property
    def kicks(self) -> TracedFunction | None:
        return self.stages.kicks if self.stages else None

    @property
    def parts(self) -> list["System"]:
        """One stage of each kind in a sequence, or else the system itself."""
        kinds = self.stages.kinds if self.stages else ()
        return [kind.member(0) for kind in kinds if not kind.is_kick] or [self]

    @property
    def is_open(self) -> bool:
        return self.jumps is not None

    @property
    def has_nonlinear_jumps(self) -> bool:
        return self.jumps is not None and degree(self.jumps.symbols) > 1

    @property
    def has_spin_decay(self) -> bool:
        """Whether any stage has a local bath that does more than dephase."""
        baths = (each.jumps.bath for each in self.parts if each.jumps)
        return any(bath.relaxes for bath in baths if bath)

    @property
    def is_timed(self) -> bool:
        return any(function.is_timed for function in self.stepped.values())

    @property
    def conserves_energy(self) -> bool:
        return not (self.H.is_timed or self.is_open or self.stages)

    @property
    def has_linear_motion(self) -> bool:
        """Whether H is quadratic, and any kicks and jumps are linear."""
        has_nonlinear_kicks = self.kicks and degree(self.kicks) > 1
        return degree(self.H) <= 2 and not (has_nonlinear_kicks or self.has_nonlinear_jumps)

    @property
    def is_linear(self) -> bool:
        """Whether the system is closed, and takes a Gaussian to a Gaussian."""
        return not self.is_open and self.has_linear_motion

    @property
    def is_smooth(self) -> bool:
        """Whether the motion is sure to have derivatives, since only polynomials make it."""
        return is_polynomial(self.H) and not (self.kicks and not is_polynomial(self.kicks))

    @property
    def separates(self) -> bool:
        """Whether kicks and drifts serve: H = T(p) + V(q, t), and no accrual reads p."""
        return separates(self.H) and not (self.accrual and reads_p(self.accrual))

    @property
    def is_plain(self) -> bool:
        """Whether fixed steps are sure to serve: H is one polynomial, and no pulse was listed."""
        is_listed = self.schedule is not None and self.schedule.listed is not None
        return is_polynomial(self.H) and not (is_listed or is_varied(self.H))

    @property
    def range_check(self) -> RangeCheck | None:
        owner = self.stages or self.split
        return owner.check if owner else None

    def scheduled(
        self, ts: Times, breaks: Numbers | None, start: Starts, schedule: Schedule | None = None
    ) -> "System":
        """Scan any drive over these times, unless its `schedule` is given.

        This raises if the drive cannot be followed from `start`.
        """
        any_given = any(np.size(leaf) for leaf in jax.tree.leaves(breaks))
        listed = checks.vector("breaks", breaks) if any_given else None
        system = dataclasses.replace(self, stages=self.stages and self.stages.for_times(ts))
        if isinstance(start, State) and self.has_spin_decay:
            centre = without_spins(Coordinates(start.p, start.q), self.H.spins)[1]
            x, y, z = (2 / start.hbar * each for each in centre)
            system = dataclasses.replace(system, bloch=(x, y, z))
        if not self.is_timed:
            rule = "be None unless H depends on time, through a required third parameter named t"
            checks.require(listed is None, "breaks", rule, breaks)
            return system
        if schedule is not None:
            return dataclasses.replace(system, schedule=schedule)
        if listed is not None and (first := start_of(self.stepped.values())) is not None:
            listed = checks.vector("breaks", on_host(listed) - on_host(first))
        # A pulse in a discarded imaginary part must be found too, so that it can be refused.
        functions = {name: function.as_written for name, function in self.stepped.items()}
        listed, had_hidden = with_narrow_pieces(listed, functions.values(), ts)
        x = _typical_point(without_gradient(start))
        schedule = schedule_of(functions, extremes(ts), listed, x)
        return dataclasses.replace(
            system, schedule=schedule._replace(had_hidden=np.array(had_hidden))
        )

    def within(self, planned: Schedule | None) -> tuple["System", Condition]:
        """Give a traced schedule only the room that a plan's has, and say whether that will do."""
        if self.schedule is None or planned is None:
            return self, True
        may_jump = any(may_break(each) for each in self.stepped.values() if each.is_timed)
        schedule, fits = trimmed_like(self.schedule, planned, may_jump)
        return dataclasses.replace(self, schedule=schedule), fits

    def time_at(self, t: Scalar) -> Scalar:
        """The time that a drive is given when the clock reads t."""
        return t if (start := start_of(self.stepped.values())) is None else t + start

    def require_covers(self, ts: Times) -> Condition:
        """Raise unless the times lie within any sequence. Under a trace, return whether they do."""
        return self.stages is None or self.stages.require_covers(ts)

    def require_defined(self, ts: Times, start: Starts) -> None:
        """Raise with the time, if it is a drive that has made all the pilots fail."""
        times = probe_times(self.schedule, extremes(ts), 2 * self.H.dof)
        functions = start.typical_of(self.stepped)
        require_defined(functions, _typical_point(without_gradient(start)), times)

    def initial_batch(self, y: Coordinates, t: ArrayLike = 0.0) -> Batch:
        """The batch of these points as they set out at time t, with a clock if it needs one."""
        batch = Batch(y, integrals=no_integrals(self.accrual, Batch(y).lanes))
        if self.conserves_energy and not self.is_timed:
            return batch
        batch = batch._replace(t=(t := jnp.asarray(t, float)))
        if self.stages:
            batch = batch._replace(t=not_set_out(t))
        elif self.schedule is not None and self.schedule.breaks is not None:
            batch = batch._replace(window=self.schedule.window(t, 1.0))
        if self.is_open:
            bloch = with_own_numbers(lambda own, _: own, self.bloch, [0], 1)(np.zeros(batch.lanes))
            return batch._replace(steps=jnp.zeros(()), bloch=bloch)
        return batch._replace(work=jnp.zeros(batch.lanes))

    def linearised(self, x: Point, columns: Float[Array, "n k"], t: ArrayLike = 0.0) -> Batch:
        """The batch of one point, with the columns of a matrix as its tangents."""
        batch = self.initial_batch(as_coordinates(x[:, None]), t)
        return batch._replace(tangents=as_coordinates(columns.T[:, :, None]))

    def energy(self, batch: Batch) -> Lanes:
        """The quantity that the motion conserves: H, less any work that a drive has done.

        An open system conserves nothing, so this is 0 for as long as a trajectory is finite. For a
        sequence it is the sum of the stages' drifts.
        """
        if self.is_open or self.stages:
            p, q = stacked(batch.y)
            drift = 0.0 if batch.work is None else -batch.work
            return jnp.where(jnp.isfinite(jnp.sum(p * p + q * q, 0)), drift, jnp.nan)
        energy = values(self.H, batch.y, batch.reading)
        energy = energy if batch.work is None else energy - batch.work
        # A realisation that is far faster than most has an energy that is as much larger.
        return energy / self.parts_of_steps(batch.lanes) if self.is_subdivided else energy

    @property
    def is_subdivided(self) -> bool:
        return is_varied(self.haste)

    def parts_of_steps(self, lanes: int) -> Lanes:
        return with_own_numbers(lambda own, _: own, self.haste, [0], 0)(np.ones(lanes))

    def velocity(self, batch: Batch) -> Coordinates:
        """The motion under H alone."""
        return fields(self.H, batch.y, batch.reading)

    def motion(self, batch: Batch) -> Batch:
        """The same, for any Bloch vectors too."""
        if batch.bloch is None:
            return Batch(self.velocity(batch))
        by = at_each(
            lambda held, p, q: jax.grad(held, (0, 1))(p, q), self.H, batch.y, batch.reading
        )
        return generated(Coordinates(*by), batch, self.H.spins)

    def retimed(self, batch: Batch, t: Array, heading: ArrayLike) -> Batch:
        """Set the clock, and read H on the side that `heading` points to. A jump does work."""
        if self.schedule is None or batch.window is None:
            return batch._replace(t=set_out(t) if self.stages else t)
        moved = batch._replace(t=t, window=self.schedule.window(t, heading))
        if batch.work is None:
            return moved
        after, before = (values(self.H, batch.y, each.reading) for each in (moved, batch))
        return moved._replace(work=batch.work + lax.stop_gradient(after - before))

    def paced(self, batch: Batch, duration: Array) -> Array:
        """The duration, stretched by as much as a pace or a graded mesh shortens its steps."""
        longer = duration if self.pace is None else duration * self.pace
        if self.schedule is None or self.schedule.mesh is None or batch.t is None:
            return longer
        return longer / self.schedule.mesh.share(batch.t + duration / 2)

    def in_stages(
        self, move: StageMove[_Log], batch: Batch, duration: Scalar, log: _Log
    ) -> tuple[Batch, _Log]:
        """Apply `move` to each stage of a sequence in turn, and any kicks between them."""
        return cast(Stages, self.stages).walked(move, batch, duration, log, self)

    def in_stretches(
        self, move: Callable[[Batch, Array], Batch], batch: Batch, duration: Array
    ) -> Batch:
        """Apply `move` from each break to the next. The clock is set afresh, and cannot drift."""
        if (start := batch.t) is None:
            return move(batch, duration)
        schedule, batch, end = self.schedule, with_clocks_like(batch, duration), start + duration
        if schedule is None or schedule.stops is None:
            return move(batch, duration)._replace(t=end)

        def stretch(batch: Batch) -> Batch:
            t = cast(Array, batch.t)
            part = schedule.until_a_stop(t, duration - (t - start))
            return move(self.retimed(batch, t, part), part)._replace(t=t + part)

        first, last = jnp.minimum(start, end), jnp.maximum(start, end)
        inside = jnp.searchsorted(schedule.stops, last - schedule.margin / 2)
        inside -= jnp.searchsorted(schedule.stops, first + schedule.margin / 2, side="right")
        return repeat(stretch, 1 + jnp.maximum(inside.max(), 0), batch)._replace(t=end)


def with_clocks_like(batch: Batch, h: Array) -> Batch:
    """Give each lane a clock of its own, if the lanes' steps differ."""
    t, window = jax.tree.map(lambda each: each + jnp.zeros_like(h), (batch.t, batch.window))
    return batch._replace(t=t, window=window)


@on_host_if_short
def _typical_point(start: Starts) -> Point:
    """Pick a point away from the centre, where a symmetry could make a term vanish."""
    return start.points(probe_normals(1, start.sampled_dims).T)[:, 0]
