"""The programs that a GPU would run. XLA makes the host wait on each trip of a traced count."""

import dataclasses
from functools import partial
from types import SimpleNamespace
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import compiler_options, loop
from rdmc_jax._core import machine
from rdmc_jax._kernel import Numbering, blocks_of, draw_chunk
from rdmc_jax._running import until_ready
from rdmc_jax._running.chunks import ChunkRunner, chunk_lanes, pilot_lanes
from rdmc_jax._running.programs import Kernel, initial_carry, walk_block
from tests.cases import case, n1

KEY, LANES = jax.random.key(0), 64


def planned(name, quantity, method, ts=None, samples=4096, around=lambda H: H):
    H, alpha, _, usual, _ = case(name)
    call = {
        "expectation": partial(rd.expectation, around(H), alpha, n1),
        "transport": partial(rd.return_probability, around(H), alpha),
        "amplitude": partial(rd.autocorrelation, around(H), alpha),
    }[quantity]
    settings = {"method": method, "sampler": rd.Sobol(), "samples": samples}
    with mock.patch("rdmc_jax._running.eager.ChunkRunner") as runner:
        until_ready(partial(call, usual if ts is None else ts, **settings))
    return runner.call_args.args[0]


def pretend_gpu(monkeypatch):
    monkeypatch.setattr(machine, "devices_in_use", lambda: [SimpleNamespace(platform="gpu")])


def walk(ensemble, intervals):
    """Take every interval, so that only the loops within one have a traced count."""
    numbering = Numbering.of(np.array(0), np.array(LANES), LANES, ensemble.sampler.replicates)
    drawn = draw_chunk(ensemble.sampler, KEY, numbering, LANES, ensemble.starts.sampled_dims)
    return walk_block(ensemble, drawn, initial_carry(ensemble, drawn), intervals, None)


def lowered_for_cuda(ensemble):
    intervals, _ = next(
        blocks_of(ensemble.output_schedule().intervals, ensemble.integrand.intervals_at_once)
    )
    traced = jax.jit(lambda *inputs: walk(*inputs)).trace(ensemble.without_times(), intervals)
    return traced.lower(lowering_platforms=("cuda",))


def traced_loops(operation):
    """How many `while`s compare their counter with something other than a constant."""
    inner = [each for region in operation.regions for block in region for each in block]
    count = sum(map(traced_loops, inner))
    if operation.operation.name == "stablehlo.while":
        *_, comparison, _ = operation.regions[0].blocks[0]
        sources = [getattr(operand.owner, "name", "") for operand in comparison.operands]
        count += "stablehlo.constant" not in sources
    return count


def test_the_example_job_makes_about_one_trip_for_each_output(monkeypatch):
    ts = np.linspace(0, 5.974947, 801)
    ensemble = planned("chaotic_hbar1", "transport", rd.Auto(), ts, 2**16)
    on_cpu = Kernel(ensemble, KEY, LANES, LANES)(0, LANES)
    pretend_gpu(monkeypatch)
    # Each member of the solver's family has a loop over the steps. An interval enters one.
    family = ensemble.dynamics.flow.solver.members
    assert traced_loops(lowered_for_cuda(ensemble).compiler_ir().operation) == len(family)
    trips, run = [], loop.run

    def counted(body, count, *operands):
        jax.debug.callback(trips.append, count)
        return run(body, count, *operands)

    monkeypatch.setattr(loop, "run", counted)
    as_on_gpu = Kernel(ensemble, KEY, LANES, LANES)(0, LANES)
    np.testing.assert_allclose(as_on_gpu.mean(), on_cpu.mean(), rtol=1e-6, atol=1e-12)
    assert len(ts) <= sum(trips) <= len(ensemble.output_schedule().intervals.duration)


def test_a_gpu_skips_the_spare_intervals_of_a_block(monkeypatch):
    ensemble = planned("chaotic_hbar1", "expectation", rd.Full(), [0.1, 0.2, 0.3])
    pretend_gpu(monkeypatch)
    ((intervals, count),) = Kernel(ensemble, KEY, LANES, LANES).blocks
    assert count == 3 < len(intervals.duration)


def test_a_gpus_pilots_are_not_padded_to_the_chunk_that_was_asked_for(monkeypatch):
    ensemble = planned("chaotic_hbar1", "expectation", rd.Full(), [0.1, 0.2, 0.3])
    monkeypatch.setattr("rdmc_jax._running.chunks.platform_in_use", lambda: "cpu")
    assert pilot_lanes(ensemble, 2**20) == chunk_lanes(ensemble, None, None, "cpu")
    monkeypatch.setattr("rdmc_jax._running.chunks.platform_in_use", lambda: "gpu")
    assert pilot_lanes(ensemble, None) == chunk_lanes(ensemble, None, None, "gpu") // 8
    assert pilot_lanes(ensemble, 64) == 64


def test_a_gpus_kernels_are_not_tuned_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    options = compiler_options("gpu")
    assert options["xla_gpu_autotune_level"] == 0
    assert jax.jit(abs, compiler_options=options)(-1) == 1  # XLA refuses a name that it lacks.
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_autotune_level=4")
    assert "xla_gpu_autotune_level" not in compiler_options("gpu")


@pytest.mark.slow
def test_a_gpus_fused_step_has_the_cpus_values_and_gradient(monkeypatch):
    def driven(H):
        return lambda p, q, t: H(p, q) + 30 * q[0] * jax.numpy.sin(9 * t)

    ensemble = planned("chaotic_hbar1", "expectation", rd.Full(), [0.2, 0.5], around=driven)
    intervals = ensemble.output_schedule().intervals

    def both():
        def total(origin):
            moved = eqx.tree_at(lambda each: each.starts.origin, ensemble, origin)
            return sum(leaf.sum() for leaf in jax.tree.leaves(walk(moved, intervals)[1]))

        return jax.jit(jax.value_and_grad(total))(ensemble.starts.origin)

    on_cpu = both()
    pretend_gpu(monkeypatch)
    for ours, expected in zip(both(), on_cpu, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9)


def kerr(z, t):
    return 0.05 * (abs(z) ** 4).sum() - (z[0].conj() * z[1]).real + z[0].real * jax.numpy.cos(t)


KERR, DIMER = rd.models.from_amplitudes(kerr), rd.coherent_state([3.0, 0.5])
QUARTIC, PACKET = rd.models.coupled_quartic(), rd.WavePacket([2, 1], [0.3, 0], hbar=0.1)
DECAYING = rd.lindblad(rd.models.spins(field=[1, 0, 0]), rd.spin_bath(decay=0.5))
# The intervals take unlike numbers of steps, and the first takes none.
UNEVEN = [0.0, 0.5, 0.9, 1.5, 2.0]


def mean(H, alpha, ts=UNEVEN, **settings):
    return partial(rd.expectation, H, alpha, lambda p, q: q[0] ** 2, ts, **settings)


LONG_RUNS = {
    "mean": mean(QUARTIC, PACKET, [-0.5, *UNEVEN]),
    "single": mean(QUARTIC, PACKET, precision="single"),
    "overlap": partial(rd.return_probability, QUARTIC, PACKET, np.linspace(0, 3, 100)),
    "drive": mean(KERR, DIMER),
    "loss": mean(rd.lindblad(KERR, rd.observables.mean_field), DIMER),
    "dephasing": mean(rd.lindblad(KERR, lambda p, q: 0.1 * (p * p + q * q)), DIMER),
    "spin decay": partial(
        rd.expectation, DECAYING, rd.spin_state([0, 0, 1]), lambda s: s[0, 1], UNEVEN
    ),
    "lattice": mean(rd.models.bose_hubbard(2, 1.0, 0.1), DIMER),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG_RUNS)
def test_a_long_run_has_no_traced_loop_and_the_cpus_values(name, monkeypatch):
    with mock.patch("rdmc_jax._running.chunks.Kernel", wraps=Kernel) as seen:
        on_cpu = LONG_RUNS[name](samples=256, sampler=rd.Sobol())
    ensemble = seen.call_args.args[0]
    pretend_gpu(monkeypatch)
    runner = ChunkRunner(ensemble, KEY, 256, None, is_long=True)
    (sums,) = runner.run(0, 256)
    tolerance = 1e-5 if name == "single" else 1e-11
    np.testing.assert_allclose(sums.mean()[:, 0], on_cpu.value, rtol=tolerance, atol=1e-14)
    assert sums.energy_drift == pytest.approx(on_cpu.energy_drift, rel=1e-3, abs=tolerance)
    specialised = dataclasses.replace(runner.kernel.ensemble, ts=ensemble.ts)
    assert traced_loops(lowered_for_cuda(specialised).compiler_ir().operation) == 0


def test_a_wide_observable_takes_a_smaller_chunk():
    with mock.patch("rdmc_jax._running.chunks.Kernel", wraps=Kernel) as seen:
        wide = lambda p, q: q[0] * np.arange(4096.0)  # noqa: E731
        rd.expectation(QUARTIC, PACKET, wide, [0.1], method=rd.Full(), samples=64)
    assert chunk_lanes(seen.call_args_list[0].args[0], None, None, "gpu") * 4096 * 8 == 2**30


def test_a_traced_run_of_many_outputs_takes_a_smaller_chunk():
    ensemble = planned("bose_hubbard_trimer", "expectation", rd.Full(), [0.1])
    kept = chunk_lanes(ensemble, None, None, "gpu", 1000) * ensemble.dims * 1000 * 8
    assert 2**31 < kept <= 2**32


def test_times_that_take_very_unlike_steps_keep_their_traced_count():
    ensemble = planned("chaotic_hbar1", "expectation", rd.Full(), [0.001, 0.002, 0.003, 1.0])
    assert ensemble.specialised().dynamics.flow.static is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "quantity", "method", "loops"),
    [
        ("chaotic_hbar1", "expectation", rd.Auto(), 4),
        ("chaotic_hbar1", "transport", rd.Auto(), 4),
        ("chaotic_hbar1", "expectation", rd.Reduced(), 1),
        ("chaotic_hbar1", "transport", rd.Reduced(), 1),
        ("chaotic_hbar1", "transport", rd.Reduced(carry=True), 2),
        ("chaotic_hbar1", "transport", rd.Reduced(integrate_constants=True), 4),
        ("chaotic_hbar1", "amplitude", rd.Full(), 2),
        pytest.param("chaotic_hbar1", "amplitude", rd.Reduced(), 2, marks=pytest.mark.slow),
        ("bose_hubbard_trimer", "expectation", rd.Full(), 1),
    ],
)
def test_kernels_lower_for_cuda_with_few_traced_loops(name, quantity, method, loops, monkeypatch):
    ensemble = planned(name, quantity, method)
    pretend_gpu(monkeypatch)
    lowered = lowered_for_cuda(ensemble)
    assert 1 <= traced_loops(lowered.compiler_ir().operation) <= loops
    assert "callback" not in lowered.as_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "around",
    [
        lambda H: lambda p, q, t: H(p, q) + q[0] * (t > 1),
        lambda H: rd.lindblad(H, rd.observables.mean_field),
        lambda H: rd.lindblad(H, lambda p, q: 0.01 * rd.observables.occupations(p, q)),
    ],
    ids=["driven", "lossy", "dephased"],
)
def test_drives_and_noise_lower_for_cuda(around, monkeypatch):
    ensemble = planned("chaotic_hbar1", "expectation", rd.Full(), [0.5, 2.0], around=around)
    pretend_gpu(monkeypatch)
    lowered = lowered_for_cuda(ensemble)
    assert 1 <= traced_loops(lowered.compiler_ir().operation) <= 2
    assert "callback" not in lowered.as_text()
