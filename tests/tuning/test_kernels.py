"""Each kind of estimate has the gradient of its finite differences, on a kept plan and in a jit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._tuning.descent import Descent

FEW = {"samples": 256}


def dimer(tilt, U=0.05):
    def energy(z, t):
        n = abs(z) ** 2
        return U * n @ n - 2 * (z[0].conj() * z[1]).real + tilt(t) * (n[0] - n[1])

    return rd.models.from_amplitudes(energy)


def left(H):
    alpha = rd.coherent_state([3.0, 0.0])
    return rd.expectation(H, alpha, rd.observables.occupations, [1.5], **FEW).value[0, 0]


def smooth_drive(x):
    return left(dimer(lambda t: x[0] * jnp.sin(3 * x[1] * t)))


def pieces(x):
    return left(dimer(rd.pulse(jnp.array([0, x[1], 1.2]), jnp.array([x[0], -1.0]))))


def lossy(x):
    H = dimer(lambda t: x[0] * jnp.cos(t))
    return left(rd.lindblad(H, lambda p, q: x[1] * rd.observables.mean_field(p, q)))


def shape(x):
    alpha = rd.WavePacket(3, 1, x[0] + 1j * x[1])
    return rd.expectation(rd.models.quartic(), alpha, square, [1.0], **FEW).value[0]


def square(p, q):
    return q[0] ** 2


def non_separable(x):
    def H(p, q):
        return (p @ p) * (1 + x[0] * q @ q) / 2 + jnp.cosh(x[1] * q[0])

    return rd.expectation(H, rd.WavePacket(1, 0.5), square, [1.0], **FEW).value[0]


def gas(x):
    gas = rd.models.bose_gas(16, 8.0, 0.05 * x[0], lambda r: x[1] * jnp.cos(np.pi * r / 4))
    alpha = gas.coherent_state(np.full(16, 5.0))
    return rd.expectation(gas, alpha, gas.density, [0.5], **FEW).value[0, 0]


def anharmonic(x):
    return lambda p, q: p @ p / 2 + x[0] * q @ q / 2 + 0.02 * x[1] * q[0] ** 4


def overlap(x):
    return rd.return_probability(anharmonic(x), rd.WavePacket(1, 1), [0.7], **FEW).value[0]


def reduced(x):
    alpha, method = rd.WavePacket(8, 1), rd.Reduced()
    settings = {"method": method, "check": False, **FEW}
    return rd.expectation(anharmonic(x), alpha, square, [2.0], **settings).value[0]


def amplitude(x):
    return rd.autocorrelation(anharmonic(x), rd.WavePacket(1, 1), [0.7], **FEW).value[0].real


def raw_points(x):
    return rd.ensemble(anharmonic(x), rd.WavePacket(1, 1), [1.0], **FEW)[1].var()


X = np.array([0.8, 0.55])


def differences(function, h):
    return [(function(X + h * e) - function(X - h * e)) / (2 * h) for e in np.eye(2)]


def slow(*losses):
    return [pytest.param(loss, marks=pytest.mark.slow) for loss in losses]


@pytest.mark.parametrize(
    "loss",
    [
        shape,
        non_separable,
        *slow(smooth_drive, pieces, lossy, gas, overlap, reduced, amplitude, raw_points),
    ],
)
def test_the_kernel_of_a_kept_plan(loss):
    # An unused third number brings in reverse mode. Forward mode serves the tests of `fit`.
    at = Descent(lambda x: loss(x[:2]), np.r_[X, 0], steps=0).at
    point = at(np.r_[X, 0])
    assert point.value == pytest.approx(float(loss(X)), rel=1e-6)
    expected = differences(lambda x: at(np.r_[x, 0]).value, 1e-5)
    np.testing.assert_allclose(point.slope, [*expected, 0], rtol=1e-5)
    assert at(point.x, draw=1).value != point.value


@pytest.mark.slow
@pytest.mark.parametrize("loss", [smooth_drive, pieces, lossy, shape])
def test_a_users_own_jit_with_default_keywords(loss):
    # The step's own change with the parameters is in the differences, but not in the gradient.
    both = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(X)[1], differences(lambda x: both(x)[0], 1e-5), rtol=2e-3)
