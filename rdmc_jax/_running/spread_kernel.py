"""The same programs on every device at once, with a chunk to each."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from .._core import Count
from .._sampling import Drawn, Ensemble, Intervals, Numbering, Sums, Tally, Walked, draw_chunk
from .kernel import Kernel, in_background, unwalked, walk_block

# All devices have the same; or each has its own, stacked along a first axis.
_SAME, _OWN = PartitionSpec(), PartitionSpec("chunks")


def _on_each(
    function: Callable[..., tuple[PyTree, PyTree]], mesh: Mesh, same: PyTree, own: PyTree
) -> tuple[PyTree, PyTree]:
    """`function(same, own)` returns a part that stays, and one that every process receives."""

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
    """XLA does not divide an empty array, such as the normals when nothing is sampled."""
    return jax.NamedSharding(mesh, _OWN if leaf.size else _SAME)


def _part(tree: PyTree, device: int | Count) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[device], tree)


@jax.jit(static_argnames=("mesh", "key_kind"))
def _draw(
    ensemble: Ensemble, key: Array, numberings: Numbering, samples: Count, mesh: Mesh, key_kind: str
) -> tuple[Drawn, Walked]:
    def draw(same: PyTree, _: None) -> tuple[tuple[Drawn, Walked], None]:
        ensemble, key, numberings, samples = same
        drawn = draw_chunk(
            ensemble.sampler,
            jax.random.wrap_key_data(key, impl=key_kind),
            _part(numberings, lax.axis_index("chunks")),
            samples,
            ensemble.starts.sampled_dims,
        )
        return (drawn, unwalked(ensemble, drawn)), None

    return _on_each(draw, mesh, (ensemble, key, numberings, samples), None)[0]


@jax.jit(static_argnames="mesh")
def _walk(
    ensemble: Ensemble,
    drawn: Drawn,
    walked: Walked,
    intervals: Intervals,
    count: Count | None,
    mesh: Mesh,
) -> tuple[Walked, tuple[Tally, Array]]:
    def walk(same: PyTree, own: PyTree) -> tuple[Walked, tuple[Tally, Array]]:
        (ensemble, intervals, count), (drawn, walked) = same, own
        walked, tallies = walk_block(ensemble, drawn, walked, intervals, count)
        return walked, (tallies, walked.worst_drift)

    return _on_each(walk, mesh, (ensemble, intervals, count), (drawn, walked))


class SpreadKernel(Kernel):
    def _lower(self) -> None:
        mesh, kind = Mesh(np.array(jax.devices()), ("chunks",)), str(jax.random.key_impl(self.key))
        self.ensemble, self.key = jax.tree.map(
            np.asarray, (self.ensemble, jax.random.key_data(self.key))
        )
        draw = _draw.lower(
            self.ensemble, self.key, self._numberings(0, 0), self.samples, mesh=mesh, key_kind=kind
        )
        self.drawing = in_background(draw)
        own = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(
                leaf.shape, leaf.dtype, sharding=_sharding(mesh, leaf)
            ),
            draw.out_info,
        )
        self.walking = in_background(_walk.lower(self.ensemble, *own, *self.blocks[0], mesh=mesh))

    def _numberings(self, first: int, stop: int) -> Numbering:
        aligned = first - first % self.ensemble.sampler.replicates
        each = (
            self._numbering(max(first, aligned + device * self.lanes), stop)
            for device in range(jax.device_count())
        )
        return Numbering(*map(np.stack, zip(*each, strict=True)))

    def __call__(self, first: int, stop: int) -> Sums:
        numberings, tallies = self._numberings(first, stop), []
        drawn, walked = self.drawing.result()(self.ensemble, self.key, numberings, self.samples)
        for block in self.blocks:
            walked, sent = self.walking.result()(self.ensemble, drawn, walked, *block)
            tally, drift = jax.tree.map(np.asarray, sent)
            tallies.append(tally)
        each = (
            self._sums(*_part((numberings, tallies, drift), device))
            for device in range(jax.device_count())
        )
        return functools.reduce(Sums.joined, each)
