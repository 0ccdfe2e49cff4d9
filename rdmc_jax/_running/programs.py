"""The two programs of a chunk: one draws its points, and one walks them through a block of times.

With several devices, each runs the same programs on a chunk of its own.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._capture import (
    compiler_options,
    host_function,
    on_device,
    to_device_in_use,
    working_bytes,
)
from .._core import Count, as_points, is_double, platform_in_use
from .._kernel import (
    Carry,
    Chunk,
    Drawn,
    Ensemble,
    Intervals,
    Numbering,
    Sampler,
    Sums,
    Tally,
    blocks_of,
    draw_chunk,
    rejoined,
)

_Result = TypeVar("_Result")
_Draw: TypeAlias = Callable[..., Any]
_draw = jax.jit(draw_chunk, static_argnames="dims")
# An array is the same on all devices, or each has its own, stacked along a first axis.
_SAME, _OWN = PartitionSpec(), PartitionSpec("chunks")


def initial_carry(ensemble: Ensemble, drawn: Drawn) -> Carry:
    chunk, integrand = ensemble.chunk(drawn)
    carry = integrand.initial_carry(chunk)
    return _keeping(carry, chunk) if ensemble.starts.is_costly else carry


def _keeping(carry: Carry, chunk: Chunk) -> Carry:
    return carry._replace(starts=(as_points(chunk.start), chunk.realisations))


def walk_block(
    ensemble: Ensemble, drawn: Drawn, carry: Carry, intervals: Intervals, count: Count | None
) -> tuple[Carry, Tally]:
    chunk, integrand = ensemble.chunk(drawn, carry.starts)
    end, tally = integrand.walk(chunk, carry._replace(starts=None), intervals, count)
    return end if carry.starts is None else _keeping(end, chunk), tally


@jax.jit(static_argnames="tree")
def _walk(
    leaves: list[Array], *others: PyTree[Array], tree: jax.tree_util.PyTreeDef
) -> tuple[Carry, Tally]:
    return walk_block(tree.unflatten(leaves), *others)


def in_callers_context(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Wrap a function for another thread, which does not inherit JAX's context managers."""
    double, device = is_double(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*arguments: object) -> _Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return call


def in_background(lowered: jax.stages.Lowered) -> Future[Any]:
    compiler, options = ThreadPoolExecutor(1), compiler_options(platform_in_use())
    program = compiler.submit(in_callers_context(lowered.compile), options)
    compiler.shutdown(wait=False)
    return program


class _Signature(NamedTuple):
    """The structure of a program's inputs, with each leaf's shape and type."""

    tree: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, inputs: PyTree[Array]) -> "_Signature":
        leaves, tree = jax.tree.flatten(inputs)
        return cls(tree, tuple((each.shape, each.dtype) for each in map(jax.typeof, leaves)))

    def placeholders(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.tree.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves)


# JAX keeps the programs too, but asking it takes as long as a pilot runs.
@functools.lru_cache(maxsize=16)
def _drawing(inputs: _Signature, dims: int, context: object) -> tuple[Future[_Draw], _Signature]:
    """Compile the program that draws, and return it with the form of what it gives."""
    placeholders = inputs.placeholders()
    traced = _draw.trace(*placeholders, dims=dims)
    if not placeholders[0].is_drawn_on_host(dims):
        return in_background(traced.lower()), _Signature.of(traced.out_info)
    ready: Future[_Draw] = Future()
    ready.set_result(_OnHost(traced))
    return ready, _Signature.of(traced.out_info)


class _OnHost:
    """Draws with NumPy, and keeps the chunks, since a pilot asks for them at each call."""

    def __init__(self, traced: jax.stages.Traced) -> None:
        self.draw, self.kept = host_function(traced), dict[bytes, Drawn]()

    def __call__(
        self, sampler: Sampler, key: PRNGKeyArray, numbering: Numbering, samples: Count
    ) -> Drawn:
        label = np.concatenate([jax.random.key_data(key), *numbering]).tobytes()
        if label not in self.kept:
            self.kept[label] = self.draw(sampler, key, numbering, samples)
        return self.kept[label]


@functools.lru_cache(maxsize=16)
def _walking(
    drawn: _Signature, inputs: _Signature, tree: jax.tree_util.PyTreeDef, context: object
) -> tuple[Future[jax.stages.Compiled], Carry]:
    """Compile the program that walks, and return it with the zeros that it begins from."""
    points, (leaves, block) = drawn.placeholders(), inputs.placeholders()
    shapes = jax.eval_shape(
        lambda leaves, points: initial_carry(tree.unflatten(leaves), points), leaves, points
    )
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return in_background(_walk.lower(leaves, points, blank, *block, tree=tree)), blank


class Kernel:
    """One device's programs. They are traced at once, and compile in the background."""

    def __init__(self, ensemble: Ensemble, key: PRNGKeyArray, samples: int, lanes: int) -> None:
        self.ensemble, self.key, self.lanes = ensemble.without_times(), key, lanes
        self.samples, self.output_schedule = _count(samples), ensemble.output_schedule()
        intervals, size = self.output_schedule.intervals, ensemble.integrand.intervals_at_once
        if is_static := ensemble.dynamics.flow.static is not None:
            # A spare interval would take all its steps.
            size = math.ceil(len(intervals.duration) / math.ceil(len(intervals.duration) / size))
        self.blocks = [_prepared(*block, is_static) for block in blocks_of(intervals, size)]
        self._lower()

    def _lower(self) -> None:
        self.leaves, tree = jax.tree.flatten(to_device_in_use(self.ensemble.without_sampler()))
        dims = self.ensemble.starts.sampled_dims
        inputs = (self.ensemble.sampler, self.key, self._numbering(0, 0), self.samples)
        context = is_double(), jax.config.jax_default_device  # type: ignore[attr-defined]
        self.drawing, drawn = _drawing(_Signature.of(inputs), dims, context)
        to_walk = _Signature.of((self.leaves, self.blocks[0]))
        self.walking, self.blank = _walking(drawn, to_walk, tree, context)

    def keep_on_device(self) -> None:
        """Send the inputs that all chunks share once, and not with each chunk."""
        self.leaves, self.blank, self.blocks = on_device((self.leaves, self.blank, self.blocks))

    def _numbering(self, first: int, stop: int) -> Numbering:
        return Numbering.of(
            _count(first), _count(stop), self.lanes, self.ensemble.sampler.replicates
        )

    @property
    def working_bytes(self) -> int:
        programs = self.drawing.result(), self.walking.result()
        return sum(working_bytes(x) for x in programs if isinstance(x, jax.stages.Compiled))

    @property
    def tally_bytes(self) -> int:
        """The size of one chunk's sums at all times, in float64."""
        leaves = jax.tree.leaves(self.walking.result().out_info[1])
        return 8 * len(self.blocks) * sum(leaf.size for leaf in leaves)

    def __call__(self, first: int, stop: int) -> Sums:
        numbering = self._numbering(first, stop)
        drawn = self.drawing.result()(self.ensemble.sampler, self.key, numbering, self.samples)
        carry, tallies = self.blank, []
        for block in self.blocks:
            carry, tally = self.walking.result()(self.leaves, drawn, carry, *block)
            tallies.append(tally)
        return self._sums(numbering, tallies, carry.worst_drift)

    def _sums(self, numbering: Numbering, blocks: list[Tally], drift: Array) -> Sums:
        # The host adds up the sums in float64, even when the trajectories are float32.
        tallies = _widened(rejoined(blocks, len(self.output_schedule.intervals.duration)))
        gathered = self.ensemble.integrand.gathered(tallies, self.output_schedule.places)
        return numbering.sums(gathered, _widened(drift))


def _prepared(
    intervals: Intervals, count: int, is_static: bool
) -> tuple[Intervals, np.ndarray | None]:
    """Have a block's spare intervals skipped. A static program gives them no duration instead."""
    if not is_static:
        return intervals, _count(count)
    spare = np.arange(len(intervals.duration)) >= count
    return intervals._replace(duration=np.where(spare, 0, intervals.duration)), None


def _count(number: int) -> np.ndarray:
    return np.asarray(number, jax.dtypes.canonicalize_dtype(int))


def _widened(tree: PyTree[Array]) -> PyTree[np.ndarray]:
    return jax.tree.map(functools.partial(np.asarray, dtype=np.float64), tree)


def _on_each(
    function: Callable[..., tuple[PyTree, PyTree]], mesh: Mesh, same: PyTree, own: PyTree
) -> tuple[PyTree, PyTree]:
    """Run `function(same, own)` on each device. Its first result stays, and its second is sent."""

    def share(same: PyTree, own: PyTree) -> tuple[PyTree, PyTree]:
        stays, sent = function(same, _part(own, 0))
        return jax.tree.map(lambda leaf: leaf[None], stays), lax.all_gather(sent, "chunks")

    stays, sent = jax.shard_map(
        share, mesh=mesh, in_specs=(_SAME, _OWN), out_specs=(_OWN, _SAME), check_vma=False
    )(same, own)
    return lax.with_sharding_constraint(
        stays, jax.tree.map(functools.partial(_sharding, mesh), stays)
    ), sent


def _sharding(mesh: Mesh, leaf: Array | jax.ShapeDtypeStruct) -> jax.NamedSharding:
    """Divide an array among the devices, unless it is empty, which XLA cannot divide."""
    return jax.NamedSharding(mesh, _OWN if leaf.size else _SAME)


def _part(tree: PyTree, device: int | Count) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[device], tree)


@jax.jit(static_argnames=("mesh", "key_kind"))
def _draw_on_each(
    ensemble: Ensemble, key: Array, numberings: Numbering, samples: Count, mesh: Mesh, key_kind: str
) -> tuple[Drawn, Carry]:
    def draw(same: PyTree, _: None) -> tuple[tuple[Drawn, Carry], None]:
        ensemble, key, numberings, samples = same
        drawn = draw_chunk(
            ensemble.sampler,
            jax.random.wrap_key_data(key, impl=key_kind),
            _part(numberings, lax.axis_index("chunks")),
            samples,
            ensemble.starts.sampled_dims,
        )
        return (drawn, initial_carry(ensemble, drawn)), None

    return _on_each(draw, mesh, (ensemble, key, numberings, samples), None)[0]


@jax.jit(static_argnames="mesh")
def _walk_on_each(
    ensemble: Ensemble,
    drawn: Drawn,
    carry: Carry,
    intervals: Intervals,
    count: Count | None,
    mesh: Mesh,
) -> tuple[Carry, tuple[Tally, Array]]:
    def walk(same: PyTree, own: PyTree) -> tuple[Carry, tuple[Tally, Array]]:
        (ensemble, intervals, count), (drawn, carry) = same, own
        carry, tallies = walk_block(ensemble, drawn, carry, intervals, count)
        return carry, (tallies, carry.worst_drift)

    return _on_each(walk, mesh, (ensemble, intervals, count), (drawn, carry))


class SpreadKernel(Kernel):
    """The programs of a chunk, run on every device at once."""

    def _lower(self) -> None:
        mesh, kind = Mesh(np.array(jax.devices()), ("chunks",)), str(jax.random.key_impl(self.key))
        self.ensemble, self.key = jax.tree.map(
            np.asarray, (self.ensemble, jax.random.key_data(self.key))
        )
        draw = _draw_on_each.lower(
            self.ensemble, self.key, self._numberings(0, 0), self.samples, mesh=mesh, key_kind=kind
        )
        self.drawing = in_background(draw)
        own = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(
                leaf.shape, leaf.dtype, sharding=_sharding(mesh, leaf)
            ),
            draw.out_info,
        )
        self.walking = in_background(
            _walk_on_each.lower(self.ensemble.without_sampler(), *own, *self.blocks[0], mesh=mesh)
        )

    def keep_on_device(self) -> None:
        """The inputs stay on the host, from which every process sends them to its devices."""

    def _numberings(self, first: int, stop: int) -> Numbering:
        aligned = first - first % self.ensemble.sampler.replicates
        each = (
            self._numbering(max(first, aligned + device * self.lanes), stop)
            for device in range(jax.device_count())
        )
        return Numbering(*map(np.stack, zip(*each, strict=True)))

    def __call__(self, first: int, stop: int) -> Sums:
        numberings, tallies = self._numberings(first, stop), []
        drawn, carry = self.drawing.result()(self.ensemble, self.key, numberings, self.samples)
        for block in self.blocks:
            carry, sent = self.walking.result()(
                self.ensemble.without_sampler(), drawn, carry, *block
            )
            tally, drift = jax.tree.map(np.asarray, sent)
            tallies.append(tally)
        each = (
            self._sums(*_part((numberings, tallies, drift), device))
            for device in range(jax.device_count())
        )
        return functools.reduce(Sums.joined, each)
