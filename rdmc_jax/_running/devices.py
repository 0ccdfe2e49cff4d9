"""Spreads chunks over cores, devices and processes."""

import collections
import functools
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core import Count
from .._sampling import Ensemble, Sums, run_chunk

_on_one_device = jax.jit(run_chunk, static_argnames="lanes")


@jax.jit(static_argnames=("lanes", "mesh"))
def _on_all_devices(
    ensemble: Ensemble,
    key: PRNGKeyArray,
    first: Count,
    stop: Count,
    samples: Count,
    lanes: int,
    mesh: Mesh,
) -> Sums:
    """One chunk on each device. Every process receives all their sums, stacked."""

    def share(
        ensemble: Ensemble, key: PRNGKeyArray, first: Count, stop: Count, samples: Count
    ) -> Sums:
        aligned = first - first % ensemble.sampler.replicates + lax.axis_index("chunks") * lanes
        sums = run_chunk(ensemble, key, lax.max(first, aligned), stop, samples, lanes)
        return lax.all_gather(sums, "chunks")

    whole = PartitionSpec()
    sharded = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return sharded(ensemble, jax.random.wrap_key_data(key), first, stop, samples)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class CompiledEnsemble:
    """A compiled ensemble, and the means to run it."""

    def __init__(self, ensemble: Ensemble, key: PRNGKeyArray, samples: int, lanes: int) -> None:
        self.samples, self.lanes = samples, lanes
        self.replicates = ensemble.sampler.replicates
        self.devices = jax.device_count()
        counts = self._counts(0, 0)
        if self.devices == 1:
            self.inputs: PyTree = (ensemble, key)
            lowered = _on_one_device.lower(*self.inputs, *counts, lanes=lanes)
            # XLA runs a CPU loop on one core, so threads supply the rest. On a GPU a second one
            # keeps the next chunk queued.
            self.threads = cores() if jax.default_backend() == "cpu" else 2
        else:
            mesh = Mesh(np.array(jax.devices()), ("chunks",))
            self.inputs = jax.tree.map(np.asarray, (ensemble, jax.random.key_data(key)))
            lowered = _on_all_devices.lower(*self.inputs, *counts, lanes=lanes, mesh=mesh)
            self.threads = 1  # Collectives must start in the same order everywhere.
        self.kernel = lowered.compile()

    def _counts(self, first: int, stop: int) -> list[np.ndarray]:
        kind = jax.dtypes.canonicalize_dtype(int)
        return [np.asarray(count, kind) for count in (first, stop, self.samples)]

    def _run(self, first: int, stop: int) -> Sums:
        # Summed in float64 on the host, even when the trajectories are float32.
        sums = jax.tree.map(_widened, self.kernel(*self.inputs, *self._counts(first, stop)))
        if self.devices == 1:
            return sums
        each = [jax.tree.map(lambda leaf, i=i: leaf[i], sums) for i in range(self.devices)]
        return functools.reduce(Sums.joined, each)

    def run(self, first: int, stop: int) -> Iterator[Sums]:
        """The sums of successive chunks, in order, so that timing cannot change the rounding."""
        stride = self.lanes * self.devices
        starts = range(first - first % self.replicates, stop, stride) if first < stop else ()
        spans = ((max(first, start), min(stop, start + stride)) for start in starts)
        if self.threads == 1:
            yield from (self._run(*span) for span in spans)
            return
        pool = ThreadPoolExecutor(self.threads)
        running: collections.deque[Future[Sums]] = collections.deque()
        try:
            for span in spans:
                running.append(pool.submit(self._run, *span))
                if len(running) > 2 * self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _widened(leaf: Array) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)
