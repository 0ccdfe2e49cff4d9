"""Compiles each kind of run for an A100, with no device, and counts what a step would cost.

`make gpu-check` installs XLA's CUDA compiler and runs this. Name some runs to compile only those.
"""

import dataclasses
import os
import sys
from types import SimpleNamespace
from unittest import mock

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jax.experimental import topologies  # noqa: TID251

import rdmc_jax as rd
from benchmarks.hlo_counts import STEPS, Counts, counted
from rdmc_jax._capture import compiler_options
from rdmc_jax._core import machine
from rdmc_jax._kernel import Numbering, draw_chunk
from rdmc_jax._running import programs
from rdmc_jax._running.chunks import chunk_lanes
from tests.cases import kerr_dimer
from tests.disorder.cases import dipolar_couplings
from tests.spins.classical import along_x, couplings

# NVIDIA's figures for the A100 with 80 GB, in the form that XLA reads.
A100 = """
platform_name: "CUDA"  device_description_str: "A100"  dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 }  clock_rate_ghz: 1.41  core_count: 108  fpus_per_core: 64
  device_memory_size: 79050250240  memory_bandwidth: 2039000000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
QUARTIC, PACKET, TS = rd.models.coupled_quartic(), rd.WavePacket([30, 40], [0, 0]), [0.1, 0.2, 0.3]
EARLY = [0.001, 0.002, 0.003]
FULL = {"method": rd.Full(), "samples": 256, "check": False}


def mean(H, alpha=PACKET, f=rd.observables.occupations, **settings):
    return lambda: rd.expectation(H, alpha, f, TS, **FULL | settings)


def gas(**keywords):
    model = rd.models.bose_gas(256, 64.0, 0.01, **keywords)
    return mean(model, model.coherent_state(np.full(256, 10.0)), model.density)()


DIMER, RING = rd.coherent_state([3.0, 0.0]), rd.coherent_state(np.full(64, 5.0))
STAR = scipy.sparse.csr_array(np.outer(np.eye(64)[0], np.arange(64) > 0))
RUNS = {
    "mean": mean(QUARTIC),
    "mean, by default": mean(QUARTIC, method=None),
    "mean, in single precision": mean(QUARTIC, precision="single"),
    "mean, in a short run": mean(QUARTIC),
    "mean, with reruns": mean(QUARTIC),
    "overlap": lambda: rd.return_probability(QUARTIC, PACKET, EARLY, **FULL),
    "amplitude": lambda: rd.autocorrelation(QUARTIC, PACKET, EARLY, **FULL),
    "drive": mean(lambda p, q, t: QUARTIC(p, q) + q[0] * jax.numpy.sin(t)),
    "Kerr dimer": mean(rd.models.from_amplitudes(kerr_dimer), DIMER),
    "lossy dimer": mean(rd.lindblad(rd.models.from_amplitudes(kerr_dimer), rd.observables.mean_field), DIMER),
    "lossy dimer, in quartets": mean(rd.lindblad(rd.models.from_amplitudes(kerr_dimer), rd.observables.mean_field), DIMER, method=None, samples=4096),
    "lossy quartic": mean(rd.lindblad(QUARTIC, rd.observables.mean_field)),
    "dephased dimer": mean(rd.lindblad(rd.models.from_amplitudes(kerr_dimer), lambda p, q: 0.1 * rd.observables.occupations(p, q)), DIMER),
    "lattice": mean(rd.models.bose_hubbard(64, 1.0, 0.02), RING),
    "gas": gas,
    "gas, in a moving trap": lambda: gas(potential=lambda x, t: jax.numpy.cos(np.pi * x / 32 - t)),
    "gas, two coupled components": lambda: gas(components=2, coupling=0.5),
    "sequence": mean(rd.sequence([lambda p, q: (p + q, q), (QUARTIC, 0.05)] * 6)),
    "spins": mean(rd.models.spins(*[couplings(32)] * 2), along_x(32), rd.observables.collective_spin),
    "spins on a star": mean(rd.models.spins(STAR, STAR), along_x(64), rd.observables.collective_spin),
    "spins with a bath": mean(rd.lindblad(rd.models.spins(couplings(32), field=[0, 0, 1]), rd.spin_bath(0.1)), along_x(32), rd.observables.collective_spin),
    "random positions": mean(rd.disordered(lambda n: rd.models.spins(*[dipolar_couplings(n)] * 2), 64), along_x(32), rd.observables.collective_spin, check=False),
    "clusters": mean(rd.models.spins(*[couplings(32)] * 2), along_x(32), rd.observables.collective_spin, method=rd.Clusters()),
    "clusters with a bath": mean(rd.lindblad(rd.models.spins(couplings(12), field=[0, 0, 1]), rd.spin_bath(0.1)), along_x(12), rd.observables.collective_spin, method=rd.Clusters(3)),
    "gradient": mean(QUARTIC),
}  # fmt: skip


def planned(run):
    """The ensemble of a run, which is planned and made on the CPU."""
    with mock.patch("rdmc_jax._running.chunks.Kernel", wraps=programs.Kernel) as seen:
        run()
    return seen.call_args.args[0]


def as_on_gpu():
    """The flow picks its loops by the platform, as it is traced."""
    return mock.patch.object(machine, "devices_in_use", lambda: [SimpleNamespace(platform="gpu")])


def as_long_run(ensemble):
    flow = ensemble.specialised().dynamics.flow
    flow = dataclasses.replace(flow, static=flow.static and flow.static._replace(most=STEPS))
    return eqx.tree_at(lambda each: each.dynamics.flow, ensemble, flow)


def walk(ensemble, drawn, intervals):
    return programs.walk_block(
        ensemble, drawn, programs.initial_carry(ensemble, drawn), intervals, None
    )


def walk_back(ensemble, drawn, intervals):
    """The gradient in all the numbers of H and of the state."""

    def total(ensemble):
        return sum(leaf.sum() for leaf in jax.tree.leaves(walk(ensemble, drawn, intervals)[1]))

    return jax.tree.leaves(eqx.filter_grad(total)(ensemble))


def compiled(program, ensemble, lanes, outputs, device):
    def placeholder(leaf):
        sharding = jax.NamedSharding(jax.sharding.Mesh([device], "card"), jax.P())
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=sharding)

    def draw():
        numbering = Numbering.of(np.array(0), np.array(lanes), lanes, ensemble.sampler.replicates)
        dims = ensemble.starts.sampled_dims
        return draw_chunk(ensemble.sampler, jax.random.key(0), numbering, lanes, dims)

    intervals = jax.tree.map(lambda leaf: leaf[:outputs], ensemble.output_schedule().intervals)
    inputs = jax.tree.map(placeholder, (ensemble.without_times(), jax.eval_shape(draw), intervals))
    with as_on_gpu():
        lowered = jax.jit(lambda *inputs: program(*inputs)).lower(*inputs)
    return lowered.compile(compiler_options("gpu"))


def row(name, device):
    ensemble, program = planned(RUNS[name]), walk_back if name == "gradient" else walk
    ensemble = ensemble.with_guard() if "reruns" in name else ensemble
    with as_on_gpu():
        lanes = chunk_lanes(ensemble, None, None, "gpu")
    ensemble = as_long_run(ensemble) if program is walk and "short" not in name else ensemble
    jax.clear_caches()  # They hold the CPU's loops.
    two, three = (
        counted(compiled(program, ensemble, lanes, outputs, device).as_text(), lanes)
        for outputs in (2, 3)
    )
    jax.clear_caches()
    output, step = (Counts(*each) for each in np.subtract(three, two))
    each = step.launches, step.passes, step.bytes / lanes, step.operations / lanes, step.waits
    figures = lanes, *each, output.launches, output.waits
    return f"| {name} | {' | '.join(f'{x:,.0f}' for x in figures)} |"


if __name__ == "__main__":
    (card,) = topologies.get_topology_desc(
        platform="cuda", target_config=A100, topology="1x1x1"
    ).devices
    print("The middle five are for a step, or for one stage where a field or spins are split.")
    print("The last two are for an output, apart from its steps.")
    names = "lanes | launches | passes | bytes a lane | operations | waits | launches | waits"
    print(f"| run | {names} |\n{'|---' * 9}|")
    for name in sys.argv[1:] or RUNS:
        print(row(name, card), flush=True)
