"""What an H costs when it is written with abs(z), over the same polynomial in p and q."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process


def with_z(U):
    def energy(z):
        bonds = jnp.sum((z[:-1].conj() * z[1:]).real)
        return jnp.sum(U * abs(z) ** 4 - 2.1 * abs(z) ** 2) - 1.2 * bonds + 6 * z[0].real

    return rd.models.from_amplitudes(energy)


def with_p_and_q(U):
    def H(p, q):
        x, bonds = (p * p + q * q) / 2, jnp.sum(p[:-1] * p[1:] + q[:-1] * q[1:]) / 2
        return jnp.sum(U * x**2 - 2.1 * x) - 1.2 * bonds + 6 * 0.5**0.5 * q[0]

    return H


def occupations(form, U, sites=2, loss=False, **settings):
    H = rd.lindblad(form(U), rd.observables.mean_field) if loss else form(U)
    vacuum, ts = rd.coherent_state(np.zeros(sites)), np.linspace(0, 40, 51)
    return rd.expectation(
        H, vacuum, rd.observables.occupations, ts, samples=2048, check=False, **settings
    ).value


def gradient(form):
    return jax.jit(jax.grad(lambda U: occupations(form, U, **FULL)[2, 0]))


FULL = {"method": rd.Full(), "ode_tol": 1e-5}
CASES = {
    "2 sites": lambda form: partial(occupations, form, **FULL),
    "16 sites": lambda form: partial(occupations, form, sites=16, **FULL),
    "2 sites, lossy, by default": lambda form: partial(occupations, form, loss=True),
    "2 sites, gradient": gradient,
}


def times(name):
    calls = {form.__name__: partial(CASES[name](form), 0.05) for form in (with_z, with_p_and_q)}
    return best_of(calls)


if __name__ == "__main__":
    print("| case | with abs(z), s | in p and q, s | ratio |\n" + "|---" * 4 + "|")
    for name in CASES:
        z, real = in_new_process("complex_amplitudes", "times", name, cores=1).values()
        print(f"| {name} | {z:.2f} | {real:.2f} | {z / real:.2f} |", flush=True)
