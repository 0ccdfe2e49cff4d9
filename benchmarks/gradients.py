"""Gradients and 200 steps of Adam, beside plain diffrax. Each timing has a new process to itself.

It takes a quarter of an hour. Name some problems on the command line to run only those.
"""

import resource
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
import optax

import rdmc_jax as rd
from benchmarks.gradient_problems import PROBLEMS
from benchmarks.harness import best_of, in_new_process, seconds, timed_result

STEPS, ADAM = 200, optax.adam(0.03)


def timed(both, params):
    first = seconds(lambda: both(params))
    return {
        "first": first,
        "further": best_of({"": lambda: both(params)})[""],
        "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "gradient": both(params)[1].tolist(),
    }


def ours(name):
    """The first result includes the eager call that makes the plan."""
    problem = PROBLEMS[name]
    eager, plan = timed_result(lambda: problem.estimate(problem.params).plan)
    figures = timed(jax.jit(jax.value_and_grad(partial(problem.ours, plan=plan))), problem.params)
    return figures | {"first": eager + figures["first"]}


def unplanned(name):
    problem = PROBLEMS[name]
    return timed(jax.jit(jax.value_and_grad(problem.ours)), problem.params)


def plain(name):
    problem = PROBLEMS[name]
    both = partial(jax.jit(jax.value_and_grad(problem.plain)), draws=problem.draws())
    figures, params = timed(both, problem.params), problem.params
    start, state, losses = time.perf_counter(), ADAM.init(params), []
    for _ in range(STEPS):
        loss, slope = both(params)
        move, state = ADAM.update(slope, state)
        params, losses = np.asarray(params + move), [*losses, float(loss)]
    return figures | {"run": figures["first"] + time.perf_counter() - start, "loss": min(losses)}


def minimized(name):
    problem = PROBLEMS[name]
    warnings.simplefilter("ignore", rd.AccuracyWarning)  # Adam does not converge in every case.

    def run(steps):
        start = time.perf_counter()
        minimum = rd.minimize(problem.ours, problem.params, ADAM, steps, progress=False)
        return time.perf_counter() - start, minimum.loss

    whole, loss = run(STEPS)
    return {"run": whole, "loss": loss, "step": (run(STEPS)[0] - run(0)[0]) / STEPS}


def reference(name):
    """The gradient by diffrax, with shorter steps and 16 times the samples."""
    problem = PROBLEMS[name]
    slope = jax.jit(jax.grad(partial(problem.plain, finer=True)))
    return np.mean([slope(problem.params, problem.draws(1 + i)) for i in range(16)], 0).tolist()


def row(name):
    ways = "ours", "unplanned", "plain", "minimized"
    own, bare, peer, run = (in_new_process("gradients", way, name) for way in ways)
    true = in_new_process("gradients", "reference", name)

    def error(figures):
        return (
            f"{np.linalg.norm(np.subtract(figures['gradient'], true)) / np.linalg.norm(true):.2%}"
        )

    def pair(text, *figures):
        return " / ".join(map(text.format, figures))

    return [
        name,
        pair("{:.1f}", own["first"], peer["first"]),
        f"{bare['first']:.1f}",
        pair("{:.0f}", 1e3 * own["further"], 1e3 * peer["further"]),
        pair("{:.2f}", own["GiB"], peer["GiB"]),
        pair("{}", error(own), error(peer)),
        pair("{:.1f}", run["run"], peer["run"]),
        pair("{:.0f}", 1e3 * run["step"], 1e3 * (peer["run"] - peer["first"]) / STEPS),
        pair("{:.3g}", run["loss"], peer["loss"]),
    ]


if __name__ == "__main__":
    print("Each cell gives ours, and then plain diffrax's. The last three are for minimize.")
    print(
        "| | first, s | with no plan, s | further, ms | GiB | gradient's error | run, s | step, ms | least loss |"
    )
    print("|---" * 9 + "|")
    for name in sys.argv[1:] or PROBLEMS:
        print(f"| {' | '.join(row(name))} |", flush=True)
