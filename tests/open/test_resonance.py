"""A bath acts between the steps, so it must not meet a fast rotation always at one phase."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import rdmc_jax as rd
from tests.spins.classical import assert_agrees, bloch, itself

UP, TS = rd.spin_state([0, 0, 1]), np.arange(1.0, 5)
ROUND = [50, 100, 25, 4 * np.pi, 8 * np.pi, 16 * np.pi, 40 * np.pi, 64 * np.pi]


@pytest.mark.parametrize(("field", "last"), [(50, 0.0884), (4 * np.pi, 0.184)])
def test_a_dephased_rabi_drive(field, last):
    system = rd.lindblad(rd.models.spins(field=[field, 0, 0]), rd.spin_bath(dephasing=0.5))
    truth = bloch([field, 0, 0], (0, 0, 0.5), [0, 0, 1], TS)
    assert truth[-1, 2] == pytest.approx(last, abs=5e-4)
    assert_agrees(rd.expectation(system, UP, itself, TS), truth[:, None])


def drawn(seed):
    """A frequency and output times, which are round numbers more often than not."""
    rng = np.random.default_rng(seed)
    frequency = rng.choice(ROUND) if seed % 4 else rng.uniform(1, 100)
    return rng, frequency, TS * rng.choice([0.25, 0.5, 1, 2])


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(12))
def test_random_spins_follow_blochs_equations(seed):
    rng, frequency, ts = drawn(seed)
    field = frequency * (np.array([1, 1e-9, 1e-9]) if seed % 3 else np.array([2, 1, 2]) / 3)
    rates, start = rng.uniform(0.05, 0.5, 3), rng.normal(size=3)
    system = rd.lindblad(rd.models.spins(field=field), rd.spin_bath(*rates))
    result = rd.expectation(system, rd.spin_state(start), itself, ts, samples=4096)
    assert_agrees(result, bloch(field, rates, start, ts)[:, None])


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(8))
def test_random_modes_follow_their_linear_equations(seed):
    """Two components of a gas are coupled, and only one is lost."""
    rng, frequency, ts = drawn(seed)
    loss, z = rng.uniform(0.2, 1), np.array([[30.0], [0]])
    gas = rd.models.bose_gas(1, 1.0, 0.0, components=2, coupling=frequency / 2)
    system = rd.lindblad(gas, lambda p, q: loss**0.5 * rd.observables.mean_field(p, q)[0])
    result = rd.expectation(
        system, gas.coherent_state(z), rd.observables.mean_field, ts, samples=1024
    )
    generator = -0.5 * np.array([[loss, 1j * frequency], [1j * frequency, 0]])
    assert_agrees(result, np.array([expm(generator * t) @ z[:, 0] for t in ts]))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["a stage", "a drive", "a jump", "under jit"])
def test_a_fast_rotation_however_it_comes(form):
    def last(field):
        H, bath = rd.models.spins(field=field * np.eye(3)[0]), rd.spin_bath(dephasing=0.5)
        if form == "a stage":
            H = rd.sequence([(rd.models.spins(field=[1e-9, 0, 0]), 4), (H, 4)])
        if form == "a drive":
            H = rd.models.spins(field=lambda t: field * (t > 4) * jnp.eye(3)[0])
        system = rd.lindblad(H, (lambda s: s[0, 2]) if form == "a jump" else bath)
        ts = TS + 4 * (form in ("a stage", "a drive"))
        return rd.expectation(system, UP, lambda s: s[0, 2], ts, samples=1024)

    result = (jax.jit(last) if form == "under jit" else last)(16 * np.pi)
    assert_agrees(result, bloch([16 * np.pi, 0, 0], (0, 0, 0.5), [0, 0, 1], TS)[:, 2])


def test_a_field_along_the_baths_own_axis_needs_no_short_steps():
    system = rd.lindblad(rd.models.spins(field=[0, 0, 1e6]), rd.spin_bath(dephasing=0.5))
    result = rd.expectation(system, rd.spin_state([1, 0, 0]), itself, TS, samples=1024)
    assert_agrees(result, bloch([0, 0, 1e6], (0, 0, 0.5), [1, 0, 0], TS)[:, None])
    assert result.record.runs[0].step > 1e-3
