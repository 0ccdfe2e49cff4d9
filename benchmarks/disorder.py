"""What disorder costs, and whether the error bars hold with it.

Name any of the parts `fields`, `positions`, `memory`, `coverage` and `validity`, or none for all.
"""

import resource
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process
from tests.disorder.cases import CLOSED_FORMS, dipolar_couplings
from tests.spins.classical import along_x, couplings

warnings.simplefilter("ignore", rd.TruncationWarning)
TS = np.linspace(0.5, 4, 8)
SAMPLES = 2**14


def mean_x(s):
    return s[:, 0].mean()


def run(H, count, samples=SAMPLES, **settings):
    settings |= {"samples": samples, "check": False, "progress": False}
    return rd.expectation(H, along_x(count), mean_x, TS, **settings)


def fields(count, is_xy):
    """The fields are along z. Beside couplings along z they add no term to a step."""
    J = couplings(count)

    def build(normals):
        field = normals[:, None] * np.array([0, 0, 1.0])
        return rd.models.spins(Jx=J, Jy=J, Jz=0 if is_xy else J / 2, field=field)

    fixed = build(np.random.default_rng(0).normal(size=count))
    calls = {
        "fixed": partial(run, fixed, count),
        "random": partial(run, rd.disordered(build, count), count),
    }
    steps = [float(call().plan.step) for call in calls.values()]
    return [*best_of(calls).values(), *steps]


def print_fields():
    print("| 32 spins | one realisation, s | random fields, s | ratio | their steps |")
    for name, is_xy in {"XY": True, "XXZ": False}.items():
        fixed, random, *steps = in_new_process("disorder", "fields", 32, is_xy, cores=1)
        print(
            f"| {name} | {fixed:.2f} | {random:.2f} | {random / fixed:.2f} | {np.round(steps, 3)} |"
        )


def dipoles(normals):
    J = dipolar_couplings(normals)
    return rd.models.spins(Jx=J, Jy=J)


def by_runge_kutta(count, lanes, steps, key):
    """Each trajectory's mean s^x, with `steps` classical steps between two outputs."""

    def one(key):
        first, second = jax.random.split(key)
        normals, h = jax.random.normal(first, (2 * count,)), TS[0] / steps
        # Without the barrier XLA would work out each position again for every pair.
        J = dipolar_couplings(normals, kept=lax.optimization_barrier)

        def slope(s):  # Two products with a vector are faster than one with a matrix.
            x, y = J @ s[0], J @ s[1]
            return jnp.stack([y * s[2], -x * s[2], x * s[1] - y * s[0]])

        def step(_, s):
            a = slope(s)
            b = slope(s + h / 2 * a)
            c = slope(s + h / 2 * b)
            return s + h / 6 * (a + 2 * b + 2 * c + slope(s + h * c))

        def interval(s, _):
            return (s := lax.fori_loop(0, steps, step, s)), s[0].mean()

        start = (jax.random.rademacher(second, (3, count)) / 2).at[0].set(0.5)
        return lax.scan(interval, start, None, len(TS))[1]

    return lambda samples: lax.map(one, jax.random.split(key, samples), batch_size=lanes)


def positions(count, samples):
    """Time the peer at two steps, for as many samples as we run.

    At the first its error is that of our own step. At the second it is a seventh of its standard
    error, which is the most that we would allow. Finding those steps is not timed.
    """
    ours = partial(run, rd.disordered(dipoles, 2 * count), count, samples)
    result, few = ours(), min(samples, 2**18 // count)
    our_error = np.linalg.norm(ours(ode_tol=1e-6).value - result.value)

    def peer(lanes, size):
        return jax.jit(lambda steps: by_runge_kutta(count, lanes, steps, jax.random.key(0))(size))

    def fewest_steps(allowed):
        errors = ((n, np.linalg.norm((np.asarray(trial(n)) - fine).mean(0))) for n in range(4, 64))
        return next(n for n, error in errors if error <= allowed)

    fine = np.asarray((trial := peer(None, few))(96))
    stderr = fine.std(0) / samples**0.5
    steps = [fewest_steps(each) for each in (our_error, np.linalg.norm(stderr) / 7)]
    programs = {lanes: peer(lanes, samples) for lanes in (None, 16)}
    theirs = np.asarray(programs[None](steps[0])).mean(0)
    assert np.all(abs(theirs - result.value) < 4 * np.hypot(stderr, result.stderr))
    calls = {(n, lanes): partial(each, n) for n in steps for lanes, each in programs.items()}
    times = best_of({"ours": ours, "planned": partial(ours, plan=result.plan), **calls}, 2)
    gain = float(np.sum(stderr**2) / np.sum(np.asarray(result.stderr) ** 2))
    each = (min(times[n, lanes] for lanes in programs) for n in steps)
    return times["ours"], times["planned"], *each, gain


def print_positions():
    print(
        "| spins | samples | ours, s | with a plan | peer, our step error | peer, the most | gain |"
    )
    for count, samples in ((16, SAMPLES), (64, SAMPLES)):
        row = in_new_process("disorder", "positions", count, samples, cores=1)
        print(f"| {count} | {samples:,} |", " | ".join(f"{x:.3g}" for x in row), "|", flush=True)


def memory(count):
    """More samples only add chunks."""
    H = rd.disordered(dipoles, 2 * count)
    rd.expectation(H, along_x(count), mean_x, TS, samples=2**11, progress=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def print_memory():
    peak = in_new_process("disorder", "memory", 256)
    print(f"A checked call on 256 spins at random positions takes {peak:.2f} GB.")


def print_validity(count=12):
    """Set default runs beside exact solutions of 256 realisations."""
    chain, neel = np.eye(count, k=1), rd.spin_state([[0, 0, 1], [0, 0, -1]] * (count // 2))

    def fields(normals):
        return rd.models.spins(chain, chain, chain, normals[:, None] * np.array([0, 0, 1.5]))

    def bonds(normals):
        return rd.models.spins(*[chain * jnp.exp(0.5 * normals[:, None])] * 2)

    problems = {
        "positions": (rd.disordered(dipoles, 2 * count), along_x(count), mean_x),
        "fields": (rd.disordered(fields, count), neel, lambda s: s[::2, 2].mean()),
        "bonds": (rd.disordered(bonds, count), neel, lambda s: s[::2, 2].mean()),
    }
    print("| random | clusters | valid_until | error before | largest error | its noise |")
    for name, problem in problems.items():
        call = partial(rd.expectation, *problem, ts := np.linspace(0.25, 4, 16), progress=False)
        result = call(samples=4096)
        exact = call(method=rd.Clusters(count), samples=256, ode_tol=1e-3)
        errors = abs(np.asarray(result.value - exact.value))
        cells = result.valid_until, errors[ts <= result.valid_until].max(initial=0), errors.max()
        cells += (np.hypot(result.stderr, exact.stderr).max(),)
        print(
            f"| {name} | {bool(result.plan.groups)} |", *(f"{x:.3g} |" for x in cells), flush=True
        )


def print_coverage(keys=200):
    print("| closed form | intervals that hold it | largest standard error |")
    for name, make in CLOSED_FORMS.items():
        call, truth = make()
        results = [call(key=key, check=False, progress=False) for key in range(keys)]
        held = [
            (part(low) <= part(truth)) & (part(truth) <= part(high))
            for low, high in (result.interval() for result in results)
            for part in (np.real, np.imag)[: 1 + np.iscomplexobj(truth)]
        ]
        print(f"| {name} | {np.mean(held):.1%} | {abs(results[0].stderr).max():.1e} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("fields", "positions", "memory", "coverage", "validity"):
        globals()[f"print_{part}"]()
