"""What a first call costs in a new process, after the imports, and how many programs it compiles."""

import re
import statistics
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import rdmc_jax as rd
from benchmarks.experiments import trap
from benchmarks.harness import in_new_process, seconds
from tests.cases import lossy_dimer
from tests.exact import kerr, quadratures

ROUNDS = 5


def readme(check):
    example = re.search(r"```python\n(.*?)```", Path("README.md").read_text(), re.S)[1]
    exec(example.replace("c.plot()", "# "), {})


def kerr_mode(check):
    H, alpha, ts = kerr(1.0, 20.0), rd.coherent_state(20**0.5), np.linspace(0, 0.7, 101)
    return rd.expectation(H, alpha, quadratures, ts, check=check)


def bogoliubov_gas(check):
    before, after = trap(64), trap(64, g=0.02)
    alpha = before.bogoliubov_state(before.ground_state(2000), temperature=5)
    return rd.expectation(after, alpha, after.density, [0.0, 1.0], samples=256, check=check)


CALLS = {
    "the README's example": readme,
    "a Kerr mode": kerr_mode,
    "a lossy dimer": lossy_dimer,
    "a Bogoliubov gas of 64 points": bogoliubov_gas,
}


def first(name, check):
    warnings.simplefilter("ignore", rd.TruncationWarning)
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    time = seconds(lambda: CALLS[name](check=check))
    return time, sum(each.endswith("backend_compile_duration") for each in events)


def importing_jax():
    return seconds(lambda: subprocess.run([sys.executable, "-c", "import jax"]).returncode)


if __name__ == "__main__":
    print(f"Importing JAX takes {statistics.median(importing_jax() for _ in range(ROUNDS)):.2f} s.")
    print(f"| the median of {ROUNDS} | s, with check=False | programs | s, by default | programs |")
    print("|---" * 5 + "|")
    for name in CALLS:
        rounds = [
            [in_new_process("first_calls", "first", name, check) for check in (False, True)]
            for _ in range(ROUNDS)
        ]
        cells = (f"{time:.2f} | {count:.0f}" for time, count in np.median(rounds, 0))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
