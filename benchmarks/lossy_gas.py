"""A gas of 256 points with linear loss, beside XMDS2 on one core.

Each program takes its cheapest step whose error is under 1e-4, as `benchmarks.gases` measures it.
That is measured on the same equation without the bath's noise, since XMDS2 draws another noise for
another number of steps. Ours is measured with the noise too, against half the step.
"""

import tempfile
from unittest import mock

import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks import xmds
from benchmarks.gases import Gas, their_step
from benchmarks.harness import in_new_process, seconds
from rdmc_jax._planning import make_plan
from rdmc_jax._running import dispatch
from tests.cases import relative

FEW, MANY = 256, 8192
# The loosest, which gives one step to each output.
ODE_TOL = 1e-2


def at_step(gas, samples, *stepping):
    """The mean density at this step, cut into so many parts, with the noise times a factor."""

    def planned(problem, method, request):
        made = make_plan(problem, method, request)
        problem = made.problem._replace(dynamics=made.problem.dynamics.at_step(*stepping))
        return made._replace(problem=problem, routes=method.routes(problem, made.plan, request))

    with mock.patch.object(dispatch, "make_plan", planned):
        return gas.run(method=rd.Full(), samples=samples, progress=False).value


def our_errors(gas, step):
    truth = at_step(gas, FEW, step / 10, 1, 0.0)
    whole, halved = (
        jnp.mean(jnp.array([at_step(gas, 8 * FEW, step, parts, sign) for sign in (1.0, -1.0)]), 0)
        for parts in (1, 2)
    )
    quiet = relative(at_step(gas, FEW, step, 1, 0.0) - truth, truth)
    return f"{quiet:.0e} | {4 / 3 * relative(whole - halved, halved):.0e}"


def side_by_side(loss):
    gas, found = Gas((256,), 128.0, loss=loss), []

    def ours(**settings):
        return seconds(lambda: found.append(gas.run(samples=MANY, progress=False, **settings)))

    with tempfile.TemporaryDirectory() as folder:
        steps, their_error = their_step(folder, gas, FEW)
        theirs = xmds.Simulation(folder, gas, steps, MANY)
        rounds = [(ours(method=rd.Full(), ode_tol=ODE_TOL), theirs.seconds()) for _ in range(2)]
        density, stderr = theirs.density()
    rates, result = MANY / np.min(rounds, 0), found[0]
    gap = np.sqrt(np.mean(((result.value - density) / np.hypot(result.stderr, stderr)) ** 2))
    return (
        f"{rates[0]:,.0f} | {our_errors(gas, result.record.runs[0].step)} | {rates[1]:,.0f} | "
        f"{their_error:.0e} | {rates[0] / rates[1]:.2f} | {gap:.2f}"
    )


if __name__ == "__main__":
    if not xmds.is_installed():
        raise SystemExit(print(xmds.MISSING))
    names = "loss | ours/s | step error | with noise | XMDS2/s | step error | ratio | gap"
    print(f"| {names} |\n{'|---' * 8}|")
    for loss in (0.01, 0.1):
        cells = in_new_process("lossy_gas", "side_by_side", loss, cores=1)
        print(f"| {loss} | {cells} |", flush=True)
