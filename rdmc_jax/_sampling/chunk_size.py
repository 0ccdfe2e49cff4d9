"""How many trajectories run at once."""

from .._tracing import is_traced
from .ensemble import Ensemble


def chunk_lanes(ensemble: Ensemble, asked: int | None, samples: int | None, platform: str) -> int:
    """A chunk that fits a CPU core's cache, or fills a GPU; no larger than `samples` needs."""
    numbers = ensemble.dims * (1 + ensemble.integrand.tangents)
    if platform == "cpu":
        lanes = ensemble.dynamics.flow.solver.cpu_lanes(numbers) * ensemble.integrand.cpu_batching
        lanes = min(lanes, 2**10, max(2**20 // ensemble.dims, 1))
    else:
        # Some integrands hold one number for each lane and leg. A trace takes all legs at once.
        legs = max(len(ensemble.ts) * is_traced(ensemble), ensemble.integrand.legs_at_once)
        lanes = max(min(2**22 // numbers, 2**27 // legs, 2**18), 2**8)
        lanes = min(lanes, max(2**24 // ensemble.dims, 1))
    lanes = asked or 1 << (lanes.bit_length() - 1)
    if ensemble.starts.sampled_dims == 0:
        lanes = 1
    replicates = ensemble.sampler.replicates
    return -(-min(lanes, samples or lanes) // replicates) * replicates


def lanes_per_device(
    ensemble: Ensemble, asked: int | None, samples: int, devices: int, platform: str
) -> int:
    """No device may be left with padding to compute while another has the work."""
    if devices > 1:
        return chunk_lanes(ensemble, asked, -(-samples // devices), platform)
    if platform == "cpu" and asked is None:
        return chunk_lanes(ensemble, None, None, platform)  # So that any count runs the same code.
    return chunk_lanes(ensemble, asked, 1 << (samples - 1).bit_length(), platform)
