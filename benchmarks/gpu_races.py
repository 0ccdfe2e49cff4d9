"""The rows of `benchmarks.gpu` that race `Full` against `vmap` of plain diffrax.

Each program takes its cheapest steps that keep one error within one limit, on the same few starts.
diffrax is timed with adaptive steps and with even ones, by two solvers, and its fastest way counts.
It is given its starts, whereas our time is that of a whole call.
"""

import bisect
import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks import spins, throughput
from benchmarks.gpu_checks import on_cpu
from benchmarks.harness import best_of, seconds
from rdmc_jax._capture import compiler_options
from tests.cases import n1, relative, wavy_gas
from tests.spins.classical import along_x, couplings

COLUMNS = ("race", "trajectories/s", "error", "diffrax", "error", "diffrax's fastest way", "ratio")
FEW = 64


class Problem(NamedTuple):
    """One problem, written for each program. diffrax's y is what `packed` makes of a point."""

    H: Callable
    alpha: object
    f: Callable
    ts: np.ndarray  # They are even, and begin at 0.
    packed: Callable
    field: Callable
    observed: Callable
    error: Callable  # It takes paths of y and the true ones, with shapes (times, samples, ...).
    limit: float

    def paths(self, **settings):
        found = rd.ensemble(self.H, self.alpha, self.ts, samples=FEW, **settings)
        return np.asarray(jax.vmap(jax.vmap(self.packed))(found))


def quartic():
    def field(y):
        by_p, by_q = jax.grad(throughput.H, (0, 1))(y[:2], y[2:])
        return jnp.concatenate([-by_q, by_p])

    def drift(paths, _):
        energy = throughput.energy(paths.swapaxes(1, 2))
        return np.abs(energy / energy[0] - 1).max()

    ours = throughput.H, throughput.packet(), n1, throughput.TS
    return Problem(*ours, jnp.concatenate, field, lambda y: n1(y[:2], y[2:]), drift, 1e-10)


def gas():
    (model, alpha), cell = wavy_gas(), 0.5
    kinetic = (2 * np.pi * np.fft.fftfreq(256, cell)) ** 2 / 2

    def density(z):
        return (z.real**2 + z.imag**2 - 0.5) / cell

    def field(z):
        return -1j * (jnp.fft.ifft(kinetic * jnp.fft.fft(z)) + 0.01 * (density(z) - 1) * z)

    def error(paths, truth):
        return relative((density(paths) - density(truth)).mean(1), density(truth).mean(1))

    ours = model, alpha, model.density, np.linspace(0, 10, 51)
    return Problem(*ours, lambda y: (y[1] + 1j * y[0]) / 2**0.5, field, density, error, 1e-4)


def xy_spins(count=256):
    J = couplings(count)

    def field(s):
        (x, y, z), (along_x, along_y) = s, s[:2] @ J
        return jnp.stack([along_y * z, -along_x * z, along_x * y - along_y * x])

    def error(paths, truth):
        return spins.error_of(np.moveaxis(paths, 1, -1), np.moveaxis(truth, 1, -1))

    ours = rd.models.spins(J, J), along_x(count), spins.total_x, np.r_[0, spins.TS]
    return Problem(*ours, jnp.transpose, field, lambda s: s[0].sum(), error, spins.ERROR)


class Way(NamedTuple):
    """A way to run diffrax. Its setting is a tolerance, or else the number of even steps."""

    solver: str
    adapts: bool

    def __str__(self):
        return f"{self.solver}, {'adaptive' if self.adapts else 'even'} steps"

    def solved(self, problem, observed, starts, setting):
        term, last = diffrax.ODETerm(lambda t, y, _: problem.field(y)), problem.ts[-1]
        outputs = diffrax.SaveAt(ts=problem.ts, fn=lambda t, y, _: observed(y))
        steps = {"dt0": last / setting}
        if self.adapts:
            steps = {"dt0": None, "stepsize_controller": diffrax.PIDController(setting, setting)}
        solver = getattr(diffrax, self.solver)()
        solve = partial(diffrax.diffeqsolve, term, solver, 0, last, saveat=outputs, throw=False)
        return jax.vmap(lambda y: solve(y0=y, max_steps=2**16, **steps).ys, 0, 1)(starts)

    def compiled(self, problem, starts):
        mean = jax.jit(lambda *inputs: self.solved(problem, problem.observed, *inputs).mean(1))
        return mean.lower(starts, np.float64(1)).compile()

    def settings(self):
        """From the cheapest on, at about a twentieth more work each."""
        if self.adapts:
            return 10 ** -np.arange(2, 15, 0.125)
        return np.unique(np.round(4 * 1.05 ** np.arange(170)))


def cheapest(settings, error, limit):
    """Bisect for the first setting that is good enough, and return it with its error."""
    first = bisect.bisect(settings, False, key=lambda setting: bool(error(setting) <= limit))
    return settings[first], error(settings[first])


class Race(NamedTuple):
    problem: Callable
    samples: int
    batch: int  # It is so large that diffrax's launches take little of its time.
    ways: tuple[Way, ...] = tuple(
        itertools.starmap(Way, itertools.product(("Tsit5", "Dopri8"), (False, True)))
    )

    def prepared(self):
        warnings.filterwarnings("ignore", "Complex dtype support in Diffrax")
        problem, is_rehearsal = self.problem(), jax.default_backend() == "cpu"
        samples, batch = (16 * FEW, FEW) if is_rehearsal else (self.samples, self.batch)
        starts = on_cpu(partial(problem.paths, ode_tol=1e-4))[0]
        many = jnp.asarray(np.repeat(starts, batch // FEW, 0))
        with ThreadPoolExecutor() as pool:
            # They first run in their own turn, since their waits are long on a card that is shared.
            programs = [pool.submit(way.compiled, problem, many) for way in self.ways]
            settings = on_cpu(partial(calibrated, problem, self.ways, starts))
        ours = partial(rd.expectation, *problem[:4], method=rd.Full(), samples=samples, check=False)
        calls = {"ours": partial(ours, ode_tol=settings["ours"][0])}
        for way, program in zip(self.ways, programs, strict=True):
            calls[way] = partial(program.result(), many, settings[way][0])
        calls["ours"]()

        def timed():
            way = min(self.ways, key=lambda way: seconds(calls[way]))
            times = best_of({name: calls[name] for name in ("ours", way)}, 2)
            rates = samples / times["ours"], batch / times[way]
            cells = [f"{rates[0]:,.0f}", f"{settings['ours'][1]:.0e}", f"{rates[1]:,.0f}"]
            return [*cells, f"{settings[way][1]:.0e}", str(way), f"{rates[0] / rates[1]:.1f}"], []

        return timed


def calibrated(problem, ways, starts):
    """Return each program's setting, with its error on these starts."""

    def paths_by(way):
        solved = partial(way.solved, problem, lambda y: y)
        return partial(jax.jit(solved, compiler_options=compiler_options("cpu")), starts)

    truth = np.asarray(paths_by(Way("Dopri8", True))(max(problem.limit * 1e-5, 1e-14)))

    def judged(paths):
        return lambda setting: problem.error(np.asarray(paths(setting)), truth)

    def of_way(way):
        return on_cpu(lambda: cheapest(way.settings(), judged(paths_by(way)), problem.limit))

    # Steps that are too long may be unstable.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor() as pool:
        found = pool.map(of_way, ways)
        tolerances = problem.limit * 10 ** -np.arange(-2, 3, 0.125)
        error = judged(lambda ode_tol: problem.paths(ode_tol=ode_tol))
        ours = cheapest(tolerances[tolerances <= 0.01], error, problem.limit)
        return dict(zip(ways, found, strict=True), ours=ours)


ROWS = {
    "a race on the quartic": Race(quartic, 2**25, 2**20),
    "a race on a gas of 256 points": Race(gas, 2**19, 2**13),
    "a race on 256 XY spins": Race(xy_spins, 2**20, 2**14),
}
