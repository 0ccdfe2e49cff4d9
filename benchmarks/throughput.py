"""Trajectories a second on the chaotic quartic: 10 periods, 200 outputs, drift below 1e-10."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process, seconds
from tests.cases import PERIOD, n1

B, DRIFT = np.pi / 4, 1e-10
TS = np.linspace(0, 10 * PERIOD, 200)


def H(p, q):
    return p @ p / 2 + q[0] ** 4 / B + B * q[1] ** 4 - 1.2 * q[0] ** 2 * q[1] ** 2


def energy(paths):
    p1, p2, q1, q2 = np.moveaxis(np.asarray(paths), 1, 0)
    return (p1**2 + p2**2) / 2 + q1**4 / B + B * q2**4 - 1.2 * q1**2 * q2**2


def packet():
    return rd.WavePacket([30, 40], [0, 0])


def ours(samples):
    return rd.expectation(
        H, packet(), n1, TS, method=rd.Full(), samples=samples, ode_tol=DRIFT, check=False
    )


@jax.jit
def plain_diffrax(points):
    def field(t, x, args):
        by_p, by_q = jax.grad(H, (0, 1))(x[:2], x[2:])
        return jnp.concatenate([-by_q, by_p])

    def solve(x):
        control = diffrax.PIDController(rtol=3e-13, atol=3e-13)
        outputs = {"saveat": diffrax.SaveAt(ts=TS), "stepsize_controller": control}
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Dopri8(), 0, TS[-1], None, x, **outputs
        ).ys

    return jax.vmap(solve, 1, 2)(points)


def side_by_side():
    from benchmarks import peers

    points = peers.draw(packet(), 4096)
    taylor = peers.fastest_heyoka(peers.quartic_system(), energy, points[:, :1024], TS, DRIFT)
    counts = {"rdmc_jax": 2**16, "heyoka": 4096, "vmap(diffeqsolve)": 256}
    calls = {
        "rdmc_jax": lambda: ours(2**16),
        "heyoka": lambda: taylor.propagate(points, TS),
        "vmap(diffeqsolve)": lambda: plain_diffrax(points[:, :256]),
    }
    first = {name: seconds(call) for name, call in calls.items()}
    times = best_of(calls)
    first["heyoka"] = times["heyoka"] + taylor.compile_seconds
    plain = energy(plain_diffrax(points[:, :256]))
    drifts = (
        ours(2**16).energy_drift,
        taylor.drift(energy, points, TS),
        np.abs(plain / plain[0] - 1).max(),
    )
    return {
        name: (counts[name] / times[name], float(drift), first[name] - times[name])
        for name, drift in zip(calls, drifts, strict=True)
    }


def our_rate():
    ours(1024)
    return 2**18 / best_of({"": lambda: ours(2**18)}, 3)[""]


if __name__ == "__main__":
    rows = in_new_process("throughput", "side_by_side", cores=1)
    print("| one core | trajectories/s | drift | compile, s |\n|---|---|---|---|")
    for name, (rate, drift, compiling) in rows.items():
        print(f"| {name} | {rate:,.0f} | {drift:.0e} | {compiling:.1f} |")
    print(f"rdmc_jax / heyoka: {rows['rdmc_jax'][0] / rows['heyoka'][0]:.1f}")
    rates = [[in_new_process("throughput", "our_rate", cores=n) for n in (1, 2)] for _ in range(2)]
    one, two = np.max(rates, 0)
    print(f"one core {one:,.0f}/s, two cores {two:,.0f}/s: {two / one:.2f} times")
