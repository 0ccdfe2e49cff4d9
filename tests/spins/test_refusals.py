"""What has no meaning for spins, and bad input, are refused by name."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import rdmc_jax as rd
from tests.spins.classical import along_x, itself

TWO, MODEL, MODE = along_x(2), rd.models.spins(1.0), rd.coherent_state(1.0)


def mean(H=MODEL, alpha=TWO, f=itself, **settings):
    return rd.expectation(H, alpha, f, [1.0], samples=128, **settings)


def bathed(alpha=TWO, solver=None, **rates):
    return mean(rd.lindblad(MODEL, rd.spin_bath(**rates)), alpha, solver=solver)


REFUSALS = [
    ("shape \\(N, 3\\)", lambda: rd.spin_state(np.ones((3, 2)))),
    ("N from 1 to 65,536", lambda: rd.spin_state(np.ones((70_000, 3)))),
    ("no row that is 0", lambda: rd.spin_state([[1, 0, 0], [0, 0, 0]])),
    ("0.5, 1, 1.5", lambda: rd.spin_state([1, 0, 0], 0.7)),
    ("state of modes", lambda: rd.product_state(TWO, MODE)),
    ("must come from rd.spin_state", lambda: rd.product_state(MODE, MODE)),
    ("symmetric or upper triangular", lambda: rd.models.spins(np.eye(3, k=-1))),
    ("symmetric or upper triangular", lambda: rd.models.spins(scipy.sparse.eye_array(3, k=-1))),
    ("Jy must be finite", lambda: rd.models.spins(0, np.full((2, 2), np.inf))),
    ("Jz must be an array of real", lambda: rd.models.spins(Jz=1j * np.ones((2, 2)))),
    (
        "8,192 spins unless it is sparse",
        lambda: rd.models.spins(np.broadcast_to(1.0, (9000, 9000))),
    ),
    ("Jx and field must be for one number", lambda: rd.models.spins(np.eye(3), field=np.eye(4, 3))),
    ("write H\\(s, t\\) yourself", lambda: rd.models.spins(Jz=jnp.sin)),
    ("field must have the shape", lambda: rd.models.spins(field=1.0)),
    ("field must have the shape", lambda: rd.models.spins(field=jnp.sin)),
    (
        "SpinModel raised.*s must have the shape \\(3, 3\\)",
        lambda: mean(rd.models.spins(np.ones((3, 3)))),
    ),
    ("array s of shape \\(2, 3\\)", lambda: mean(lambda p, q: p @ p)),
    ("IndexError", lambda: mean(lambda s: s[2, 0])),
    ("length D = 1 and an array s", lambda: mean(lambda x: x, rd.product_state(MODE, TWO))),
    ("must take \\(s\\) or \\(s, t\\)", lambda: mean(lambda t, s: s[0, 0])),
    ("Spins need a state from rd.spin_state", lambda: mean(MODEL, MODE, lambda p, q: q)),
    ("no overlaps, frames, thermal states", lambda: rd.trajectory(MODEL, [0], [1], [1])),
    ("no overlaps, frames, thermal states", lambda: rd.thermal_state(MODEL, [0], [0], 1.0)),
    ("must be a Gaussian.*SpinState", lambda: rd.return_probability(MODEL, TWO, [1])),
    ("pure Gaussian.*SpinState", lambda: rd.autocorrelation(MODEL, TWO, [1])),
    ("must be a Gaussian.*SpinState", lambda: rd.find_frame(MODEL, TWO, [1])),
    ("must be a Gaussian.*SpinState", lambda: mean(method=rd.Reduced())),
    ("must be a Gaussian.*SpinState", lambda: mean(method=rd.Aligned())),
    ("be empty for spins", lambda: mean(method=rd.Auto(lambda s: s[0, 0]))),
    ("'path' for a SpinState", lambda: mean(gradient="score")),
    ("only signs", lambda: mean(method=rd.Full(), sampler=rd.Grid())),
    (
        "unless the state has spins 1/2",
        lambda: mean(alpha=rd.spin_state([1, 0, 0], 2), sampler=rd.Orthogonal()),
    ),
    ("and no spins", lambda: rd.observables.g2(MODEL, TWO, [1])),
    ("and no spins", lambda: rd.observables.occupation_variances(MODEL, TWO, [1])),
    ("just two modes", lambda: rd.observables.spin_squeezing(rd.models.harmonic(), MODE, [1])),
    ("real arrays, namely an array s", lambda: mean(rd.sequence([lambda s: s[0], (MODEL, 1)]))),
    ("needs H = T", lambda: mean(lambda s: s[0, 0], solver=diffrax.SemiImplicitEuler())),
    ("linear in modes", lambda: mean(rd.lindblad(MODEL, lambda s: s[:, 2]), solver=diffrax.SEA())),
    ("decay must not be negative", lambda: rd.spin_bath(-1)),
    ("each of the 2 spins", lambda: bathed(pump=[1, 2, 3])),
    ("spins are all 1/2", lambda: bathed(rd.spin_state([1, 0, 0], 1), decay=1)),
    ("None with rd.spin_bath", lambda: bathed(solver=diffrax.Heun(), decay=1)),
    ("spin_bath must be finite.*t = 0.5", lambda: bathed(decay=lambda t: 0.5 - t)),
    ("Pass it to rd.lindblad", lambda: mean(rd.spin_bath(1))),
]


@pytest.mark.parametrize(("message", "call"), REFUSALS, ids=[str(n) for n in range(len(REFUSALS))])
def test_it_is_refused_by_name(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
