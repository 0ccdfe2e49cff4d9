"""A sequence as the engine sees it, and the walk through its stages and kicks.

Entries that share a program are of one kind, and each has a row of that kind's numbers. The walk is
one loop with a branch for each kind, so its length costs nothing to compile.

The clock alone says where a batch is: all that ends by then has happened. So a batch that has not
yet set out is a moment before 0, with any opening kicks still to come.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    as_numpy,
    capture,
    capture_composed,
    composed,
    evaluate,
    in_layout_of,
    is_differentiated,
    is_traced,
    on_device,
    on_host,
    repeat,
    row_of,
    stacked,
    without_gradient,
    xp,
)
from .._core import (
    AnyArray,
    Batch,
    Condition,
    Coordinates,
    Count,
    Description,
    Half,
    PhaseSpace,
    Scalar,
    Times,
    with_spins,
    without_spins,
)
from .schedule import horizon_of
from .sequences import Sequence
from .terms import RangeCheck, pushed

if TYPE_CHECKING:
    from .system import System

_Log = TypeVar("_Log")
# It takes one stage's system, a batch of that system, a duration and whatever else it keeps.
StageMove = Callable[["System", Batch, Scalar, _Log], tuple[Batch, _Log]]


class Kind(eqx.Module):
    """Systems or kicks of one structure. A leaf that differs among them has a row for each."""

    leaves: list[AnyArray]
    varies: tuple[bool, ...] = eqx.field(static=True)
    tree: jax.tree_util.PyTreeDef = eqx.field(static=True)

    @classmethod
    def of(cls, members: list[PyTree]) -> "Kind":
        def differ(leaves: tuple[AnyArray, ...]) -> bool:
            if all(leaf is leaves[0] for leaf in leaves):
                return False
            return is_traced(leaves) or any(not np.array_equal(x, leaves[0]) for x in leaves)

        columns = list(zip(*map(jax.tree.leaves, members), strict=True))
        varies = tuple(map(differ, columns))
        leaves = [xp.stack(x) if own else x[0] for x, own in zip(columns, varies, strict=True)]
        return cls(leaves, varies, jax.tree.structure(members[0]))

    def member(self, row: Count | int) -> Any:
        both = zip(self.leaves, self.varies, strict=True)
        return self.tree.unflatten(
            row_of(leaf, row, xp.take) if own else leaf for leaf, own in both
        )

    @property
    def rows(self) -> int:
        return len(next((x for x, own in zip(self.leaves, self.varies, strict=True) if own), [0]))

    def with_each(self, change: Callable[[Any], PyTree]) -> "Kind":
        """Change all the members at once. A leaf that is passed on unread stays shared."""
        if not any(self.varies):
            return Kind.of([change(self.member(0))])
        shared, trees = list[AnyArray | None](), list[jax.tree_util.PyTreeDef]()

        def changed(row: Count) -> list[Array]:
            leaves, tree = jax.tree.flatten(change(self.member(row)))
            trees.append(tree)
            for leaf in leaves:
                is_shared = not is_traced(leaf) or any(leaf is given for given in self.leaves)
                shared.append(leaf if is_shared else None)
            return [leaf for leaf, own in zip(leaves, shared, strict=True) if own is None]

        stacked = iter(jax.vmap(changed)(jnp.arange(self.rows)))
        leaves = [next(stacked) if own is None else own for own in shared]
        return Kind(leaves, tuple(own is None for own in shared), trees[0])

    @property
    def is_kick(self) -> bool:
        return self.tree.node_data()[0] is TracedFunction  # type: ignore[index]


def captured_kick(number: int, kick: Callable[..., Any], dof: int | PhaseSpace) -> TracedFunction:
    space, name = PhaseSpace.of(dof), f"The kick at entries[{number}]"

    def as_point(given: Any) -> Coordinates:
        parts = given if isinstance(given, tuple | list) else [given]
        arrays = [jnp.atleast_1d(jnp.asarray(part)) for part in parts]
        suits = [x.shape for x in arrays if not jnp.iscomplexobj(x)] == [*space.shapes.values()]
        rule = f"return real arrays, namely {space.in_words}, or else be given with a duration"
        got = jax.tree.map(lambda x: str(jax.typeof(x)), given)
        checks.require(suits and len(arrays) == len(space.shapes), name, rule, got)
        return space.point(*arrays)

    written = capture(name, kick, space, may_be_timed=True)
    jax.eval_shape(as_point, written.outputs)
    return capture_composed(name, as_point, written)


class Stages(eqx.Module):
    """The entries of a sequence.

    Attributes:
        kind_of, row_of: where each entry's system or kick is.
        ends: the time at which each is over. A last stage has no end, so pilots may overrun it.
        check: that of the first model which has one.
        kicks: one function that stands for all the kicks, if there are any.
        start: the time that the functions are given when the clock reads 0, if that is not 0.
        usual: the mean duration of the stages that the run reaches. `for_times` sets it.
        slacks: the rounding of each end, as a sum of the durations has it.
        dues: the time from which each entry counts as over.
    """

    kinds: tuple[Kind, ...]
    kind_of: Int[AnyArray, " entries"]
    row_of: Int[AnyArray, " entries"]
    durations: Times
    ends: Times
    hbar: Scalar
    check: RangeCheck | None = None
    kicks: TracedFunction | None = None
    start: Scalar | None = None
    usual: Scalar = None  # type: ignore[assignment]
    slacks: Times = None  # type: ignore[assignment]
    dues: Times = None  # type: ignore[assignment]

    @classmethod
    def of(cls, given: Sequence, parts: list[Any], hbar: ArrayLike) -> "Stages":
        """Sort the sequence's captured `parts` into kinds."""
        groups: dict[object, list[Any]] = {}
        places = []
        for part in parts:
            leaves, tree = jax.tree.flatten(part)
            key = tree, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
            groups.setdefault(key, []).append(part)
            places.append((list(groups).index(key), len(groups[key]) - 1))
        ends = xp.cumsum(on_host(given.durations))
        if not given.are_kicks[given.order[-1]]:
            ends = xp.append(ends[:-1], np.array(np.inf, ends.dtype))
        kind_of, row_of = np.array(places, jax.dtypes.canonicalize_dtype(int))[[*given.order]].T
        kinds = tuple(map(Kind.of, groups.values()))
        ends, unit = on_device((ends, xp.asarray(hbar, ends.dtype)))
        return cls(kinds, kind_of, row_of, given.durations, ends, unit)

    def stand_in(
        self, name: str, pick: Callable[[Any], TracedFunction], kicks: bool = False
    ) -> Any:
        """Capture one function that stands for one of each stage, or for each kick, in all checks.

        It returns each kind's mean, with weights that follow the stages' durations but have no
        pattern. So it has the structure, the drives and the scale of them all. It is never stepped.
        """
        durations = on_host(without_gradient(self.durations))
        shares = durations / xp.where(durations.any(), durations.sum(), 1) + 1e-3 / len(durations)
        shares = shares * (1 + np.sin(np.arange(len(durations))) / 4)
        kinds, weights = [], []
        for number, kind in enumerate(self.kinds):
            if kind.is_kick == kicks:
                (own,) = np.nonzero(self.kind_of == number)
                by_row = shares[own[np.argsort(self.row_of[own])]]
                sums = xp.cumsum(by_row)[np.cumsum(np.bincount(self.row_of[own])) - 1]
                kinds.append(kind)
                weights.append(xp.diff(sums, prepend=0))

        def means(p: Half, q: Half, t: ArrayLike = 0.0) -> list[PyTree[Array]]:
            def mean(kind: Kind, weights: AnyArray) -> PyTree[Array]:
                def value(row: Count | int) -> PyTree[Array]:
                    return pick(kind.member(row)).as_written.at(t)(p, q)

                if not any(kind.varies):
                    return jax.tree.map(partial(jnp.multiply, weights.sum()), value(0))
                each = jax.vmap(value)(jnp.arange(len(weights)))
                return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), each)

            return list(map(mean, kinds, weights))

        functions = [pick(kind.member(0)) for kind in kinds]
        is_timed = any(function.is_timed for function in functions)
        whole = (lambda p, q, t: means(p, q, t)) if is_timed else (lambda p, q: means(p, q))
        captured = capture(name, composed(_added, whole), functions[0].dof, may_be_timed=True)
        return dataclasses.replace(captured, spins=functions[0].spins)

    def for_times(self, ts: Times) -> "Stages":
        durations, ends = map(on_host, without_gradient((self.durations, self.ends)))
        horizon, begins = horizon_of(ts), xp.append(0, ends[:-1])
        count = xp.maximum(xp.sum((durations > 0) & (begins < horizon)), 1)
        finishes = xp.cumsum(durations)
        sizes = finishes if self.start is None else finishes + abs(without_gradient(self.start))
        rounding = np.finfo(durations.dtype).eps * sizes
        slacks = (32 + len(durations)) * rounding
        # An output at the beginning of a very short stage comes before it, if the clock can tell.
        early = xp.where(durations > 8 * rounding, xp.minimum(slacks, durations / 2), slacks)
        latest = lax.cummax if is_traced(early) else np.maximum.accumulate
        found = horizon / count, slacks, latest(finishes - early)  # type: ignore[operator]
        usual, slacks, dues = (xp.asarray(x, durations.dtype) for x in found)
        return dataclasses.replace(self, usual=usual, slacks=slacks, dues=dues)

    def require_covers(self, ts: Times) -> Condition:
        times, durations = on_host(ts), on_host(self.durations)
        longest = durations.sum() * (1 + 1e-9) + self.slacks[-1]
        is_inside = (times.min() >= 0) & (times.max() <= longest)

        def message() -> str:
            first = 0.0 if self.start is None else as_numpy(self.start)
            return (
                f"ts must lie within the sequence, from {first:g} to "
                f"{first + as_numpy(durations.sum()):g}, but they run from "
                f"{first + as_numpy(times.min()):g} to {first + as_numpy(times.max()):g}."
            )

        return checks.ensure(is_inside & (durations.min() >= 0), message)

    def has_very_short(self) -> bool:
        """Whether a stage is no longer than the rounding of the time."""
        durations = np.asarray(self.durations)
        return bool(np.any((durations > 0) & (durations <= np.asarray(self.slacks)[-1])))

    def describe(self) -> Description:
        """The plain data that, beside the stand-ins, tells this sequence from another."""
        entries = np.stack([self.kind_of, self.row_of], 1)
        return {"durations": np.asarray(self.durations).tolist(), "entries": entries.tolist()}

    def during(self, t: Scalar, function: Callable[["System"], _Log]) -> _Log:
        """Apply a function to the system of the stage that is under way just before t > 0."""
        entry = jnp.searchsorted(self.ends, t)
        is_stage = np.array([not kind.is_kick for kind in self.kinds])
        row, kind_of = jnp.asarray(self.row_of)[entry], jnp.asarray(self.kind_of)[entry]
        branches = [
            lambda kind=kind: function(kind.member(row).starting_at(self.start))
            for kind in self.kinds
            if not kind.is_kick
        ]
        return lax.switch(jnp.asarray(np.cumsum(is_stage) - 1)[kind_of], branches)

    def walked(
        self,
        move: StageMove[_Log],
        batch: Batch,
        duration: Scalar,
        log: _Log,
        whole: "System",
    ) -> tuple[Batch, _Log]:
        """Take a batch on through each entry that `duration` reaches. Its lanes share a clock.

        No H is conserved throughout, so the batch's `work` holds minus the stages' own drifts.
        """
        ends, clock = self.ends, cast(Array, batch.t)
        now, end = set_out(clock), set_out(clock) + duration
        dues = jnp.where(ends < jnp.inf, self.dues, jnp.inf)
        first, last = (jnp.searchsorted(dues, t, side="right") for t in (clock, end))
        first = jnp.where(clock < 0, 0, first)

        def spent(entry: Count) -> Scalar:
            return self._spent(entry, end) - jnp.where(clock < 0, 0, self._spent(entry, now))

        rest = end - jnp.maximum(now, jnp.where(last > 0, ends[last - 1], 0))
        has_rest = (last < len(ends)) & ((spent(last) > 0) | is_differentiated(rest))

        def trip(carry: tuple[Scalar, Batch, _Log]) -> tuple[Scalar, Batch, _Log]:
            place, batch, log = carry
            entry = place.astype(int)
            until = jnp.where(entry < last, ends[entry], end)
            part = until - cast(Array, batch.t)
            part = spent(entry) + (part - lax.stop_gradient(part))
            branches = [partial(self._through, kind, move, whole) for kind in self.kinds]
            batch, log = lax.switch(
                jnp.asarray(self.kind_of)[entry], branches, entry, batch, part, log
            )
            return place + 1, batch._replace(t=until), log

        carry = first.astype(float), batch._replace(t=now), log
        _, batch, log = repeat(trip, last - first + has_rest, carry)
        return batch._replace(t=end), log

    def _spent(self, entry: Count, t: Scalar) -> Scalar:
        """The time spent in an entry by t. The clock would round a short one's duration."""
        ends, durations, t = lax.stop_gradient((self.ends, self.durations, t))
        since = t - jnp.where(entry > 0, ends[entry - 1], 0)
        own, slack = durations[entry], jnp.asarray(self.slacks)[entry]
        overruns = (ends[entry] == jnp.inf) & (since > own + slack)
        is_over = (t >= jnp.asarray(self.dues)[entry]) & ~overruns
        return jnp.where(is_over, own, jnp.where(since > slack, since, 0))

    def _through(
        self,
        kind: Kind,
        move: StageMove[_Log],
        whole: "System",
        entry: Count,
        batch: Batch,
        duration: Scalar,
        log: _Log,
    ) -> tuple[Batch, _Log]:
        part = kind.member(jnp.asarray(self.row_of)[entry]).starting_at(self.start)
        if kind.is_kick:
            kicked = partial(_kicked, part, self.hbar)
            return kicked(batch) if batch.tangents is None else pushed(kicked, batch), log
        # A short stage is often a strong one, so it takes as many steps as a usual one does.
        own = lax.stop_gradient(self.durations[entry])
        pace = jnp.maximum(self.usual / jnp.where(own > 0, own, jnp.inf), 1)
        part = dataclasses.replace(part, pace=pace, haste=whole.haste, accrual=whole.accrual)
        system = dataclasses.replace(part, schedule=whole.schedule if part.is_timed else None)
        begun = system.initial_batch(batch.y, batch.t)
        begun = _carrying(begun, batch)
        moved, log = move(system, begun, duration, log)
        batch = _carrying(batch, moved)
        if batch.work is None:
            return batch, log
        system, moved, begun = lax.stop_gradient((system, moved, begun))
        return batch._replace(work=batch.work - system.energy(moved) + system.energy(begun)), log


def _carrying(batch: Batch, other: Batch) -> Batch:
    """Take over all that passes from one stage to the next."""
    names = "y", "steps", "tangents", "bloch", "integrals", "extras"
    return batch._replace(**{name: getattr(other, name) for name in names})


def not_set_out(t: Array) -> Array:
    """Put a clock that reads 0 a moment earlier."""
    return t - (t == 0) * jnp.finfo(t.dtype).tiny


def set_out(t: Array) -> Array:
    return t - lax.stop_gradient(jnp.minimum(t, 0))


def _kicked(kick: TracedFunction, hbar: Scalar, batch: Batch) -> Batch:
    moved = partial(evaluate, kick, t=batch.t)
    y, bloch = stacked(batch.y), batch.bloch
    if bloch is not None:  # It is kicked at the size of the spins, and is kept within its sphere.
        modes = without_spins(y, kick.spins)[0]
        kicked = moved(with_spins(modes, (hbar / 2 * b for b in bloch)))
        bloch = without_spins(kicked, kick.spins)[1]
        size = jnp.sqrt(jnp.maximum(sum(b * b for b in bloch), (hbar / 2) ** 2))
        bloch = bloch[0] / size, bloch[1] / size, bloch[2] / size
    return batch._replace(y=in_layout_of(batch.y, moved(y)), bloch=bloch)


def _added(each: list[PyTree[Array]]) -> PyTree[Array]:
    """Add the kinds' numbers up, or put their arrays end to end."""

    def joined(*leaves: Array) -> Array:
        return jnp.concatenate(leaves) if leaves[0].ndim else sum(leaves[1:], leaves[0])

    return jax.tree.map(joined, *each)
