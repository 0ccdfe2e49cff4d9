"""One chunk's program, compiled for this machine's devices."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core import Count, is_double
from .._sampling import Ensemble, Sums, run_chunk

_Result = TypeVar("_Result")

_on_one_device = jax.jit(run_chunk, static_argnames="lanes")


@jax.jit(static_argnames=("lanes", "mesh", "key_kind"))
def _on_all_devices(
    ensemble: Ensemble,
    key: PRNGKeyArray,
    first: Count,
    stop: Count,
    samples: Count,
    lanes: int,
    mesh: Mesh,
    key_kind: str,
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
    return sharded(ensemble, jax.random.wrap_key_data(key, impl=key_kind), first, stop, samples)


def in_callers_context(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For another thread, which does not inherit JAX's context managers."""
    double, device = is_double(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*arguments: object) -> _Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return call


class Kernel:
    """It is traced at once, and compiles in the background until it is first needed."""

    def __init__(self, ensemble: Ensemble, key: PRNGKeyArray, samples: int, lanes: int) -> None:
        self.samples, self.devices = samples, jax.device_count()
        counts = self._counts(0, 0)
        if self.devices == 1:
            self.inputs: PyTree = (ensemble, key)
            lowered = _on_one_device.lower(*self.inputs, *counts, lanes=lanes)
        else:
            mesh, kind = Mesh(np.array(jax.devices()), ("chunks",)), str(jax.random.key_impl(key))
            self.inputs = jax.tree.map(np.asarray, (ensemble, jax.random.key_data(key)))
            lowered = _on_all_devices.lower(
                *self.inputs, *counts, lanes=lanes, mesh=mesh, key_kind=kind
            )
        compiler = ThreadPoolExecutor(1)
        self.program = compiler.submit(in_callers_context(lowered.compile))
        compiler.shutdown(wait=False)

    def _counts(self, first: int, stop: int) -> list[np.ndarray]:
        kind = jax.dtypes.canonicalize_dtype(int)
        return [np.asarray(count, kind) for count in (first, stop, self.samples)]

    def __call__(self, first: int, stop: int) -> Sums:
        # Summed in float64 on the host, even when the trajectories are float32.
        sums = jax.tree.map(
            _widened, self.program.result()(*self.inputs, *self._counts(first, stop))
        )
        if self.devices == 1:
            return sums
        each = [jax.tree.map(lambda leaf, i=i: leaf[i], sums) for i in range(self.devices)]
        return functools.reduce(Sums.joined, each)


def _widened(leaf: Array) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)
