"""The default's step beside the best `ode_tol`, and its `step_error` beside the true error.

The cost is the run's seconds on one core, without its planning. The error is how far the mean of the
same points moves at a far shorter step, in standard errors and in the 2-norm. The best `ode_tol` is
the loosest whose error is under a seventh, which is the default's aim. The times end before chaos
parts the two runs.
"""

import sys
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.harness import best_of, in_new_process
from rdmc_jax._running.eager import EagerRun
from tests.cases import case, many_modes, relative

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7)


def early(name, quantity, outputs):
    reference = case(name)
    ts = np.linspace(0, reference.ts[-1] / 3, outputs)
    return partial(reference._replace(ts=ts).run, quantity)


RUNS = {
    "chaotic quartic, 6 outputs": early("chaotic_hbar1", "n1", 6),
    "its return probability, 150": early("chaotic_hbar1", "C", 150),
    "Henon and Heiles, 40": early("henon_heiles_island", "n1", 40),
    "trimer, 40": early("bose_hubbard_trimer", "n1", 40),
    "ring32_quench": many_modes("ring32_quench").run,
    "gas_1d": partial(many_modes("gas_1d").run, samples=8192),
}


def with_cost(run, **settings):
    with mock.patch.object(EagerRun, "run", autospec=True, side_effect=EagerRun.run) as seen:
        result = run(progress=False, **settings)
    planned = seen.call_args.args[0]
    runner = planned._runner(result.samples)
    return result, lambda: len(list(runner.run(0, result.samples)))


def row(name):
    run = RUNS[name]
    (default, ours), truth = with_cost(run), run(ode_tol=1e-8, progress=False)

    def error(result):
        return relative(result.value - truth.value, truth.stderr)

    tried = (with_cost(run, ode_tol=each) for each in TOLERANCES)
    best = next(call for result, call in tried if error(result) < 1 / 7)
    ours, best = best_of({0: ours, 1: best}, 1 if name == "gas_1d" else 7).values()
    errors = f"{error(default):.2g} | {relative(default.step_error, truth.stderr):.2g}"
    return f"| {name} | {ours:.3g} | {best:.3g} | {ours / best:.2f} | {errors} |"


if __name__ == "__main__":
    print(f"| run | default | best ode_tol | ratio | error | step_error |\n{'|---' * 6}|")
    for name in sys.argv[1:] or RUNS:
        print(in_new_process("steps", "row", name, cores=1), flush=True)
