"""Races this tree against an earlier commit, on our own side of each benchmark.

    python -m benchmarks.race COMMIT [word in a case's name ...]

Each version has a process of its own. The two run at once on one core, and each counts its own CPU
time, so that a noisy machine treats them alike. Both must run under the JAX that is installed. The
last column is the largest difference between their answers, as a share of the largest answer.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

from benchmarks.harness import first_cores

ROUNDS, LONGEST = 4, 3.0  # A case stops early once its rounds have taken so many seconds each.


def cases():
    """The calls by name. They use the public interface alone, which both versions have."""
    import jax
    import numpy as np

    import rdmc_jax as rd
    from benchmarks import driven, gases, lattices, notebook, throughput
    from tests.cases import PERIOD, case, many_modes, n1

    full, quartic, found = {"method": rd.Full()}, case("chaotic_hbar1"), {}

    found["README example"] = notebook.example
    ps = np.array([30.0, 40.0]) + np.arange(8)[:, None] / 4
    found["8 packets by vmap"] = partial(jax.vmap(lambda p: notebook.example(p=p)), ps)
    found["64 sites as a loop"] = partial(notebook.ring_call, True)
    found["throughput"] = partial(throughput.ours, 2**16)

    for name in ("chaotic_hbar1", "mixed", "quartic_1d_curved", "henon_heiles_chaotic"):
        for quantity in ("n1", "C"):
            found[f"default, {name}, {quantity}"] = partial(case(name).run, quantity, samples=2**14)
    for name, samples in {"ring32_quench": 2**12, "ring32_return": 2**12, "gas_1d": 2**10}.items():
        found[f"default, {name}"] = partial(many_modes(name).run, samples=samples)

    for label, quantity, method, samples in (
        ("Reduced", "n1", rd.Reduced(), 2**15),
        ("Reduced", "C", rd.Reduced(), 2**15),
        ("Aligned", "C", rd.Aligned(), 2**15),
        ("carried", "C", rd.Reduced(carry=True), 2**12),
        ("recurrences", "C", rd.Reduced((), True), 2**12),
    ):
        settings = {"method": method, "samples": samples, "check": False}
        found[f"{label}, {quantity}"] = partial(quartic.run, quantity, **settings)

    def mean(method, b):
        alpha, ts = rd.WavePacket([30, 40], [0, 0], b), np.linspace(0, 10 * PERIOD, 200)
        return rd.expectation(quartic.H, alpha, n1, ts, method=method, samples=2**14).value.sum()

    for method in (rd.Full(), rd.Auto(), rd.Reduced()):
        both = jax.jit(jax.value_and_grad(partial(mean, method)))
        found[f"gradient, {type(method).__name__}"] = partial(both, 1.0)

    for sites in (4, 16, 64):
        H, alpha = lattices.ring(sites)
        ways = {"model, 1e-4": (H, 1e-4), "model, 1e-6": (H, 1e-6), "model, 1e-10": (H, 1e-10)}
        for label, (H, drift) in (ways | {"own function": (lattices.own_function, 1e-6)}).items():
            found[f"{sites} sites, {label}"] = partial(
                lattices.ours, H, alpha, 2**17 // sites, drift
            )

    for name, (gas, _, many) in gases.GASES.items():
        found[f"gas of {name}"] = partial(gas.run, samples=many // 16, ode_tol=1e-3, **full)
    lossy = gases.Gas((256,), 128.0, loss=0.1)
    found["lossy gas"] = partial(lossy.run, samples=1024, ode_tol=1e-2, **full)
    found["lossy gas, default"] = partial(lossy.run, samples=256)

    for name in driven.CASES:
        for method in (rd.Auto(), rd.Full()):
            found[f"driven {name}, {type(method).__name__}"] = partial(
                driven.run, name, method, True
            )

    for outputs in (4, 80):
        problem = throughput.H, throughput.packet(), np.linspace(0, 4 * PERIOD, outputs + 1)
        found[f"amplitude, {outputs} outputs"] = partial(
            rd.autocorrelation, *problem, samples=2**13, ode_tol=1e-8, **full
        )
    found["tuning on the gap"] = notebook.tuned
    return found


def serve():
    """List the cases, and then time each that is named on the standard input."""
    import jax
    import numpy as np

    calls = cases()
    print(*calls, sep="\t", flush=True)
    for line in sys.stdin:
        start = time.process_time()
        result = jax.block_until_ready(calls[line.strip()]())
        seconds = time.process_time() - start
        leaves = jax.tree.leaves(getattr(result, "value", result))
        answer = np.concatenate([np.ravel(part(x)) for x in leaves for part in (np.real, np.imag)])
        print(json.dumps([seconds, answer.tolist()]), flush=True)


class Version:
    def __init__(self, folder, core):
        start = f"import os, sys; os.sched_setaffinity(0, [{core}]); sys.path.insert(0, {folder!r})"
        self.process = subprocess.Popen(
            [sys.executable, "-Wignore", "-c", f"{start}; import benchmarks.race as m; m.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"TQDM_DISABLE": "1"},
        )
        self.names = self.process.stdout.readline().strip().split("\t")


def one_round(name, *versions):
    """Return each version's time, and then each one's answer."""
    for version in versions:
        print(name, file=version.process.stdin, flush=True)
    return zip(
        *(json.loads(version.process.stdout.readline()) for version in versions), strict=True
    )


def race(old, new, name):
    (first, answers), rounds = one_round(name, old, new), []
    while len(rounds) < ROUNDS and sum(then for then, _ in rounds) < LONGEST:
        rounds.append(next(one_round(name, old, new)))
    then, now = map(statistics.median, zip(*rounds, strict=True))  # A round may collect garbage.
    gap = max(abs(a - b) for a, b in zip(*answers, strict=True)) / max(map(abs, answers[0]))
    times = f"{first[0]:.1f} | {first[1] / first[0]:.2f} | {then:.2f} | {now / then:.2f}"
    return f"| {name} | {times} | {gap:.0e} |"


if __name__ == "__main__":
    commit, *words = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "rdmc_jax"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        old, new = (Version(each, first_cores(1)[0]) for each in (folder, os.getcwd()))
        times = f"first call at {commit}, s | now over that | later call, s | now over that"
        print(f"| case | {times} | answers differ by |")
        print("|---" * 6 + "|")
        for name in new.names:
            if not words or any(word in name for word in words):
                print(race(old, new, name), flush=True)
