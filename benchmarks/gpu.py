"""Checks and times runs on whatever devices JAX finds. It fails if any answer is wrong.

Each run is set beside an independent reference curve. The gap is the root mean square of their
difference, in units of their joint standard error, so it should be near 1. A CPU takes small runs.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of
from tests.cases import case, many_modes

LARGEST_GAP = 2.0


def of_case(name, quantity):
    reference = case(name)
    return partial(reference.run, quantity), *reference.curves[quantity]


def of_many_modes(name):
    reference = many_modes(name)
    return reference.run, reference.truth, reference.noise


def lossy_cavity():
    """A driven, damped mode stays coherent, so its occupation is known."""
    ts, H = np.linspace(0.5, 10, 20), rd.models.from_amplitudes(driven_mode)
    system = rd.lindblad(H, rd.observables.mean_field)
    z = sum(
        -3j * (np.exp(1j * w * ts) - np.exp(-(0.5 + 1j) * ts)) / (0.5 + 1j + 1j * w)
        for w in (2, -2)
    )
    run = partial(rd.expectation, system, rd.coherent_state(0), rd.observables.occupations, ts)
    return run, np.abs(z[:, None]) ** 2, 0.0


def driven_mode(z, t):
    return abs(z[0]) ** 2 + 12 * jnp.cos(2 * t) * z[0].real


# Each has its samples on a GPU, and on a CPU.
PROBLEMS = {
    "the quartic's mean": (of_case("chaotic_hbar1", "n1"), 2**23, 2**15),
    "its return probability": (of_case("chaotic_hbar1", "C"), 2**23, 2**15),
    "a trimer": (of_case("bose_hubbard_trimer", "n1"), 2**22, 2**14),
    "a driven, lossy mode": (lossy_cavity(), 2**23, 2**14),
    "a ring of 32 sites": (of_many_modes("ring32_quench"), 2**19, 2**12),
    "a gas of 256 points": (of_many_modes("gas_1d"), 2**16, 2**9),
}


def gap_of(result, truth, noise):
    own = np.hypot(result.stderr, 0 if result.step_error is None else result.step_error)
    return np.linalg.norm(result.value - truth) / np.linalg.norm(np.hypot(own, noise))


if __name__ == "__main__":
    print(jax.devices())
    print(f"| run | settings | trajectories/s | gap |\n{'|---' * 4}|")
    gaps = []
    for name, ((run, truth, noise), on_gpu, on_cpu) in PROBLEMS.items():
        samples = on_cpu if jax.default_backend() == "cpu" else on_gpu
        for settings in ({}, {"precision": "single"}, {"chunk_size": samples // 64}):
            call = partial(run, samples=samples, progress=False, **settings)
            gaps.append(gap_of(call(), truth, noise))
            rate = samples / best_of({"": call}, 1)[""]
            print(
                f"| {name} | {settings or 'default'} | {rate:,.0f} | {gaps[-1]:.2f} |", flush=True
            )
    if not np.all(np.array(gaps) < LARGEST_GAP):
        sys.exit(f"A gap is over {LARGEST_GAP:g}, so these devices give a wrong answer.")
