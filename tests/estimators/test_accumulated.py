"""Integrals along the trajectories, beside closed forms."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import rdmc_jax as rd
from rdmc_jax._core import Coordinates
from rdmc_jax._kernel import Flow
from rdmc_jax._physics import System
from rdmc_jax._planning import captured_observable, pick_solver
from rdmc_jax._running import OtherJobError
from tests.disorder.cases import TS, assert_agrees
from tests.spins.classical import along_x

slow = pytest.mark.slow
HARMONIC, GROUND = rd.models.harmonic(), rd.WavePacket(0, 0)
SHARP = rd.empirical_state(np.zeros((2, 1)), np.ones((2, 1)))


def dephasing(d, **settings):
    phase = rd.accumulated(lambda p, q: d * q[0], lambda angle: jnp.exp(-1j * angle))
    return rd.expectation(HARMONIC, GROUND, phase, TS, **settings)


def test_the_displaced_oscillator_dephases_as_the_exact_one_does():
    assert_agrees(dephasing(1.5), np.exp(-(1.5**2) * (1 - np.cos(TS)) / 2))


def test_a_cavity_emits_all_its_photons():
    cavity = rd.lindblad(lambda p, q: 0.0, rd.observables.mean_field)
    emitted = rd.accumulated(rd.observables.occupations)
    result = rd.expectation(cavity, rd.coherent_state(3.0), emitted, TS)
    assert_agrees(result, 9 * (1 - np.exp(-TS))[:, None])


def wave(k, t):
    return (np.exp(1j * k * t) - 1) / (1j * k)


ALONG_A_CIRCLE = {
    "of q": (lambda p, q: q[0] ** 2, lambda t: t / 2 + np.sin(2 * t) / 4),
    "of p": (lambda p, q: p[0] ** 4, lambda t: 3 * t / 8 - np.sin(2 * t) / 4 + np.sin(4 * t) / 32),
    "fast": (lambda p, q, t: jnp.exp(30j * t) * q[0], lambda t: (wave(31, t) + wave(29, t)) / 2),
    "gated": (
        lambda p, q, t: jnp.where((t > 1) & (t < 1.001), 1e3 * q[0], 0),
        lambda t: 1e3 * (t > 0) * (np.sin(1.001) - np.sin(1)),
    ),
}


@slow
@pytest.mark.parametrize("name", ALONG_A_CIRCLE)
def test_a_lone_late_output_has_the_steps_accuracy(name):
    (g, integral), ts = ALONG_A_CIRCLE[name], np.array([-3.0, 40.0])
    result = rd.expectation(HARMONIC, SHARP, rd.accumulated(g), ts, method=rd.Full())
    np.testing.assert_allclose(result.value, integral(ts), atol=1e-6)


@slow
@pytest.mark.parametrize(
    "H, g, solver, order",
    [
        (rd.models.quartic(), lambda p, q, t: jnp.sin(t + q[0]), None, 6),
        (rd.models.quartic(), lambda p, q: p[0] ** 4, diffrax.Bosh3(), 3),
        (rd.models.bose_hubbard(1, 0.0, 20.0), lambda p, q, t: jnp.sin(t) * p[0] ** 3, None, 6),
    ],
)
def test_the_integral_has_the_solvers_order(H, g, solver, order):
    system = dataclasses.replace(System.of(H, 1), accrual=captured_observable("g", g, GROUND))
    start = system.initial_batch(Coordinates(jnp.array([[0.8]]), jnp.array([[1.3]])))
    solver = pick_solver(system, solver, 1e-4)
    advance = jax.jit(lambda step: Flow(system, step, solver).advance(start, jnp.array(2.0)))
    coarse, fine, exact = (advance(step).integrals[0] for step in (0.125, 0.0625, 1e-3))
    assert np.log2(abs((coarse - exact) / (fine - exact))) > order - 0.5


@slow
def test_an_exact_rotation_that_makes_whole_turns_is_still_looked_at_often():
    H = rd.models.spins(field=[0, 0, 256 * np.pi])
    for system in (H, rd.lindblad(H, rd.spin_bath(dephasing=1e-9))):
        result = rd.expectation(
            system, along_x(1), rd.accumulated(lambda s: s[0, 0]), [1.0], samples=64
        )
        assert abs(result.value) < 1e-6


@slow
def test_it_goes_on_through_a_sequence_and_counts_from_the_start():
    back = rd.sequence([(HARMONIC, 1.5), lambda p, q: (-p, q), (HARMONIC, 1.5)])
    both = rd.accumulated(lambda p, q, t: {"q": q[0], "t": t})
    result = rd.expectation(back, SHARP, both, 1 + TS, start=1.0)
    truth = np.where(TS < 1.5, np.sin(TS), 2 * np.sin(1.5) - np.sin(3 - TS))
    np.testing.assert_allclose(result.value["q"], truth, atol=1e-6)
    np.testing.assert_allclose(result.value["t"], TS + TS**2 / 2, atol=1e-6)


@slow
def test_its_gradient_reaches_a_number_in_then():
    def mean(d):
        f = rd.accumulated(lambda p, q: q[0], lambda angle: jnp.cos(d * angle))
        return rd.expectation(HARMONIC, GROUND, f, [3.0]).value[0]

    variance = 1 - np.cos(3)
    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(
        -variance * np.exp(-variance / 2), rel=5e-3
    )


@slow
def test_a_checkpoint_tells_an_integral_from_its_integrand_and_one_then_from_another(tmp_path):
    def run(f):
        return rd.expectation(HARMONIC, GROUND, f, TS, samples=64, checkpoint=tmp_path / "run.nc")

    def g(p, q):
        return q[0]

    run(rd.accumulated(g, jnp.cos))
    for other in (g, rd.accumulated(g), rd.accumulated(g, jnp.sin)):
        with pytest.raises(OtherJobError, match="another job"):
            run(other)


@slow
@pytest.mark.checked
def test_the_methods_error_is_the_integral_of_that_of_the_mean():
    H, alpha = rd.models.bose_hubbard(1, 0.0, 0.1), rd.coherent_state(3.0)
    ts = np.linspace(0, 1, 41)
    exact = 3 * np.exp(9 * (np.exp(-0.1j * ts) - 1))
    result = rd.expectation(
        H, alpha, rd.accumulated(rd.observables.mean_field), [1.0], samples=2**16
    )
    error = scipy.integrate.simpson(exact, x=ts) - result.value[0, 0]
    assert abs(error) > 10 * abs(result.stderr[0, 0])
    assert abs(result.method_error[0, 0] - error) < abs(error) / 2
    assert dephasing(1.0).valid_until is None


@slow
@pytest.mark.checked
def test_spins_emit_exactly_and_a_patch_shows_the_plain_methods_error():
    H = rd.models.spins(2.0, 2.0)
    alpha, first = rd.spin_state([[0, 0, 1], [0, 0, -1]]), rd.accumulated(lambda s: s[0, 2] + 0.5)
    damped = rd.expectation(rd.lindblad(H, rd.spin_bath(decay=1)), alpha, first, TS)
    truth = (wave(1j, TS) + wave(2 + 1j, TS)).real / 2
    np.testing.assert_allclose(damped.value, truth, atol=1e-5)
    with pytest.warns(rd.TruncationWarning):
        plain = rd.expectation(H, alpha, first, TS, method=rd.Full())
    errors = (TS + np.sin(2 * TS) / 2) / 2 - plain.value
    np.testing.assert_allclose(plain.method_error, errors, atol=0.01)


def test_a_step_function_is_warned_of():
    with pytest.warns(rd.AccuracyWarning, match="g may jump"):
        rd._estimators.mean_of(rd.accumulated(lambda p, q: q[0] > 0), GROUND)
