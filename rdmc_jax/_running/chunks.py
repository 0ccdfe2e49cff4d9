"""Cuts an ensemble into chunks, and spreads them over cores, devices and processes."""

import collections
import concurrent.futures
import contextlib
import math
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxtyping import PRNGKeyArray

from .._core import (
    NotEnoughMemoryError,
    activity,
    devices_in_use,
    platform_in_use,
    require_memory,
    usable_cores,
)
from .._kernel import Ensemble, Sums
from .programs import Kernel, SpreadKernel, in_callers_context

_SECONDS_BETWEEN_CALLS = 0.25
# A GPU's chunk is so large that a pass over it far outlasts a launch and a wait by the host.
_NUMBERS_ON_GPU, _FEWEST_LANES, _MOST_LANES, _PILOTS_IN_A_CHUNK = 2**24, 2**8, 2**20, 8
_KETS_IN_CACHE, _REALISED_IN_CACHE = 2**15, 2**17
# A chunk holds no more numbers than this for its observable, its disorder or its intervals.
_MOST_HELD = 2**27
# Reverse mode keeps a chunk's points at all its outputs, which on a GPU may be so many numbers.
_MOST_KEPT = 2**29

_Result = TypeVar("_Result")


def chunk_lanes(
    ensemble: Ensemble, asked: int | None, samples: int | None, platform: str, intervals: int = 1
) -> int:
    """Size a chunk to fit a CPU core's cache or to fill a GPU, and no larger than `samples` needs.

    A driver that walks more `intervals` at once than the integrand's own block says how many.
    """
    numbers = ensemble.dims * (1 + ensemble.integrand.tangents)
    own = max(ensemble.starts.realisation_size, 1)
    if platform == "cpu":
        lanes = ensemble.dynamics.flow.solver.cpu_lanes(numbers) * ensemble.integrand.cpu_batching
        if ensemble.dynamics.system.has_kets:  # The groups lie beside the lanes, and fill a vector.
            lanes = max(_KETS_IN_CACHE // numbers, 8)
        lanes = min(lanes, 2**10, max(2**20 // ensemble.dims, 1), max(_REALISED_IN_CACHE // own, 1))
    else:
        lanes = min(_NUMBERS_ON_GPU, _MOST_KEPT // intervals) // numbers
        # Some integrands hold a number for each lane and interval.
        intervals = max(intervals, ensemble.integrand.intervals_at_once)
        lanes = max(min(lanes, _MOST_HELD // intervals, _MOST_LANES), _FEWEST_LANES)
        lanes = min(lanes, max(_NUMBERS_ON_GPU // ensemble.dims, 1))
    lanes = min(lanes, max(_MOST_HELD // max(ensemble.integrand.width, own), 1))
    lanes = asked or 1 << (lanes.bit_length() - 1)
    if ensemble.starts.sampled_dims == 0:
        lanes = 1
    replicates = ensemble.sampler.replicates
    return -(-min(lanes, samples or lanes) // replicates) * replicates


def pilot_lanes(ensemble: Ensemble, asked: int | None) -> int:
    """Size the chunks of a GPU's pilots, which would be nearly all padding in the run's own."""
    most = chunk_lanes(ensemble, None, None, platform := platform_in_use())
    if platform != "cpu":
        most = min(max(most // _PILOTS_IN_A_CHUNK, _FEWEST_LANES), most)
    return min(asked or most, most)


def lanes_per_device(
    ensemble: Ensemble, asked: int | None, samples: int, devices: int, platform: str
) -> int:
    """Size the chunks so that no device computes padding while another has the work."""
    if devices > 1:
        return chunk_lanes(ensemble, asked, -(-samples // devices), platform)
    if platform == "cpu" and asked is None:
        return chunk_lanes(ensemble, None, None, platform)  # Any count then runs the same code.
    return chunk_lanes(ensemble, asked, 1 << (samples - 1).bit_length(), platform)


class ChunkRunner:
    """Runs an ensemble's chunks side by side, and hands over their sums in order.

    `meanwhile` is called now and then during a wait, so that a signal is acted on promptly. Off
    the CPU, a run that `is_long` repays a program that is compiled for its own steps alone.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        key: PRNGKeyArray,
        samples: int,
        chunk_size: int | None,
        meanwhile: Callable[[], None] = lambda: None,
        is_long: bool = False,
    ) -> None:
        platform, devices = platform_in_use(), len(devices_in_use())
        self.ensemble = ensemble.with_guard() if ensemble.dynamics.all_hard else ensemble
        self.key, self.samples, self.meanwhile = key, samples, meanwhile
        self.lanes = lanes_per_device(ensemble, chunk_size, samples, devices, platform)
        self.stride, self.specialises = self.lanes * devices, is_long and platform != "cpu"
        self._compile()

    def run(self, first: int, stop: int) -> Iterator[Sums]:
        """The sums of successive chunks, in order, so that timing cannot change the rounding."""
        while first < stop:
            with contextlib.closing(self._chunks(first, stop)) as chunks:
                for sums in chunks:
                    dynamics = self.ensemble.dynamics
                    drift = math.inf if sums.failed else float(sums.energy_drift)
                    if not dynamics.guarded and dynamics.is_hard(drift):
                        # The guard leaves easy trajectories as they were, so earlier chunks stand.
                        self.ensemble = self.ensemble.with_guard()
                        self._compile()
                        break
                    first += int(sums.samples)
                    yield sums

    def _compile(self) -> None:
        with activity("compiling the trajectories"):
            kind = Kernel if len(devices_in_use()) == 1 else SpreadKernel
            ensemble = self.ensemble.specialised() if self.specialises else self.ensemble
            self.kernel = kind(ensemble, self.key, self.samples, self.lanes)

    def _chunks(self, first: int, stop: int) -> Generator[Sums, None, None]:
        with activity("compiling the trajectories"):
            self._awaited(self.kernel.drawing)
            self._awaited(self.kernel.walking)
        starts = range(first - first % self.ensemble.sampler.replicates, stop, self.stride)
        threads, ahead = self._within_memory(len(starts))
        if len(starts) > 1:
            self.kernel.keep_on_device()
        pool, kernel = ThreadPoolExecutor(threads), in_callers_context(self.kernel)
        running: collections.deque[Future[Sums]] = collections.deque()
        try:
            for start in starts:
                running.append(
                    pool.submit(kernel, max(first, start), min(stop, start + self.stride))
                )
                if len(running) > ahead:
                    yield self._awaited(running.popleft())
            while running:
                yield self._awaited(running.popleft())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _awaited(self, future: Future[_Result]) -> _Result:
        while not concurrent.futures.wait([future], _SECONDS_BETWEEN_CALLS).done:
            self.meanwhile()
        return future.result()

    def bytes_needed(self) -> int:
        """The memory that the whole run takes, if there is enough for all its threads."""
        chunks = -(-self.samples // self.stride)
        return sum(self._bytes(chunks, *self._threads(chunks)))

    def _threads(self, chunks: int) -> tuple[int, int]:
        """Return how many threads to run, and how many chunks to queue ahead of the one in hand."""
        if chunks == 1 or len(devices_in_use()) > 1:
            return 1, 0  # Collectives must start in the same order everywhere.
        # XLA runs a CPU loop on one core, so threads supply the rest. On a GPU a second one keeps
        # the next chunk queued.
        threads = usable_cores() if platform_in_use() == "cpu" else 2
        return threads, 2 * threads

    def _bytes(self, chunks: int, threads: int, ahead: int) -> tuple[int, int]:
        """The memory that is needed on the device, and on the host."""
        sums, running = self.kernel.tally_bytes, min(threads, chunks)
        # A chunk's sums are made on its device. The host then joins them and puts them in order.
        on_device, on_host = self.kernel.working_bytes + sums, 2 * sums
        # The running sums, their successor, and the tables that their errors are worked out in.
        kept = 7 * sums
        return running * on_device, running * on_host + min(ahead, chunks) * sums + kept

    def _within_memory(self, chunks: int) -> tuple[int, int]:
        """Do as `_threads` does, but fall back on one thread if memory is short."""

        def required(threads: int, ahead: int) -> tuple[int, int]:
            on_device, on_host = self._bytes(chunks, threads, ahead)
            advice = "Lower chunk_size, ask for fewer output times, or use method=rd.Full()."
            require_memory(on_device, advice, on_host)
            return threads, ahead

        try:
            return required(*self._threads(chunks))
        except NotEnoughMemoryError:
            return required(1, 0)
