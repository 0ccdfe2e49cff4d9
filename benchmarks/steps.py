"""The default's step beside the best `ode_tol`, and its `step_error` beside the true error.

The cost is in passes over the chunk. The error is how far the mean of the same points moves at a far
shorter step, in standard errors and in the 2-norm. The best `ode_tol` is the cheapest whose error is
under a seventh, which is the default's aim. The times end before chaos parts the two runs.
"""

import sys
from functools import partial
from unittest import mock

import numpy as np

import rdmc_jax as rd
from rdmc_jax._running.eager import EagerRun
from tests.cases import case, many_modes, relative

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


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
    ensemble = seen.call_args.args[0].ensemble
    flow, durations = ensemble.dynamics.flow, ensemble.output_schedule().intervals.duration
    steps = np.maximum(np.ceil(np.abs(durations) / flow.step - 1e-6), 1).sum()
    return result, steps * flow.solver.members[-1 if flow.member is None else flow.member].passes


def row(name):
    default, cost = with_cost(RUNS[name])
    # Naming the sampler spares its pilot, whose verdict could change with the step.
    run = partial(RUNS[name], sampler=rd.Spherical() if default.choice.spherical else rd.Sobol())
    truth = run(ode_tol=1e-9, progress=False)
    slip = relative(default.value - truth.value, truth.stderr)
    tried = (with_cost(run, ode_tol=each) for each in TOLERANCES)
    best = next(n for x, n in tried if relative(x.value - truth.value, truth.stderr) < 1 / 7)
    bound = relative(default.step_error, truth.stderr)
    return f"| {name} | {cost:,.0f} | {best:,.0f} | {cost / best:.2f} | {slip:.2g} | {bound:.2g} |"


if __name__ == "__main__":
    print(f"| run | default | best ode_tol | ratio | error | step_error |\n{'|---' * 6}|")
    for name in sys.argv[1:] or RUNS:
        print(row(name), flush=True)
