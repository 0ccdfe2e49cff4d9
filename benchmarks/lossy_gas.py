"""A gas of 256 points with linear loss, beside XMDS2 on one core.

Each program takes its cheapest step whose error is under 1e-4, as `benchmarks.gases` measures it.
Ours is the `step_error` of the run, noise included. XMDS2's is that of the same equation without
the bath's noise, which favours it.
"""

import tempfile

import numpy as np

import rdmc_jax as rd
from benchmarks import xmds
from benchmarks.gases import ERROR, Gas, their_step
from benchmarks.harness import in_new_process, seconds
from tests.cases import relative

TOLERANCES = (1e-2, 1e-3, 3e-4, 1e-4)
FEW, MANY = 256, 8192


def side_by_side(loss):
    gas = Gas((256,), 128.0, loss=loss)
    for ode_tol in TOLERANCES:
        trial = gas.run(method=rd.Full(), samples=FEW, ode_tol=ode_tol)
        if (error := relative(trial.step_error, trial.value)) <= ERROR:
            break
    found = []

    def ours(**settings):
        return seconds(lambda: found.append(gas.run(samples=MANY, **settings)))

    with tempfile.TemporaryDirectory() as folder:
        steps, their_error = their_step(folder, gas, FEW)
        theirs = xmds.Simulation(folder, gas, steps, MANY)
        rounds = [(ours(method=rd.Full(), ode_tol=ode_tol), theirs.seconds()) for _ in range(2)]
        density, stderr = theirs.density()
    rates, result = MANY / np.min(rounds, 0), found[0]
    gap = np.sqrt(np.mean(((result.value - density) / np.hypot(result.stderr, stderr)) ** 2))
    default = MANY / min(ours(), ours())
    return (
        f"{rates[0]:,.0f} | {error:.0e} | {rates[1]:,.0f} | {their_error:.0e} | "
        f"{rates[0] / rates[1]:.2f} | {gap:.2f} | {default:,.0f}"
    )


if __name__ == "__main__":
    if not xmds.is_installed():
        raise SystemExit(print(xmds.MISSING))
    print("| loss | trajectories/s | step error | XMDS2 | step error | ratio | gap | default |")
    print("|---|---|---|---|---|---|---|---|")
    for loss in (0.01, 0.1):
        print(
            f"| {loss} | {in_new_process('lossy_gas', 'side_by_side', loss, cores=1)} |", flush=True
        )
