"""Clusters and the check of spins, beside exact solutions: their errors and their costs.

Name any of the parts `default`, `sizes`, `pairs` and `cost`, or none for all.
"""

import functools
import itertools
import sys
import warnings

import numpy as np
import scipy.sparse

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process, seconds, timed_result
from tests.spins.classical import along_x, couplings
from tests.spins.quantum import OTHERS, REFERENCES, case

warnings.simplefilter("ignore", rd.TruncationWarning)
TS = np.linspace(0.5, 4, 8)


def mean_x(s):
    return s[:, 0].mean()


def first(ts, is_past):
    return ts[is_past].min(initial=np.inf)


def default(name):
    problem = case(name)
    plain = problem.run(check=False, progress=False)
    result = problem.run(progress=False)
    error, ts = abs(np.asarray(result.value) - problem.truth), problem.ts
    ran = "exact" if result.choice.solved else "clusters" if result.choice.grouped else "plain"
    before, passes = error[ts <= result.valid_until].max(), first(ts, error > 0.02)
    errors = float(abs(plain.value - problem.truth).max()), error.max()
    return (
        ran,
        *errors,
        result.valid_until,
        passes,
        before,
        result.valid_until / min(passes, ts[-1]),
    )


def print_default():
    print("| problem | ran | plain error | its error | valid_until | passes 0.02 | error before |")
    rows = []
    for name in REFERENCES | OTHERS:
        rows.append(row := in_new_process("clusters", "default", name))
        print(f"| {name} | {row[0]} |", " | ".join(f"{x:.3g}" for x in row[1:6]), "|", flush=True)
    before, shares = np.array([row[5:] for row in rows]).T
    print(f"The error before valid_until is at most {before.max():.3f}.")
    print(f"The median valid_until is {np.median(shares):.2f} of the true time.")


def print_sizes():
    """The largest error, and the seconds of a warm run, in groups of 1, 4, 6 and 8."""
    for name in ("ryd16", "xxz", "tfi", "dip1", "xy", "ion"):
        problem, cells = case(name), []
        for method in (rd.Auto(), *map(rd.Clusters, (4, 6, 8))):
            run = functools.partial(problem.run, check=False, progress=False)
            plan = run(method=method, samples=128).plan
            run(plan=plan, samples=128)
            time, result = timed_result(functools.partial(run, plan=plan))
            cells.append(f"{abs(result.value - problem.truth).max():.3f}; {time:.1f} s")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def print_pairs():
    """The check that needs no patch: 256 trajectories by each method, until their means differ."""
    print("| problem | trusted until | plain error before | clusters' error before |")
    for name in REFERENCES | OTHERS:
        problem, settings = case(name), {"check": False, "progress": False, "ode_tol": 2e-3}
        methods = rd.Full(), rd.Clusters(3 if "decay" in name else 4)
        a, b = (problem.run(method=m, samples=256, **settings) for m in methods)
        gap = abs(np.asarray(a.value - b.value))
        until = first(problem.ts, gap > np.maximum(0.015, 3.5 * np.hypot(a.stderr, b.stderr)))
        errors = (problem.run(method=m, samples=4096, **settings).value for m in methods)
        before = (abs(each - problem.truth)[problem.ts < until].max() for each in errors)
        print(f"| {name} | {until:.3g} |", " | ".join(f"{x:.3f}" for x in before), "|", flush=True)


def lattice(count):
    side = round(count**0.5)
    line = scipy.sparse.eye_array(side, k=1)
    return scipy.sparse.kronsum(line, line)


def speeds(count, is_sparse):
    """The microseconds for each trajectory on each method's own plan, and their steps."""
    J, alpha = lattice(count) if is_sparse else couplings(count), along_x(count)
    problem, samples = (rd.models.spins(J, J), alpha, mean_x, TS), 2**19 // count
    run = functools.partial(rd.expectation, *problem, check=False, progress=False)
    plans = [run(method=method, samples=128).plan for method in (rd.Auto(), rd.Clusters())]
    each = itertools.product(plans, (samples, 2 * samples))
    calls = dict(enumerate(functools.partial(run, plan=plan, samples=n) for plan, n in each))
    times = np.reshape([*best_of(calls, 3).values()], (2, 2))
    return *(1e6 * np.diff(times)[:, 0] / samples), *(float(plan.step) for plan in plans)


def check_seconds(count):
    """What the default spends on choosing and checking, in a first call and in a warm one."""
    from rdmc_jax._running import grouping

    times, chosen, J = [], grouping._chosen, lattice(count)

    def timed(*arguments):
        time, found = timed_result(lambda: chosen(*arguments))
        times.append(time)
        return found

    grouping._chosen = timed
    for _ in range(2):
        problem = rd.models.spins(Jz=J, field=[1, 0, 0]), along_x(count), mean_x, 2 * TS
        seconds(lambda problem=problem: rd.expectation(*problem, samples=32, progress=False))
    return times


def print_cost():
    print("| spins | plain, microseconds | groups of 4 | ratio | their steps |")
    for count, is_sparse in ((32, False), (256, False), (256, True), (1024, True), (4096, True)):
        plain, grouped, *steps = in_new_process("clusters", "speeds", count, is_sparse, cores=1)
        cells = f"{plain:,.0f} | {grouped:,.0f} | {grouped / plain:.1f} | {np.round(steps, 3)}"
        print(f"| {count}{' on a square lattice' * is_sparse} | {cells} |", flush=True)
    for count in (16, 256, 4096, 16384):
        cold, warm = in_new_process("clusters", "check_seconds", count)
        print(f"The check of {count:,} spins takes {cold:.1f} s at first, and then {warm:.2f} s.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("default", "sizes", "pairs", "cost"):
        globals()[f"print_{part}"]()
