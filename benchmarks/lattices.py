"""Trajectories a second on Bose-Hubbard rings, on one core: t = 12, 100 outputs, equal drifts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process

U, DRIFTS, TS = 0.004, (1e-4, 1e-6, 1e-10), np.linspace(0, 12, 100)


def ring(sites):
    rng = np.random.default_rng(sites)
    alpha = rd.coherent_state(
        occupations=rng.uniform(300, 700, sites), phases=rng.uniform(-1, 1, sites)
    )
    return rd.models.bose_hubbard(sites, 1.0, U), alpha


def own_function(p, q):
    x = (p * p + q * q) / 2
    return jnp.sum(U / 2 * (x * x - 2 * x + 0.5) - p * jnp.roll(p, 1) - q * jnp.roll(q, 1))


def weyl_energy(paths):
    p, q = np.split(np.asarray(paths), 2, 1)
    x = (p * p + q * q) / 2
    return np.sum(U / 2 * (x * x - 2 * x + 0.5) - p * np.roll(p, 1, 1) - q * np.roll(q, 1, 1), 1)


def energy_on_our_scale(H, alpha):
    """H itself nearly cancels on these rings, so all drifts are taken against one kinetic energy."""
    from rdmc_jax._physics import System
    from rdmc_jax._planning import packet_dynamics

    captured = System.of(H, alpha.dof)
    scale = float(packet_dynamics(captured, alpha, TS, None, None).energy_scale)
    return lambda paths: (values := weyl_energy(paths)) - values[0] + scale


def jtwa(points, energy, allowed):
    """A call that runs jTWA's `integrate` at the longest step that keeps the drift."""
    from jTWA.integrate import integrate

    def hamiltonian(conjugate, z):
        x = conjugate * z
        return jnp.sum(
            U / 2 * (x * x - 2 * x) - conjugate * (jnp.roll(z, 1) + jnp.roll(z, -1))
        ).real

    flow, (p, q) = jax.grad(hamiltonian), np.split(points, 2)
    start = jnp.asarray((q + 1j * p).T / np.sqrt(2))

    @jax.jit
    def run(steps):
        return jax.lax.fori_loop(0, steps, lambda _, z: integrate(z, flow, TS[-1] / steps), start)

    def drift(steps):
        z = np.sqrt(2) * np.asarray(run(steps)).T
        before, after = energy(np.array([points, np.vstack([z.imag, z.real])]))
        return np.abs(after / before - 1).max()

    steps = 100
    while not drift(steps) <= allowed:
        steps = int(1.2 * steps)
    return lambda: run(steps)


def ours(H, alpha, samples, drift):
    f = rd.observables.occupations
    return rd.expectation(
        H, alpha, f, TS, method=rd.Full(), samples=samples, ode_tol=drift, check=False
    )


def side_by_side(sites, drift):
    from benchmarks import peers

    H, alpha = ring(sites)
    count, energy = 2**13 // sites, energy_on_our_scale(H, alpha)
    points = peers.draw(alpha, count)
    modes = (sites > 16,)  # Compact mode, which heyoka offers for large systems.
    taylor = peers.fastest_heyoka(peers.ring_system(sites, U), energy, points, TS, drift, modes)

    calls = {
        "model": lambda: ours(H, alpha, 64 * count, drift),
        "own function": lambda: ours(own_function, alpha, 64 * count, drift),
        "heyoka": lambda: taylor.propagate(points, TS),
        "jTWA": jtwa(points[:, : count // 32], energy, drift),
    }
    counts = (64 * count, 64 * count, count, count // 32)
    rates = [n / t for n, t in zip(counts, best_of(calls, 4).values(), strict=True)]
    return rates, calls["model"]().energy_drift, taylor.drift(energy, points, TS)


if __name__ == "__main__":
    print("| drift | sites | model | own function | heyoka | jTWA | model / heyoka | drifts |")
    print("|---|---|---|---|---|---|---|---|")
    for drift, sites in itertools.product(DRIFTS, (4, 16, 64)):
        rates, own, theirs = in_new_process("lattices", "side_by_side", sites, drift, cores=1)
        cells = " | ".join(f"{rate:,.0f}" for rate in rates)
        reached = f"{rates[0] / rates[2]:.1f} | {own:.0e}, {theirs:.0e}"
        print(f"| {drift:.0e} | {sites} | {cells} | {reached} |", flush=True)
