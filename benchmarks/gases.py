"""Bose gases on one core: beside XMDS2, and as the grid grows.

The step error is the relative 2-norm, over all times and points, of the change in the mean density
when the same few trajectories take far shorter steps. Each program takes its cheapest step that
keeps it under 1e-4.
"""

import itertools
import resource
import sys
import tempfile
from typing import NamedTuple

import numpy as np

import rdmc_jax as rd
from benchmarks import xmds
from benchmarks.harness import best_of, in_new_process, seconds
from tests.cases import many_modes, relative

ERROR = 1e-4
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6)


class Gas(NamedTuple):
    """A density wave of length 32 along each axis."""

    shape: tuple[int, ...]
    length: float
    ts: np.ndarray = np.linspace(0.2, 10, 50)
    g: float = 0.01
    loss: float = 0.0

    @property
    def density_in_c(self):
        return "100 + 50" + "".join(f" * cos(M_PI * {x} / 16)" for x in "xyz"[: len(self.shape)])

    def jumps(self, p, q):
        return self.loss**0.5 * rd.observables.mean_field(p, q)

    def run(self, **settings):
        H = rd.models.bose_gas(self.shape, self.length, self.g)
        wave = np.prod(np.cos(np.pi * np.array(H.positions) / 16), 0)
        alpha = H.coherent_state(np.sqrt(100 + 50 * wave))
        system = rd.lindblad(H, self.jumps) if self.loss else H
        return rd.expectation(system, alpha, H.density, self.ts, check=False, **settings)


# With the trajectories that measure the step error, and those that are timed.
GASES = {"256": (Gas((256,), 128.0), 256, 8192), "64 by 64": (Gas((64, 64), 64.0), 16, 2048)}


def our_step(gas, few):
    def density(ode_tol):
        return gas.run(method=rd.Full(), sampler=rd.Random(), samples=few, ode_tol=ode_tol).value

    truth = density(1e-9)
    errors = ((tol, relative(density(tol) - truth, truth)) for tol in TOLERANCES)
    return next(pair for pair in errors if pair[1] <= ERROR)


def their_step(folder, gas, few, allowed=ERROR):
    def density(steps):
        return xmds.Simulation(folder, gas, steps, few, noisy=False).density()[0]

    truth = density(20 * len(gas.ts))
    counts = itertools.count(len(gas.ts), len(gas.ts))
    errors = ((steps, relative(density(steps) - truth, truth)) for steps in counts)
    return next(pair for pair in errors if pair[1] <= allowed)


def side_by_side(name):
    gas, few, many = GASES[name]
    ode_tol, error = our_step(gas, few)

    def ours():
        return seconds(lambda: gas.run(method=rd.Full(), samples=many, ode_tol=ode_tol))

    if not xmds.is_installed():
        return f"{many / min(ours(), ours()):,.0f} | {error:.0e} | | |"
    with tempfile.TemporaryDirectory() as folder:
        steps, their_error = their_step(folder, gas, few)
        theirs = xmds.Simulation(folder, gas, steps, many)
        rates = many / np.min([(ours(), theirs.seconds()) for _ in range(3)], 0)
    cells = f"{rates[0]:,.0f} | {error:.0e} | {rates[1]:,.0f} | {their_error:.0e}"
    return f"{cells} | {rates[0] / rates[1]:.2f}"


def to_accuracy():
    case, lines, needed = many_modes("gas_1d"), [], np.nan
    if xmds.is_installed():
        with tempfile.TemporaryDirectory() as folder:
            gas = Gas((256,), 128.0)
            theirs = xmds.Simulation(folder, gas, their_step(folder, gas, 256)[0], 8192)
            stderr = relative(theirs.density()[1][4::5, :32:4], case.truth)
            needed = theirs.seconds() * (stderr / ERROR) ** 2
        lines.append(f"XMDS2: stderr {stderr:.1e} at 8,192, so {needed:,.0f} s to {ERROR:.0e}")
    calls = {"first default": {"samples": 8192}, "next default": {"samples": 8192, "key": 1}}
    calls["ode_tol 1e-4"] = {"samples": 8192, "ode_tol": 1e-4, "key": 3}
    calls["first in single"] = calls["single"] = {"samples": 8192, "precision": "single", "key": 1}
    calls["Spherical"] = {"samples": 4096, "sampler": rd.Spherical(), "key": 2}
    for name, settings in calls.items():
        found = []
        taken = seconds(lambda s=settings, found=found: found.append(case.run(**s)))
        error, stderr = (
            relative(gap, case.truth) for gap in (found[0].value - case.truth, found[0].stderr)
        )
        lines.append(
            f"{name}, {settings['samples']:,} trajectories: {taken:.0f} s, error {error:.1e}, "
            f"stderr {stderr:.1e}, {needed / taken:.0f} times sooner"
        )
    return "\n".join(lines)


def cube():
    gas = Gas((32, 32, 32), 32.0, np.linspace(0, 10, 11))
    taken = seconds(lambda: gas.run(samples=256))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return f"32^3, default call, 256 trajectories, 11 times: {taken:.0f} s, {peak / 1e9:.2f} GB"


def one_trajectory(modes):
    """Its seconds, from the difference between two runs, which leaves out the step search."""
    gas, few = Gas((modes,), modes / 2, np.linspace(1, 10, 10)), max(2**17 // modes, 16)
    calls = {
        n: lambda n=n: gas.run(method=rd.Full(), samples=n, ode_tol=1e-3) for n in (few, 5 * few)
    }
    times = best_of(calls, 3)
    return (times[5 * few] - times[few]) / (4 * few)


if __name__ == "__main__":
    if not xmds.is_installed():
        print(xmds.MISSING)
    print("| points | trajectories a second | step error | XMDS2 | step error | ratio |")
    print("|---|---|---|---|---|---|")
    for name in GASES:
        print(f"| {name} | {in_new_process('gases', 'side_by_side', name, cores=1)} |", flush=True)
    for function in ("to_accuracy", "cube"):
        print(in_new_process("gases", function, cores=1), flush=True)
    for modes in 4 ** np.arange(5, 9):
        each = in_new_process("gases", "one_trajectory", int(modes), cores=1)
        print(
            f"{modes:,} modes: {1e3 * each:.1f} ms, {1e9 * each / modes / np.log2(modes):.0f} ns "
            "over D log2 D",
            flush=True,
        )
