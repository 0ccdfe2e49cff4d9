"""Checks a GPU's answers and times it. It fails if any answer is wrong or any row is missing.

Each row has a process of its own. Several compile side by side, and then take turns to be timed
while the others stand still.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import jax
import psutil

from benchmarks import gpu_checks, gpu_races
from rdmc_jax._core import usable_cores

TABLES = gpu_checks, gpu_races
ROWS = {name: row for table in TABLES for name, row in table.ROWS.items()}
# A row has so many seconds to get ready, and as many again to be timed.
LIMIT, LIMIT_ON_CPU = 240, 600


def serve(name):
    """Get the row ready, wait for its turn, and then time it."""
    report, sys.stdout = sys.stdout, sys.stderr
    timed = ROWS[name].prepared()
    print(json.dumps("ready"), file=report, flush=True)
    sys.stdin.readline()
    print(json.dumps(timed()), file=report, flush=True)


class Process:
    """The process of one row. Its `fault` says why it has ended with no figures."""

    def __init__(self, name, limit, code="from benchmarks.gpu import serve"):
        self.name, self.limit, self.fault = name, limit, None
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.child = psutil.Popen(
            [sys.executable, "-c", f"{code}; serve({name!r})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            text=True,
            env=os.environ | {"TQDM_DISABLE": "1", "OPENBLAS_NUM_THREADS": "1"},
        )

    def answer(self):
        with ThreadPoolExecutor(1) as reader:
            try:
                if line := reader.submit(self.child.stdout.readline).result(self.limit):
                    return json.loads(line)
                self.fault = f"it ended with the status {self.child.wait()}"
            except TimeoutError:
                self.fault = f"it took over {self.limit} s"
                self.kill()

    def outcome(self):
        """Give the row its turn. Return its cells, and what is wrong with them."""
        if self.fault is None:
            print(file=self.child.stdin, flush=True)
            found = self.answer()
        self.kill()
        self.log.seek(0)
        sys.stderr.write(self.log.read())
        return found if self.fault is None else ([], [self.fault])

    def kill(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in (*self.child.children(recursive=True), self.child):
                each.kill()
        self.child.wait()


def outcomes(names, at_once, start):
    for first in range(0, len(names), at_once):
        processes = [start(name) for name in names[first : first + at_once]]
        try:
            with ThreadPoolExecutor(at_once) as pool:
                list(pool.map(Process.answer, processes))
            yield from ((each.name, *each.outcome()) for each in processes)
        finally:
            for each in processes:
                each.kill()


def write(rows):
    """Print each row as it comes, under its table's heading. Return the names of the wrong ones."""
    wrong, heading = [], None
    for name, cells, faults in rows:
        if heading != (heading := next(each.COLUMNS for each in TABLES if name in each.ROWS)):
            print(f"\n| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
        verdict = [f"**FAILED: {'; '.join(faults)}**"] * bool(faults)
        print(f"| {' | '.join([name, *cells, *verdict])} |", flush=True)
        wrong += [name] * bool(faults)
    return wrong


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--cpu", action="store_true", help="rehearse on the CPU, with short runs")
    parser.add_argument("--at-once", type=int, metavar="N", help="rows that compile side by side")
    options = parser.parse_args()
    if options.cpu:
        jax.config.update("jax_platforms", "cpu")
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif jax.default_backend() != "gpu":
        sys.exit(
            'JAX finds no GPU. Install ".[cuda13]" or ".[cuda12]", or pass --cpu for a rehearsal.'
        )
    names = [name for name in ROWS if any(word in name for word in options.words or [""])]
    if not names:
        sys.exit(f"No row has such a name. They are: {'; '.join(ROWS)}.")
    kinds = ", ".join(device.device_kind for device in jax.devices())
    print(f"{kinds}, beside {usable_cores()} cores, under JAX {jax.__version__}", flush=True)
    at_once = options.at_once or max(usable_cores() // 2, 1)
    limit = LIMIT_ON_CPU if options.cpu else LIMIT
    if wrong := write(outcomes(names, at_once, lambda name: Process(name, limit))):
        sys.exit(f"These rows failed: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main()
