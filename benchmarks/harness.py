"""Timing, and pinning to cores."""

import json
import os
import subprocess
import sys
import time

import jax


def timed_result(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def seconds(call):
    return timed_result(call)[0]


def peak_gib():
    """The most that JAX has held on its first device, as a table's cell. A CPU does not say."""
    stats = jax.devices()[0].memory_stats()
    return f"{stats['peak_bytes_in_use'] / 2**30:.2f}" if stats else ""


def best_of(calls, rounds=5):
    """The least time of each call. They take turns, so that a noisy machine treats them alike."""
    times = [{name: seconds(call) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in calls}


def in_new_process(module, function, *arguments, cores=None):
    """Call `function` of a benchmark module. Pinning must precede XLA's threads, hence a process."""
    pin = f"import os; os.sched_setaffinity(0, {first_cores(cores)}); " if cores else ""
    call = f"import json, benchmarks.{module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    output = subprocess.run([sys.executable, "-c", pin + call], stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def first_cores(count):
    return sorted(os.sched_getaffinity(0))[:count]
