"""The rows of `benchmarks.gpu` that check one kind of run each.

A short run is made twice on the card, and once on the CPU with the same key. A long run gives the
rate, and is set beside an independent answer. Where there is none, the CPU's short run stands in.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import rdmc_jax as rd
from benchmarks.harness import best_of, peak_gib, timed_result
from tests.cases import case, excited_modes, many_modes, pumped_ring
from tests.disorder.cases import CLOSED_FORMS
from tests.potentials import kepler
from tests.spins.classical import along_x, couplings

COLUMNS = (
    "run",
    "short run",
    "first call, s",
    "again, s",
    "off the CPU",
    "long run",
    "trajectories/s",
    "peak, GiB",
    "off the reference",
)
# Both are root mean squares, in units of the errors. The same points differ only by rounding, and
# the errors of a curve are so correlated that it may count as one number.
OFF_THE_CPU, OFF_THE_REFERENCE = 0.05, 4.0


def error_of(result):
    return np.hypot(result.stderr, 0 if result.step_error is None else result.step_error)


def gap(result, truth, noise=0.0):
    return np.linalg.norm(result.value - truth) / np.linalg.norm(np.hypot(error_of(result), noise))


def on_cpu(call):
    with jax.default_device(jax.devices("cpu")[0]):
        return call()


class Check(NamedTuple):
    """`problem` returns a call that takes `samples`, and then any reference and its noise."""

    problem: Callable
    short: int
    long: int
    off_the_cpu: float = OFF_THE_CPU

    def prepared(self):
        warnings.simplefilter("error", rd.AccuracyWarning)
        (run, *reference), is_rehearsal = self.problem(), jax.default_backend() == "cpu"
        many = 2 * self.short if is_rehearsal else self.long
        short, long = partial(run, samples=self.short), partial(run, samples=many)
        first, result = timed_result(short)
        cpu = on_cpu(short)
        gaps = gap(result, cpu.value), gap(long(), *reference or (cpu.value, error_of(cpu)))

        def timed():
            again, repeated = timed_result(short)
            faults = {
                "the CPU disagrees": not gaps[0] <= self.off_the_cpu,
                "the reference disagrees": not gaps[1] <= OFF_THE_REFERENCE,
                "the same key gives other bits": not np.array_equal(repeated.value, result.value),
            }
            rate = many / best_of({"": long}, 1)[""]
            cells = [f"{self.short:,}", f"{first:.1f}", f"{again:.2f}", f"{gaps[0]:.0e}"]
            cells += [f"{many:,}", f"{rate:,.0f}", peak_gib(), f"{gaps[1]:.2f}"]
            return cells, [fault for fault, holds in faults.items() if holds]

        return timed


def quartic(quantity):
    reference = case("chaotic_hbar1")
    return partial(reference.run, quantity), *reference.curves[quantity]


def reduced():
    """Its bias would show against the reference."""
    return (partial(case("chaotic_hbar1").run, "C", method=rd.Reduced(), check=False),)


def of_many_modes(name):
    reference = many_modes(name)
    return reference.run, reference.truth, reference.noise


def amplitude():
    """Herman and Kluk's propagator is exact for two oscillators, once it has been sampled."""
    ts, z = np.linspace(0, 6, 31), np.array([1.0, 0.5j])
    H, alpha = (lambda p, q: (p @ p + q @ q) / 2), rd.coherent_state(z)
    truth = np.exp(-1j * ts + np.vdot(z, z) * (np.exp(-1j * ts) - 1))
    return partial(rd.autocorrelation, H, alpha, ts, method=rd.Full()), truth


def lossy_cavity():
    """A driven, damped mode stays coherent, so its occupation is known. A sampler keeps it sampled."""

    def driven(z, t):
        return abs(z[0]) ** 2 + 12 * jnp.cos(2 * t) * z[0].real

    ts = np.linspace(0.5, 10, 20)
    system = rd.lindblad(rd.models.from_amplitudes(driven), rd.observables.mean_field)
    z = sum(
        -3j * (np.exp(1j * w * ts) - np.exp(-(0.5 + 1j) * ts)) / (0.5 + 1j + 1j * w)
        for w in (2, -2)
    )
    run = partial(rd.expectation, system, rd.coherent_state(0), rd.observables.occupations, ts)
    return partial(run, sampler=rd.Sobol()), np.abs(z[:, None]) ** 2


def subtracted_ring():
    problem = *pumped_ring(100, sites=8), excited_modes, [1.0, 2.0, 4.0]
    return (partial(rd.expectation, *problem, check=False),)


def trapped_gas():
    """The interaction is doubled in a warm condensate, which loses particles."""

    def trapped(g):
        return rd.models.bose_gas((32, 32), 16, g, lambda x, y: ((x - 8) ** 2 + (y - 8) ** 2) / 2)

    before, after = trapped(0.01), trapped(0.02)
    warm = before.bogoliubov_state(before.ground_state(10_000), temperature=2)
    system = rd.lindblad(after, lambda p, q: 0.3 * rd.observables.mean_field(p, q))
    return (partial(rd.expectation, system, warm, after.density, [0.25, 0.5]),)


def wide_observable():
    """With no hopping, each site's mean amplitude is that of a Kerr mode."""
    H, alpha = rd.models.bose_hubbard(256, 0.0, 0.01), rd.coherent_state(np.full(256, 4.0))
    truth = np.where(np.eye(256), 16, abs(kerr_amplitude(4.0, 0.01, 2.0)) ** 2)
    run = partial(rd.expectation, H, alpha, rd.observables.one_body_density, [2.0])
    return partial(run, method=rd.Full()), truth[None]


def kerr_amplitude(z, chi, t):
    """The Wigner mean of z under chi |z|^4 / 2."""
    width = 1 + 0.5j * chi * t
    return z / width**2 * jnp.exp(-1j * chi * t * abs(z) ** 2 / width)


def ising(J, dephasing=0.0, **settings):
    """The discrete method is exact for the mean of an Ising spin."""
    settings = {"check": False} | settings
    ts, H, dense = np.linspace(0.25, 2, 8), rd.models.spins(Jz=J), J @ np.eye(J.shape[0])
    system = rd.lindblad(H, rd.spin_bath(dephasing=dephasing)) if dephasing else H
    truth = np.cos(dense * ts[:, None, None] / 2).prod(2) * np.exp(-dephasing * ts[:, None]) / 2
    run = partial(rd.expectation, system, along_x(len(dense)), lambda s: s[:, 0], ts, **settings)
    return run, truth


def random_couplings():
    run, truth = CLOSED_FORMS["ising"]()
    return partial(run, check=False), truth


def uneven_network(count=256):
    """A few spins have many neighbours, so the forces are summed over a list of edges."""
    reach = 1 / np.sqrt(np.arange(1, count + 1))
    bonds = np.triu(np.random.default_rng(0).random((count, count)) < 3 * np.outer(reach, reach), 1)
    return scipy.sparse.csr_array((bonds + bonds.T) * couplings(count, 0.2))


def xy_chain(**settings):
    H, ts = rd.models.spins(*[couplings(32)] * 2), np.linspace(0.5, 4, 8)
    return (
        partial(rd.expectation, H, along_x(32), lambda s: s[:, 0], ts, check=False, **settings),
    )


def close_encounters():
    """Kepler's orbits keep their Runge-Lenz vector, and a few of these graze the centre."""

    def change(p, q):
        return p[1] * (q[0] * p[1] - q[1] * p[0]) - q[0] / jnp.sqrt(q @ q)

    def run(samples):
        alpha = rd.WavePacket([0, 0.7], [1, 0], hbar=0.02)
        settings = {"method": rd.Full(), "samples": samples, "check": False}
        found = rd.expectation(kepler, alpha, change, [0, 2, 4], **settings)
        # Every trajectory keeps it, so the error is that of the steps alone.
        drift = found.value[1:] - found.value[0] + (np.nan if found.failed else 0)
        return SimpleNamespace(value=drift, stderr=np.full(2, 1e-8), step_error=None)

    return run, np.zeros(2)


def gradient(keys=8):
    """The slopes of a Kerr mode's mean. Their error is their scatter over several keys."""

    def mean(numbers, key, samples):
        H = rd.models.from_amplitudes(lambda z: numbers[1] / 2 * abs(z[0]) ** 4)
        alpha, f = rd.coherent_state(numbers[0]), rd.observables.mean_field
        return rd.expectation(H, alpha, f, [2.0], samples=samples, key=key).value[0, 0].real

    slopes, numbers = jax.jit(jax.grad(mean), static_argnums=2), np.array([3.0, 0.1])

    def run(samples):
        each = np.array([slopes(numbers, jax.random.key(n), samples // keys) for n in range(keys)])
        stderr = each.std(0, ddof=1) / keys**0.5
        return SimpleNamespace(value=each.mean(0), stderr=stderr, step_error=None)

    return run, jax.grad(lambda numbers: kerr_amplitude(*numbers, 2.0).real)(numbers)


JOB = """
hamiltonian = {model = "coupled_quartic"}
alpha = {p = [30, 40], q = [0, 0]}
[run]
quantity = "return_probability"
times = {stop = 3, count = 201}
samples = %d
chunk_size = 4096
checkpoint_seconds = 0.01
"""


class KilledJob(NamedTuple):
    """`rdmc run` is killed, and then resumed. The CPU runs the same job with no stop."""

    samples: int

    def prepared(self):
        with tempfile.TemporaryDirectory() as folder:
            job, output = Path(folder, "job.toml"), Path(folder, "job.nc")
            job.write_text(JOB % self.samples)
            command = [sys.executable, "-m", "rdmc_jax", "run", "--quiet", job]
            with subprocess.Popen(command) as process:
                while process.poll() is None and not output.exists():
                    time.sleep(0.005)
                process.kill()
            kept = rd.load(output).samples
            seconds, _ = timed_result(partial(subprocess.check_output, command))
            result = rd.load(output)
        problem = rd.models.coupled_quartic(), rd.WavePacket([30, 40], [0, 0]), result.ts
        off = gap(
            result, on_cpu(partial(rd.return_probability, *problem, samples=self.samples)).value
        )
        faults = {
            "it was not killed midway": not 0 < kept < self.samples == result.samples,
            "the CPU disagrees": not off <= OFF_THE_CPU,
        }
        cells = [f"{kept:,} of {self.samples:,}", f"{seconds:.1f}", "", f"{off:.0e}", *[""] * 4]
        return lambda: (cells, [fault for fault, holds in faults.items() if holds])


ROWS = {
    "the chaotic quartic's mean": Check(partial(quartic, "n1"), 2**14, 2**24),
    "its return probability": Check(partial(quartic, "C"), 2**14, 2**24),
    "the same by `Reduced`": Check(reduced, 2**14, 2**23),
    "an amplitude of two modes": Check(amplitude, 2**14, 2**22),
    "a phase along the path, with disorder": Check(CLOSED_FORMS["absorption"], 2**14, 2**22),
    "spins with random couplings": Check(random_couplings, 2**12, 2**18),
    "a driven, lossy mode": Check(lossy_cavity, 2**14, 2**24),
    "a ring of 32 sites": Check(partial(of_many_modes, "ring32_quench"), 2**12, 2**21),
    "the density matrix of 256 sites": Check(wide_observable, 2**8, 2**15),
    "32 Ising spins that dephase": Check(partial(ising, couplings(32), 0.5), 2**12, 2**22),
    "a gas of 256 points": Check(partial(of_many_modes, "gas_1d"), 2**11, 2**18),
    "a pumped ring of 8 sites, unchecked": Check(subtracted_ring, 2**12, 2**20),
    "a warm, lossy gas of 32 by 32": Check(trapped_gas, 2**8, 2**15),
    "32 XY spins": Check(xy_chain, 2**14, 2**22),
    "the same in single precision": Check(partial(xy_chain, precision="single"), 2**14, 2**22),
    "the same in clusters": Check(partial(xy_chain, method=rd.Clusters()), 2**11, 2**20),
    "256 Ising spins on an uneven network": Check(partial(ising, uneven_network()), 2**12, 2**21),
    "Kepler's orbits, some rerun": Check(close_encounters, 2**12, 2**18, 1.0),
    "a gradient under `jit`": Check(gradient, 2**14, 2**24),
    "a job that is killed and resumed": KilledJob(2**18),
}
