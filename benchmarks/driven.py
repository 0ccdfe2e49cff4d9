"""What a drive costs on one core: whole calls, over those of the same H without it.

The drive is weak, so that the two have the same dynamics to follow.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process


def quartic(p, q):
    return p @ p / 2 + jnp.sum(q**4) - 1.2 * q[0] ** 2 * q[1] ** 2


def duffing(p, q):
    return p @ p / 2 - q @ q / 2 + jnp.sum(q**4) / 4


def pendulum(p, q):
    return p @ p / 2 - jnp.sum(jnp.cos(q))


def kerr(p, q):
    n = (p @ p + q @ q) / 2
    return 0.01 * (n * n - 2 * n)


def ring(p, q):
    n = (p * p + q * q) / 2
    return jnp.sum(0.005 * n * n) - p @ jnp.roll(p, 1) - q @ jnp.roll(q, 1)


# With the state, the last time and the number of trajectories.
CASES = {
    "chaotic quartic": (quartic, rd.WavePacket([30, 40], [0, 0]), 6, 2**16),
    "double well": (duffing, rd.WavePacket(0, 2, hbar=0.01), 40, 2**16),
    "pendulum": (pendulum, rd.WavePacket(1, 0, hbar=0.01), 40, 2**14),
    "Kerr mode": (kerr, rd.coherent_state(7.0), 40, 2**16),
    "ring of 16": (ring, rd.coherent_state(occupations=[100] * 16), 12, 2**12),
}


def run(name, method, is_driven):
    H, alpha, last, samples = CASES[name]

    def driven(p, q, t):
        return H(p, q) - 0.01 * q[0] * jnp.cos(1.3 * t)

    ts, settings = np.linspace(0, last, 101), {"method": method, "samples": samples}
    return rd.expectation(
        driven if is_driven else H, alpha, lambda p, q: q[0] ** 2, ts, check=False, **settings
    )


def ratios(name):
    cells = []
    for method in (rd.Auto(), rd.Full()):
        times = best_of({each: partial(run, name, method, each) for each in (False, True)}, 6)
        cells.append(f"{times[False]:.2f} | {times[True] / times[False]:.2f}")
    return " | ".join(cells)


if __name__ == "__main__":
    print("| H | default, s | driven over that | `Full`, s | driven over that |")
    print("|---|---|---|---|---|")
    for name in CASES:
        print(f"| {name} | {in_new_process('driven', 'ratios', name, cores=1)} |", flush=True)
