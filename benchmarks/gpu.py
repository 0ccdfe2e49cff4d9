"""Trajectories a second on whatever devices JAX finds, at the default chunk size and others."""

import jax
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of
from benchmarks.lattices import ring
from benchmarks.throughput import TS, H, packet
from tests.cases import n1

if __name__ == "__main__":
    print(jax.devices())
    on_cpu = jax.default_backend() == "cpu"
    problems = {
        "quartic": (H, packet(), TS, 2**22),
        "64 sites": (*ring(64), np.linspace(0, 12, 100), 2**17),
    }
    for name, (hamiltonian, alpha, ts, samples) in problems.items():
        samples //= 64 if on_cpu else 1
        for size in (None, samples // 64, samples // 8):
            settings = {"method": rd.Full(), "samples": samples, "chunk_size": size}
            problem = (hamiltonian, alpha, n1, ts)
            time = best_of({"": lambda p=problem, s=settings: rd.expectation(*p, **s)}, 2)[""]
            print(f"{name}, chunk_size={size}: {samples / time:,.0f} trajectories/s")
