"""The reduction for open systems: which integrates the low orders beforehand."""

from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import rdmc_jax as rd
from rdmc_jax._core import machine
from rdmc_jax._kernel import SCALES, even_and_quadratic
from rdmc_jax._running.chunks import ChunkRunner
from rdmc_jax._running.programs import Kernel
from tests.cases import assert_covers, pumped_ring

z_of, occupations = rd.observables.mean_field, rd.observables.occupations
TS = np.array([0.0, 0.5, 1.5, 3.0])
# At this filling the nonlinearity is weak.
BOSONS = 400.0


def z(p, q):
    return z_of(p, q)[0]


def conjugate(p, q):
    return z(p, q).conj()


def cavity(U=1.0, pump=1.0, bosons=BOSONS, detuning=0.5, two_body=None):
    """A pumped Kerr mode with the loss rate 1. Its mean field does not depend on `bosons`."""

    def energy(z):
        n = abs(z[0]) ** 2
        return detuning * n + U / bosons * (n * n / 2 - n) + 2 * pump * bosons**0.5 * z[0].real

    def pairs(p, q):
        return (two_body / bosons) ** 0.5 * z_of(p, q) ** 2

    return rd.lindblad(rd.models.from_amplitudes(energy), [z_of, *[pairs] * (two_body is not None)])


def occupation(plan=None, ts=TS, samples=2048, key=0, sampler=None, **numbers):
    settings = {"plan": plan, "samples": samples, "key": key, "sampler": sampler}
    return rd.expectation(cavity(**numbers), rd.coherent_state(0), occupations, ts, **settings)


def assert_exact(result, truth):
    assert result.choice.exact and not np.any(result.stderr)
    size = np.abs(truth).max()
    assert np.all(np.abs(result.value - truth) <= 2 * result.step_error + 1e-9 * size)
    assert result.step_error.max() < 1e-6 * size


def assert_agree(one, other):
    """No entry is five errors off, by Student's t with 15 degrees of freedom at 1 in 6,000."""
    gap, error = np.abs(one.value - other.value), np.hypot(one.stderr, other.stderr)
    assert np.all(gap <= 5 * error + 1e-9)


def test_a_quartet_parts_the_order_2_from_all_others_up_to_5():
    terms = np.random.default_rng(0).normal(size=5)
    even, quadratic = even_and_quadratic(SCALES[:, None] ** np.arange(1, 6) @ terms)
    assert np.allclose([even, quadratic], [terms[1] + terms[3], terms[1]], rtol=1e-10)


@pytest.mark.parametrize("hbar", [1.0, 1.054571817e-34])
def test_a_linear_system_with_shared_jumps_follows_lyapunovs_equation(hbar):
    rng = np.random.default_rng(3)
    root, rows = rng.normal(size=(4, 4)), rng.normal(size=(2, 2, 4)) / 2
    hessian, (real, imag) = root @ root.T / 4, rows
    omega = np.kron([[0, -1], [1, 0]], np.eye(2))

    def H(p, q):
        return (x := jnp.concatenate([p, q])) @ hessian @ x / 2

    def jumps(p, q):
        return (real + 1j * imag) @ jnp.concatenate([p, q]) / hbar**0.5

    def squares(p, q):
        return jnp.outer(x := jnp.concatenate([p, q]), x) / hbar

    alpha = rd.WavePacket(p=hbar**0.5 * np.array([1, 0]), q=np.zeros(2), b=[3, 0.5], hbar=hbar)
    drift = omega @ (hessian + real.T @ imag - imag.T @ real)
    diffusion = omega @ (real.T @ real + imag.T @ imag) @ omega.T
    first = (alpha.covariance + np.outer(alpha.centroid, alpha.centroid)) / hbar

    def moments(t):  # Van Loan's formula.
        both = expm(t * np.block([[drift, diffusion], [0 * drift, -drift.T]]))
        return (both[:4, :4] @ first + both[:4, 4:]) @ both[:4, :4].T

    result = rd.expectation(rd.lindblad(H, jumps), alpha, squares, TS)
    assert result.plan.solver == "FrozenNoise"
    assert_exact(result, np.array([moments(t) for t in TS]))


def test_a_lossy_sequence_with_a_kick_and_its_emitted_count_are_exact():
    def push(p, q):
        return p, q + 2**0.5

    stage = rd.lindblad(rd.models.harmonic(), z_of), 1.0
    steps, alpha = rd.sequence([stage, push, stage]), rd.coherent_state(2.0)
    kicked = abs(2 * np.exp(-0.5 - 1j) + 1) ** 2
    result = rd.expectation(steps, alpha, occupations, [2.0])
    assert_exact(result, kicked / np.e)
    emitted = rd.expectation(steps, alpha, rd.accumulated(occupations), [2.0])
    assert_exact(emitted, (4 + kicked) * (1 - 1 / np.e))


@pytest.mark.parametrize("ordered", [False, True])
def test_a_warm_cavitys_correlation_is_exact(ordered):
    def bath(p, q):
        return jnp.array([3**0.5 * z(p, q), 2**0.5 * conjugate(p, q)])

    system, vacuum = rd.lindblad(rd.models.harmonic(), bath), rd.coherent_state(0)
    result = rd.correlation(system, vacuum, conjugate, z, 1 + TS, origin=1.0, ordered=ordered)
    photons = 2 * (1 - 1 / np.e) + (0 if ordered else 0.5)
    assert_exact(result, photons * np.exp((1j - 0.5) * TS))


def test_an_exact_mean_has_its_gradient_and_merges():
    def photons(rate, **settings):
        system = rd.lindblad(rd.models.harmonic(), lambda p, q: rate**0.5 * z_of(p, q))
        return rd.expectation(system, rd.coherent_state(3.0), occupations, TS, **settings)

    plan = (first := photons(1.0)).plan
    slopes = jax.jit(jax.jacrev(lambda rate: photons(rate, plan=plan).value[:, 0]))(0.8)
    assert np.allclose(slopes, -9 * TS * np.exp(-0.8 * TS), atol=1e-5)
    assert np.allclose(rd.merge([first, photons(1.0, key=1)]).value, first.value)


@pytest.mark.parametrize("two_body", [None, 0.3])
def test_the_mean_at_a_large_filling_is_that_of_the_linearised_equations(two_body):
    """The mean field, its covariance and its shift, by Ito's equation for x = (Re z, Im z)."""
    bosons, rate = 1e5, two_body or 0.0

    def drift(x):
        n, own = x @ x, x[0] + 1j * x[1]
        change = -(0.5j + 0.5 + (1j + rate) * (n - 1) / bosons) * own - 1j * bosons**0.5
        return jnp.array([change.real, change.imag])

    @jax.jit
    def rates(t, y):
        x, shift, covariance = y[:2], y[2:4], y[4:].reshape(2, 2)
        slope, bend = jax.jacfwd(drift)(x), jnp.tensordot(jax.hessian(drift)(x), covariance)
        noise = (0.25 + rate * (x @ x) / bosons) * jnp.eye(2) * 2
        spreading = slope @ covariance + covariance @ slope.T + noise / 2
        return jnp.concatenate([drift(x), slope @ shift + bend / 2, spreading.ravel()])

    y = solve_ivp(
        rates, (0, 3), [0, 0, 0, 0, 0.25, 0, 0, 0.25], t_eval=TS, rtol=1e-13, atol=1e-13
    ).y
    truth = (y[:2] * (y[:2] + 2 * y[2:4])).sum(0) + y[4] + y[7] - 0.5
    result = occupation(bosons=bosons, two_body=two_body)
    # What is left is of the order of 1 / bosons, where one trajectory scatters by 300.
    assert result.choice.subtracted and result.stderr.max() < 1e-5
    assert np.all(np.abs(result.value[:, 0] - truth) <= 10 / bosons + result.step_error[:, 0])
    assert result.step_error.max() < 3e-3


def test_a_kerr_cavity_gains_and_agrees_with_plain_paths():
    result, plain = occupation(), occupation(sampler=rd.Random(), samples=2**14)
    assert result.choice.subtracted and result.samples == 2048
    assert np.all(result.stderr[1:] < plain.stderr[1:] / 100)
    assert np.all(result.step_error[1:] < result.stderr[1:] / 2)
    assert_agree(result, plain)
    assert "integrated beforehand" in repr(result) and "extrapolated" in repr(result.plan)
    assert not plain.choice.subtracted and "a sampler or a solver was given" in repr(plain.plan)
    doubled = result.map(lambda value: 2 * value)
    assert np.allclose(doubled.stderr, 2 * result.stderr, rtol=1e-3, atol=1e-12)


def test_chunks_checkpoints_and_plans_change_nothing(tmp_path):
    problem, path = (cavity(), rd.coherent_state(0), occupations, TS), tmp_path / "run.nc"
    whole = rd.expectation(*problem, samples=2048)
    assert rd.expectation(*problem, samples=1023, checkpoint=path).samples == 1020
    for other in (
        rd.expectation(*problem, samples=2048, checkpoint=path),
        rd.expectation(*problem, samples=2048, plan=rd.load(path).plan),
    ):
        assert other.choice == whole.choice and other.samples == 2048
        assert np.allclose(other.value, whole.value, 0, 1e-4 * whole.stderr.max())
        assert np.allclose(other.stderr[1:], whole.stderr[1:], 1e-3)
    merged = rd.merge([whole, occupation(key=1)])
    assert merged.choice.subtracted and merged.stderr.sum() < whole.stderr.sum()


@pytest.mark.slow
def test_the_gradient_on_a_plan_is_that_of_its_values():
    plan = occupation().plan
    value = jax.jit(lambda U: occupation(plan, U=U).value[-1, 0])
    assert np.isclose(value(1.0), occupation().value[-1, 0], 1e-9)
    differences = (value(1.101) - value(1.099)) / 0.002
    assert np.isclose(jax.jit(jax.grad(value))(1.1), differences, 1e-5)


def oscillator(gain, ts, plan=None, **settings):
    """A parametric oscillator. Above a gain of 1/2 it leaves its noiseless orbit, the vacuum."""

    def energy(z):
        return gain * (z[0] ** 2).imag + abs(z[0]) ** 4 / 2000

    system = rd.lindblad(rd.models.from_amplitudes(energy), z_of)
    return rd.expectation(
        system, rd.coherent_state(0), occupations, ts, samples=2048, plan=plan, **settings
    )


def test_outputs_lose_their_weight_where_the_linear_motion_has_run_away():
    ts = np.array([0.2, 0.4, 0.6, 0.8, 1.0, 12.0, 30.0])
    result = oscillator(1.0, ts)
    assert result.plan.subtraction.weights[:, 0].tolist() == [1] * 5 + [0] * 2
    plain = oscillator(1.0, ts, method=rd.Full())
    assert_agree(result, plain)
    assert np.all(result.stderr[:5] < plain.stderr[:5] / 10)
    assert np.all(result.stderr[5:] < 4 * plain.stderr[5:])
    # A plan from below the threshold has the weight 1 throughout.
    plan = oscillator(0.4, ts).plan
    assert plan.subtraction.weights.min() == 1
    above = jax.jit(lambda gain: oscillator(gain, ts, plan))(0.7)
    assert_agree(above, plain := oscillator(0.7, ts, method=rd.Full()))
    assert np.all(above.stderr < 4 * plain.stderr)


def test_an_unstable_orbit_keeps_plain_paths():
    ts = np.array([8.0, 12.0, 30.0])
    result = oscillator(1.0, ts)
    assert not result.choice.subtracted and "plain paths" in repr(result)
    assert np.allclose(result.value, oscillator(1.0, ts, method=rd.Full()).value, 1e-12)


@pytest.mark.parametrize(
    ("f", "alpha", "reason"),
    [
        (lambda p, q: jnp.abs(q), rd.coherent_state(0), "kink"),
        (lambda p, q: jnp.sqrt(p * p + q * q), rd.coherent_state(0), "root"),
        (rd.accumulated(occupations, jnp.square), rd.coherent_state(1), "plain integrals"),
        (occupations, rd.number_state([50]), "Gaussian"),
    ],
)
def test_what_has_no_series_keeps_plain_paths(f, alpha, reason):
    result = rd.expectation(rd.lindblad(rd.models.harmonic(), z_of), alpha, f, [1.0], samples=1024)
    assert result.stderr > 1e-3 and reason in repr(result.plan)


def test_a_plan_for_a_polynomial_is_not_followed_for_a_kink():
    system, vacuum = rd.lindblad(rd.models.harmonic(), z_of), rd.coherent_state(0)
    plan = rd.expectation(system, vacuum, lambda p, q: q * q, [1.0]).plan
    result = rd.expectation(system, vacuum, lambda p, q: jnp.abs(q), [1.0], samples=1024, plan=plan)
    assert abs(result.value - np.pi**-0.5) < 5 * result.stderr < 0.1


@pytest.mark.slow
def test_a_large_grid_keeps_plain_paths():
    gas = rd.models.bose_gas((64, 64), 64.0, g=0.01)
    problem = rd.lindblad(gas, z_of), gas.coherent_state(10.0), gas.density, [0.01]
    assert "too much memory" in repr(rd.expectation(*problem, samples=32).plan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ts", "settings"),
    [
        (TS, {}),
        (2 + TS, {"origin": 2.0, "ordered": True}),
        (np.r_[1, 2 + TS], {"origin": 2.0}),
    ],
)
def test_correlations_gain_and_agree_with_plain_paths(ts, settings):
    problem = cavity(bosons=30.0), rd.coherent_state(1.0), conjugate, z, ts
    result = rd.correlation(*problem, samples=4096, **settings)
    plain = rd.correlation(*problem, samples=2**17, sampler=rd.Random(), **settings)
    assert_agree(result, plain)
    assert result.choice.subtracted and np.all(result.stderr[-3:] < plain.stderr[-3:] / 2)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("bosons", "rate"), [(10, 0), (100, 0), (1000, 0), (30, 0.5)])
def test_a_pumped_ring_has_no_bias(bosons, rate):
    system, alpha = pumped_ring(bosons, sites=4)
    if rate:
        system = rd.lindblad(
            system.H, [*system.jumps, lambda p, q: (rate / bosons) ** 0.5 * z_of(p, q) ** 2]
        )
    problem = system, alpha, rd.observables.momentum_occupations, [1.0, 2.0, 4.0]
    result, plain = (
        rd.expectation(*problem),
        rd.expectation(*problem, samples=2**17, sampler=rd.Random()),
    )
    assert result.choice.subtracted
    assert_agree(result, plain)
    # Twelve squares have the mean 1, and are over 2.8 once in a thousand times.
    assert np.mean((result.value - plain.value) ** 2 / (result.stderr**2 + plain.stderr**2)) < 2.8


def test_paths_that_switch_too_seldom_for_the_pilot_keep_plain_sampling():
    """About 1 in 30,000 does at the larger pump, where the pilot alone would find a gain of 30."""
    ts, numbers = np.array([2.0, 4.0, 6.0]), {"bosons": 100.0, "detuning": -3.0}
    assert occupation(ts=ts, pump=1.4, **numbers).choice.subtracted
    assert "bistability" in repr(occupation(ts=ts, pump=1.61, **numbers).plan)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("pump", "is_subtracted"), [(1.4, True), (1.69, False)])
def test_the_intervals_hold_the_truth_also_where_some_30_paths_switch(pump, is_subtracted):
    def squared(p, q):
        return occupations(p, q)[0] ** 2

    problem = cavity(1.0, pump, 100.0, -3.0), rd.coherent_state(0), squared, [2.0, 4.0, 6.0]
    long = rd.expectation(*problem, samples=2**19, key=200)
    plan = rd.expectation(*problem, samples=2048).plan
    assert plan.choice.subtracted == is_subtracted
    if not is_subtracted:
        p, q = rd.ensemble(*problem[:2], [6.0], samples=2048)
        n = np.ravel(p * p + q * q) / 2
        assert 15 < np.sum(n > 200) < 60 and np.sum(n[n > 200] ** 2) > 0.3 * np.sum(n**2)
    assert_covers(
        lambda key: rd.expectation(*problem, samples=2048, key=key, plan=plan), long.value
    )


@pytest.mark.slow
def test_a_gpus_long_run_of_quartets_has_the_cpus_values(monkeypatch):
    with mock.patch("rdmc_jax._running.chunks.Kernel", wraps=Kernel) as seen:
        on_cpu = occupation(ts=[0.5, 1.0], samples=1024)
    monkeypatch.setattr(machine, "devices_in_use", lambda: [SimpleNamespace(platform="gpu")])
    runner = ChunkRunner(seen.call_args.args[0], jax.random.key(0), 1024, None, is_long=True)
    (sums,) = runner.run(0, 1024)
    assert on_cpu.choice.subtracted and runner.kernel.ensemble.dynamics.flow.static
    assert np.all(np.abs(sums.mean() - on_cpu.value) < 1e-2 * on_cpu.stderr)
