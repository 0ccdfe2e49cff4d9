"""Trajectories with their whole stability matrix, on the chaotic quartic, beside heyoka.

heyoka integrates its variational equations, and its outputs are thrown away. Our solver finds the
action too, and averages everything at each output. A whole call of `rd.autocorrelation` adds the
prefactor and the overlaps. The error is the median relative one of the matrix after 4 periods,
against heyoka's at its tightest tolerance. heyoka's error leaps with its order, so its speed at our
error is interpolated between the two orders on either side.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process
from benchmarks.throughput import H, packet
from rdmc_jax._capture import in_layout_of, stacked
from rdmc_jax._core import Batch, as_coordinates, as_points
from rdmc_jax._kernel import Flow
from rdmc_jax._kernel.splitting import BlanesMoan
from rdmc_jax._physics import System
from tests.cases import PERIOD

LANES, FEW, MANY = 1024, 4096, 2**15  # A call's chunks have that many lanes too.
# One for each order, which is the ceiling of 1 - log(tol) / 2.
TOLERANCES, BATCHES = np.exp(-2 * np.arange(4.5, 17)), (4, 8, 16)
CASES = (80, 1e-8), (4, 1e-6), (4, 1e-8), (4, 1e-10)


@jax.jit
def our_matrices(flow, points, durations):
    y = flow.solver.fastest_layout(flow.system, as_coordinates(points))
    unit = as_coordinates(jnp.repeat(jnp.eye(4)[:, :, None], points.shape[1], 2))
    start = Batch(y, tangents=in_layout_of(y, unit), action=(jnp.zeros(points.shape[1]),) * 2)
    weights = jnp.full(points.shape[1], 1 / points.shape[1])

    def interval(state, duration):
        state = flow.advance(state, duration)
        return state, jax.tree.map(lambda rows: rows @ weights, state)

    end, means = jax.lax.scan(interval, start, durations)
    return as_points(stacked(end.tangents)), means


def side_by_side(outputs, ode_tol):
    import heyoka

    from benchmarks import peers

    warnings.simplefilter("ignore", rd.AccuracyWarning)  # Plain sampling is noisy by then.
    ts, points = np.linspace(0, 4 * PERIOD, outputs + 1), peers.draw(packet(), FEW)
    system = heyoka.var_ode_sys(peers.quartic_system(), heyoka.var_args.vars).sys
    states = np.vstack([points, np.repeat(np.eye(4).reshape(16, 1), FEW, 1)])

    def their_matrices(tol):
        paths = peers.Heyoka(system, 4, tol, True).paths(states[:, :LANES], ts[[0, -1]])
        return np.hstack([path[-1, 4:] for path in paths]).T.reshape(LANES, 4, 4)

    def error(matrices):
        gaps, sizes = (np.linalg.norm(each, axis=(1, 2)) for each in (matrices - truth, truth))
        return np.median(gaps / sizes)

    def whole_call():
        settings = {"method": rd.Full(), "samples": MANY, "ode_tol": ode_tol, "progress": False}
        return rd.autocorrelation(H, packet(), ts, **settings)

    def solver():
        return [our_matrices(flow, part, np.diff(ts)) for part in np.hsplit(points, FEW // LANES)]

    step = jnp.asarray(whole_call().record.runs[0].step)
    flow, truth = Flow(System.of(H, 2), step, BlanesMoan()), their_matrices(1e-18)
    our_error = error(np.asarray(solver()[0][0]).T)
    errors = {}
    for tol in TOLERANCES:
        errors[tol] = error(their_matrices(tol))
        if errors[tol] <= our_error:
            break
    about = list(errors)[-2:]
    theirs = {(tol, n): peers.Heyoka(system, n, tol) for tol in about for n in BATCHES}
    calls = {name: partial(each.propagate, states, ts) for name, each in theirs.items()}
    times = best_of({"solver": solver, "call": whole_call, **calls}, 5)
    ours, whole = FEW / times["solver"], MANY / times["call"]
    rates = [FEW / min(times[tol, n] for n in BATCHES) for tol in about]
    digits = -np.log([errors[tol] for tol in about])
    rate = np.exp(np.interp(-np.log(our_error), digits, np.log(rates)))
    return (
        f"{our_error:.0e} | {rate:,.0f} | {ours:,.0f} | {ours / rate:.1f} | "
        f"{whole:,.0f} | {whole / rate:.1f}"
    )


if __name__ == "__main__":
    names = "outputs | ode_tol | error | heyoka/s | solver/s | ratio | whole call/s | ratio"
    print(f"| {names} |\n{'|---' * 8}|")
    for outputs, ode_tol in CASES:
        cells = in_new_process("variational", "side_by_side", outputs, ode_tol, cores=1)
        print(f"| {outputs} | {ode_tol:g} | {cells} |", flush=True)
