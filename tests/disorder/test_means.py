"""Means over disorder, beside closed forms and beside loops over the realisations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import rdmc_jax as rd
from rdmc_jax._running import OtherJobError
from tests.disorder.cases import (
    ALONG_Z,
    CLOSED_FORMS,
    TS,
    amplitude,
    assert_agrees,
    oscillator,
    random_oscillator,
)
from tests.spins.classical import along_x

slow = pytest.mark.slow
HARMONIC = rd.models.harmonic()


def position(p, q):
    return q[0]


def test_an_oscillator_with_a_random_frequency_dephases():
    call, _ = oscillator()
    result = call()
    assert_agrees(result, 3 * np.exp(-2j * TS - 0.045 * TS**2))
    assert result.sampled_dims == 3 and "its own disorder" in repr(result.plan)
    # Pseudo-random points would give 0.02.
    assert abs(result.stderr).max() < 2e-3


@pytest.mark.optimised
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_intervals_include_the_disorder(name):
    call, truth = CLOSED_FORMS[name]()
    plan, keys = call(samples=1024).plan, 100
    ends = np.array([call(samples=1024, key=key, plan=plan).interval() for key in range(keys)])
    parts = (np.real, np.imag)[: 1 + np.iscomplexobj(truth)]
    held = np.array([(x(ends[:, 0]) <= x(truth)) & (x(truth) <= x(ends[:, 1])) for x in parts])
    # The entries of one run may all miss together.
    assert abs(held.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / keys)


def test_each_part_of_a_complex_mean_has_its_own_interval():
    result = oscillator()[0]()
    low, high = result.interval()
    for part in (jnp.real, jnp.imag):
        np.testing.assert_allclose([part(low), part(high)], result.map(part).interval(), rtol=1e-9)


def test_a_tuple_shares_its_normals_and_two_calls_do_not():
    def state(normals):
        return rd.WavePacket(p=0, q=normals[0])

    def weighted(normals):
        return lambda p, q: normals[0] * q[0]

    shared = rd.disordered(lambda normals: (state(normals), weighted(normals)), 1)
    assert_agrees(rd.expectation(HARMONIC, *shared, TS), np.cos(TS))
    apart = rd.disordered(state, 1), rd.disordered(weighted, 1)
    assert_agrees(rd.expectation(HARMONIC, *apart, TS), 0)


@slow
def test_disorder_goes_through_a_bath_and_a_correlation():
    loss = rd.disordered(lambda n: lambda p, q: (2 * ndtr(n[0])) ** 0.5 * amplitude(p, q), 1)
    system, alpha = rd.lindblad(random_oscillator(), loss), rd.coherent_state(3.0)
    truth = oscillator()[1] * (1 - np.exp(-TS)) / TS
    assert_agrees(rd.expectation(system, alpha, amplitude, TS), truth)
    g = rd.disordered(lambda n: lambda p, q: (1 + n[0]) * amplitude(p, q).conj(), 1)
    ordered = rd.correlation(system, alpha, amplitude, g, TS, ordered=True)
    assert_agrees(ordered, truth * 10 / 3)  # <a a^+> is 10.


@slow
def test_the_stages_of_a_sequence_share_a_realisation_so_that_an_echo_undoes_it():
    H = rd.disordered(lambda n: rd.models.spins(field=n[:, None] * ALONG_Z), 4)

    def flawed_pulse(normals):
        cos, sin = jnp.cos(np.pi + 0.5 * normals[0]), jnp.sin(np.pi + 0.5 * normals[0])
        return lambda s: s @ jnp.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])

    echo = rd.sequence(each for each in [(H, 1.5), rd.disordered(flawed_pulse, 1), (H, 1.5)])
    result = rd.expectation(echo, along_x(4), lambda s: s[:, 0].mean(), [1.0, echo.duration])
    turned = (1 + np.exp(-(0.5**2) / 2)) / 2
    assert_agrees(result, np.array([np.exp(-0.5), turned + (1 - turned) * np.exp(-4.5)]) / 2)


@slow
def test_a_drive_that_is_off_in_the_typical_realisation_is_still_resolved():
    def build(normals):
        height = jnp.where(normals[0] > 0, 1e3, 0)
        return lambda p, q, t: p @ p / 2 - height * jnp.exp(-(((t - 1.234) / 1e-3) ** 2)) * q[0]

    result = rd.expectation(rd.disordered(build, 1), rd.WavePacket(0, 0), lambda p, q: p[0], [3.0])
    assert_agrees(result, np.pi**0.5 / 2)


@slow
def test_a_state_may_be_worked_out_from_its_own_hamiltonian():
    def build(normals):
        def H(p, q):
            return p @ p / 2 + jnp.exp(0.2 * normals[0]) * q @ q / 2

        return H, rd.thermal_state(H, 0.0, 0.0, 2.0)

    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    omega = np.exp(0.1 * nodes)
    result = rd.expectation(*rd.disordered(build, 1), lambda p, q: p[0] ** 2, TS)
    assert_agrees(result, np.average(omega / 2 / np.tanh(omega / 4), weights=weights))


@slow
def test_given_starts_are_run_again_in_fresh_realisations():
    alpha = rd.empirical_state(np.zeros((64, 1)), np.ones((64, 1)))
    result = rd.expectation(random_oscillator(), alpha, position, TS)
    assert result.samples == 2**14
    assert_agrees(result, np.cos(2 * TS) * np.exp(-0.045 * TS**2))


@slow
def test_an_overlap_is_averaged_over_a_disordered_system():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    each = np.exp(-2 * (1 - np.cos((2 + 0.3 * nodes) * TS[:, None])))
    result = rd.return_probability(random_oscillator(), rd.coherent_state(1.0), TS)
    assert_agrees(result, np.average(each, 1, weights))


@slow
@pytest.mark.checked
def test_a_gas_in_a_random_potential_keeps_its_split_steps_and_its_check():
    def gas(depth):
        return rd.models.bose_gas(8, 4.0, 0.02, lambda x: depth * jnp.cos(np.pi * x / 2))

    def density(p, q):
        return gas(0.0).density(p, q)[0]

    alpha, ts = gas(0.0).coherent_state(np.full(8, 5.0)), [1.0]
    H = rd.disordered(lambda n: gas(jnp.where(n[0] > 0, 0.5, -0.2)), 1)
    result = rd.expectation(H, alpha, density, ts)
    both = [rd.expectation(gas(depth), alpha, density, ts, check=False) for depth in (0.5, -0.2)]
    assert result.plan.solver == "SplitStep" and result.valid_until == 1
    noise = np.hypot(result.stderr, both[0].stderr)
    assert_agrees(dataclasses.replace(result, stderr=noise), (both[0].value + both[1].value) / 2)


@slow
def test_si_units_change_nothing():
    mass, omega, hbar = 1.44e-25, 2 * np.pi * 100, 1.0546e-34

    def build(normals):
        return lambda p, q: (
            p @ p / (2 * mass) + mass * (omega * (1 + 0.15 * normals[0])) ** 2 * q @ q / 2
        )

    alpha = rd.WavePacket(0, 1e-5, b=mass * omega, hbar=hbar)
    result = rd.expectation(rd.disordered(build, 1), alpha, position, 2 * TS / omega)
    assert_agrees(result, 1e-5 * np.cos(2 * TS) * np.exp(-0.045 * TS**2))


@slow
def test_the_normal_that_matters_is_ranked_first():
    def build(normals):
        omega = 2 + 0.3 * normals[-1] + 1e-3 * normals[:-1].sum()
        return lambda p, q: omega * (p @ p + q @ q) / 2

    result = rd.expectation(rd.disordered(build, 60), rd.coherent_state(3.0), amplitude, TS)
    left, right, _ = result.plan.ranking
    assert abs((np.eye(62) - left @ right.T)[59, 0]) == pytest.approx(1)
    assert_agrees(result, 3 * np.exp(-2j * TS - (0.09 + 59e-6) * TS**2 / 2))


def test_what_follows_from_the_normals_is_not_worked_out_at_each_step():
    def build(normals):
        return lambda p, q: p @ p / 2 + q @ jnp.tanh(normals.reshape(2, 2)) @ q

    alpha = rd.WavePacket([0, 0], [1, 0])
    physics = rd._planning.captured_physics(
        rd.disordered(build, 4), alpha, rd._estimators.mean_of(position, alpha)
    )
    assert "tanh" not in str(physics.captured.system.H.program.jaxpr)
    assert "tanh" in str(physics.alpha.rule.function.program.jaxpr)


@slow
def test_the_gradient_in_the_spread_is_that_of_the_closed_form_and_of_differences():
    plan = oscillator()[0]().plan

    def mean(spread, plan=plan):
        return oscillator(spread)[0](plan=plan).value[2].real

    slope = jax.jit(jax.grad(mean))(0.3)
    np.testing.assert_allclose(slope, (mean(0.3 + 1e-5) - mean(0.3 - 1e-5)) / 2e-5, rtol=1e-6)
    exact = jax.grad(lambda spread: oscillator(spread)[1][2].real)(0.3)
    np.testing.assert_allclose(slope, exact, rtol=5e-3)


@slow
def test_a_checkpoint_is_extended_and_knows_the_odds_of_a_rare_defect(tmp_path):
    def run(odds, samples, **settings):
        H = rd.disordered(lambda n: lambda p, q: (p @ p + q @ q) / (2 - (ndtr(n[0]) < odds)), 1)
        return rd.expectation(H, rd.WavePacket(0, 1), position, TS, samples=samples, **settings)

    run(1e-6, 1024, checkpoint=(path := tmp_path / "run.nc"))
    extended = run(1e-6, 2048, checkpoint=path)
    np.testing.assert_allclose(extended.value, run(1e-6, 2048).value, atol=1e-12)
    with pytest.raises(OtherJobError, match="another job, which differs in: disorder"):
        run(2e-6, 4096, checkpoint=path)


@slow
def test_raw_trajectories_each_keep_their_own_frequency():
    p, q = rd.ensemble(random_oscillator(), rd.WavePacket(0, 10), [0, 0.1, 0.2])
    first, second = np.diff(np.angle(q + 1j * p)[..., 0], axis=0) / -0.1
    np.testing.assert_allclose(first, second, rtol=1e-6)
    assert first.std() == pytest.approx(0.3, rel=4 / 2048**0.5)
