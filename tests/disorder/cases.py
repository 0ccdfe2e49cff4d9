"""Disordered problems, some of which have closed forms. The benchmarks use them too."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import rdmc_jax as rd
from tests.spins.classical import along_x, couplings

TS = np.linspace(0.5, 3, 6)
ALONG_Z = np.array([0, 0, 1.0])


def amplitude(p, q):
    return rd.observables.mean_field(p, q)[0]


def dipolar_couplings(normals, nearest=0.5, kept=lambda places: places):
    """1 / r^3 in a square of unit density. The core stands for a blockade at about `nearest`."""
    count = len(normals) // 2
    x, y = kept(count**0.5 * ndtr(normals).reshape(2, count))
    squares = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    return (1 - np.eye(count)) / (squares * jnp.sqrt(squares) + nearest**3)


def ising(count=12, spread=0.3):
    """The discrete method is exact for the mean of an Ising spin, in each realisation."""
    J, pairs = couplings(count), np.triu_indices(count, 1)

    def build(normals):
        random = jnp.zeros((count, count)).at[pairs].set(spread * normals[count:])
        field = (1 + spread * normals[:count, None]) * ALONG_Z
        return rd.models.spins(Jz=J + random + random.T, field=field)

    H, t = rd.disordered(build, count + len(pairs[0])), TS[:, None]
    decay = np.exp(-((spread * t) ** 2) * (1 / 2 + (count - 1) / 8))
    truth = np.cos(t) * np.cos(J * t[..., None] / 2).prod(2) * decay / 2
    return partial(rd.expectation, H, along_x(count), lambda s: s[:, 0], TS), truth


def random_oscillator(spread=0.3):
    return rd.disordered(lambda n: lambda p, q: (2 + spread * n[0]) * (p @ p + q @ q) / 2, 1)


def oscillator(spread=0.3):
    call = partial(rd.expectation, random_oscillator(spread), rd.coherent_state(3.0), amplitude, TS)
    return call, 3 * jnp.exp(-2j * TS - (spread * TS) ** 2 / 2)


def absorption(d=1.5, spread=0.3):
    """A displaced oscillator, whose line is shifted at random."""
    gap = rd.disordered(lambda n: lambda p, q: d * q[0] + 1 + spread * n[0], 1)
    f = rd.accumulated(gap, lambda phase: jnp.exp(-1j * phase))
    truth = np.exp(-(d**2) * (1 - np.cos(TS)) / 2 - 1j * TS - (spread * TS) ** 2 / 2)
    return partial(rd.expectation, rd.models.harmonic(), rd.WavePacket(0, 0), f, TS), truth


CLOSED_FORMS = {each.__name__: each for each in (ising, oscillator, absorption)}


def assert_agrees(result, truth):
    allowed = 5 * abs(result.stderr) + (0 if result.step_error is None else abs(result.step_error))
    np.testing.assert_array_less(abs(result.value - truth), allowed + 1e-7 * np.max(np.abs(truth)))
