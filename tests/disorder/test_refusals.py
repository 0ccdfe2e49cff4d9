"""What disorder and integrals along the way cannot do is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.disorder.cases import TS, random_oscillator
from tests.spins.classical import along_x

HARMONIC, PACKET = rd.models.harmonic(), rd.WavePacket(0, 1)


def position(p, q):
    return q[0]


def mean(H=HARMONIC, alpha=PACKET, f=position, **settings):
    return rd.expectation(H, alpha, f, TS, **settings)


def under(build, dims=1, **others):
    return mean(rd.disordered(build, dims), **others)


def narrow(n):
    return lambda p, q, t: p @ p + 1e6 * jnp.exp(-(((t - 1 - 0.1 * n[0]) / 1e-6) ** 2)) * q[0]


REFUSED = {
    "must return a system, a state or an observable": lambda: rd.disordered(lambda n: n, 2),
    "dims must be a whole number": lambda: rd.disordered(lambda n: HARMONIC, 0),
    "dims = 2 normals, but raised IndexError": lambda: under(lambda n: rd.models.spins(n[2]), 2),
    "index 2 is out of bounds": lambda: under(lambda n: lambda p, q: n[2] * q @ q, 2),
    "needs the numerical values of its normals": lambda: under(
        lambda n: rd.models.spins(np.exp(n[0])), alpha=along_x(2), f=lambda s: s
    ),
    "or the disorder's normals": lambda: under(lambda n: lambda p, q: np.exp(n[0]) * q @ q),
    "Jz must be symmetric": lambda: under(
        lambda n: rd.models.spins(Jz=n.reshape(3, 3)), 9, alpha=along_x(3), f=lambda s: s
    ),
    "disordered already": lambda: rd.disordered(lambda n: random_oscillator(), 1),
    "cannot be called": lambda: random_oscillator()(np.ones(1), np.ones(1)),
    "but got a disordered one": lambda: rd.trajectory(random_oscillator(), 0, 1, TS),
    "one plain state here": lambda: rd.return_probability(
        HARMONIC, rd.disordered(lambda n: rd.WavePacket(0, n[0]), 1), TS
    ),
    "or Full.. with disorder": lambda: mean(random_oscillator(), method=rd.Reduced()),
    "cannot take a disordered H": lambda: rd.autocorrelation(random_oscillator(), PACKET, TS),
    "durations in a sequence": lambda: under(lambda n: rd.sequence([(HARMONIC, 4 + n[0] ** 2)])),
    "hbar must be the same": lambda: mean(
        alpha=rd.disordered(lambda n: rd.WavePacket(0, 0, hbar=1 + n[0] ** 2), 1)
    ),
    "times at which a drive jumps": lambda: under(
        lambda n: lambda p, q, t: p @ p + jnp.where(t > 1 + n[0], q[0], 0)
    ),
    "width of a narrow pulse": lambda: under(narrow),
    "only rd.expectation takes": lambda: rd.correlation(
        HARMONIC, PACKET, rd.accumulated(position), position, TS
    ),
    "g must be a function": lambda: rd.accumulated(1.0),
    "then must be a JAX function": lambda: mean(f=rd.accumulated(position, np.exp)),
    "Full.. for rd.accumulated": lambda: mean(f=rd.accumulated(position), method=rd.Reduced()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_it_is_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


def test_a_gradient_in_the_odds_of_a_choice_is_warned_of():
    def value(odds):
        alpha = rd.disordered(lambda n: rd.WavePacket(0, 1.0 * (n[0] < odds)), 1)
        return mean(alpha=alpha, method=rd.Full(), samples=16).value[0]

    with pytest.warns(rd.AccuracyWarning, match="odds of a choice"):
        jax.eval_shape(jax.grad(value), 0.1)
