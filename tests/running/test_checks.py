"""The checks after a run, which must not depend on units, other observables or the chunk."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import case


def with_verdict(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return call(), sorted(each.category.__name__ for each in said)


def morse_run(mass=1.0, length=1.0, time=1.0, hbar=0.3, other=None, **settings):
    """The kinetic energy, in units of mass length^2 / time^2."""
    momentum, energy = mass * length / time, mass * length**2 / time**2
    H = rd.models.morse(depth=8 * energy, a=1 / length, mass=mass)
    alpha = rd.WavePacket(0, 0.4 * length, 4 * momentum / length, hbar * momentum * length)
    units = jnp.array([2 * mass, length])

    def f(p, q):
        return {"kinetic": p[0] ** 2 / units[0]} | (
            {"other": other(q[0] / units[1])} if other else {}
        )

    ts = time * np.linspace(0, 2.4, 9)
    estimate, verdict = with_verdict(
        lambda: rd.expectation(H, alpha, f, ts, samples=4096, **settings)
    )
    return estimate.value["kinetic"] / energy, verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "hbar", "verdict"),
    [(rd.Reduced(), 0.3, ["LinearizationWarning"]), (rd.Reduced(), 0.003, []), (None, 1e-4, [])],
)
def test_units_observables_and_chunks_change_neither_verdict_nor_value(method, hbar, verdict):
    rng = np.random.default_rng(0)
    changes = [
        dict(zip(("mass", "length", "time"), 10.0 ** rng.uniform(-25, 8, 3), strict=True))
        for _ in range(3)
    ]
    changes += [{"other": lambda x: 1e30 * (x < 50)}, {"chunk_size": int(rng.integers(50, 500))}]
    plain = morse_run(hbar=hbar, method=method)
    assert plain[1] == verdict
    for change in changes:
        value, said = morse_run(hbar=hbar, method=method, **change)
        np.testing.assert_allclose(value, plain[0], rtol=1e-6)
        assert said == verdict


def test_an_energy_in_joules_beside_a_probability_gets_its_bias_warning():
    mass, depth, a, hbar = 1.6e-27, 7e-19, 1.9e10, 1.054571817e-34
    omega = a * np.sqrt(2 * depth / mass)
    H, alpha = rd.models.morse(depth, a, mass), rd.WavePacket(0, 2e-11, mass * omega, hbar)

    def f(p, q):
        return {"kinetic": p[0] ** 2 / (2 * mass), "bound": q[0] < 3e-10}

    with pytest.warns(rd.LinearizationWarning):
        estimate = rd.expectation(H, alpha, f, [3 * np.pi / omega], method=rd.Reduced())
    assert estimate.relative_bias > 0.03


def test_a_column_that_is_zero_but_for_rounding_is_not_biased():
    def f(p, q):
        return q[0], (p[0] + q[0]) ** 2 - p[0] ** 2 - 2 * p[0] * q[0] - q[0] ** 2

    problem = rd.models.harmonic(), rd.WavePacket(0.3, 7), f, [0.7, 1.0]
    assert not rd.expectation(*problem, method=rd.Reduced()).biased


@pytest.mark.slow
@pytest.mark.parametrize("key", [0, 3])
def test_the_summary_brackets_the_true_bias(key):
    text = str(case("chaotic_hbar1").run("C", method=rd.Reduced(), key=key))
    low, high = map(float, re.search(r"between ([\d.]+)% and ([\d.]+)%", text).groups())
    assert low <= 1.7 <= high < 20


@pytest.mark.slow
def test_an_overlap_of_many_modes_that_a_few_trajectories_hold():
    H, alpha = rd.models.bose_hubbard(128, U=0.01), rd.coherent_state(occupations=[100] * 128)
    with pytest.warns(rd.AccuracyWarning, match="few trajectories hold"):
        rd.return_probability(H, alpha, [0.0], method=rd.Full(), samples=8192)


def test_an_overlap_that_lies_in_the_tails():
    alpha, beta = rd.WavePacket(0, 0), rd.WavePacket(0, 9)
    with pytest.warns(rd.AccuracyWarning, match="few trajectories hold.*cannot resolve"):
        rd.transport(rd.models.harmonic(), alpha, beta, [1.0], method=rd.Full())


def test_an_observable_that_is_nan_is_named():
    with pytest.warns(rd.AccuracyWarning, match="value root is not finite at t = 3"):
        rd.expectation(
            rd.models.harmonic(),
            rd.WavePacket(0, 9),
            lambda p, q: {"root": jnp.sqrt(q[0])},
            [0, 3],
            method=rd.Full(),
        )
