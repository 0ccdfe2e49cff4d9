"""What a first call costs in a new process, after the imports, and how many programs it compiles."""

import re
import statistics
import subprocess
import sys
from pathlib import Path

import jax

import rdmc_jax as rd
from benchmarks.experiments import trap
from benchmarks.harness import in_new_process, seconds
from tests.cases import lossy_dimer

ROUNDS = 5


def readme():
    example = re.search(r"```python\n(.*?)```", Path("README.md").read_text(), re.S)[1]
    exec(example.replace("c.plot()", "# "), {})


def bogoliubov_gas():
    before, after = trap(64), trap(64, g=0.02)
    alpha = before.bogoliubov_state(before.ground_state(2000), temperature=5)
    return rd.expectation(after, alpha, after.density, [0.0, 1.0], samples=256)


CALLS = {
    "the README's example": readme,
    "a lossy dimer": lossy_dimer,
    "a Bogoliubov gas of 64 points": bogoliubov_gas,
}


def first(name):
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    return seconds(CALLS[name]), sum(each.endswith("backend_compile_duration") for each in events)


def importing_jax():
    return seconds(lambda: subprocess.run([sys.executable, "-c", "import jax"]).returncode)


if __name__ == "__main__":
    rounds = [
        [(importing_jax(), 0), *(in_new_process("first_calls", "first", name) for name in CALLS)]
        for _ in range(ROUNDS)
    ]
    print(f"| the median of {ROUNDS} | s | programs |\n|---|---|---|")
    for name, each in zip(
        ["starting Python and importing JAX", *CALLS], zip(*rounds, strict=True), strict=True
    ):
        print(
            f"| {name} | {statistics.median(time for time, _ in each):.2f} | {each[0][1] or ''} |"
        )
