"""The default's step follows its sampling error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import case, n1, relative


def errors(run):
    """The default, and how far it is from the same points at a tight tolerance."""
    default, tight = run(), run(ode_tol=1e-10)
    assert tight.step_error is None and tight.energy_drift < 1e-10
    return default, np.abs(default.value - tight.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "quantity", "outputs"),
    [
        ("chaotic_hbar1", "n1", 150),
        ("chaotic_hbar1", "n1", 6),
        ("chaotic_hbar1", "C", 150),
        ("henon_heiles_island", "n1", 40),
        ("bose_hubbard_trimer", "n1", 40),
    ],
)
def test_the_step_errs_by_under_a_fifth_of_the_noise_and_says_so(name, quantity, outputs):
    reference = case(name)
    reference = reference._replace(ts=np.linspace(0, reference.ts[-1] / 3, outputs))
    default, slip = errors(lambda **options: reference.run(quantity, sampler=rd.Sobol(), **options))
    assert relative(slip, default.stderr) < 0.2
    assert relative(default.step_error, default.stderr) < 0.2
    # It is a bound from a pilot, and no mere guess.
    assert 1 / 100 < relative(slip, default.step_error) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_in_any_units_and_for_any_packet(seed):
    rng = np.random.default_rng(seed)
    length, time, hbar = 10 ** rng.uniform([-6, -6, -3], [6, 6, -1])
    momentum = length / time

    def H(p, q):
        return momentum**2 * (jnp.sum((p / momentum) ** 2) / 2 + jnp.sum((q / length) ** 4))

    p, q = rng.normal(size=2)
    alpha = rd.WavePacket(p * momentum, q * length, 1 / time, hbar * momentum * length)
    ts = time * np.sort(rng.uniform(0, 8, 20))
    default, slip = errors(
        lambda **options: rd.expectation(H, alpha, lambda p, q: q[0], ts, **options)
    )
    assert relative(slip, default.stderr) < 0.2


def test_a_longer_run_takes_a_shorter_step_and_close_outputs_a_lower_order():
    H, alpha, *_ = case("chaotic_hbar1")

    def run(outputs, samples):
        return rd.expectation(H, alpha, n1, np.linspace(0, 0.5, outputs), samples=samples)

    usual = run(3, 2**14)
    assert usual.energy_drift > max(run(3, 2**19).energy_drift, 1e-8)
    assert run(400, 2**14).choice.order < usual.choice.order


def quartic_mean(p=1.0, **settings):
    alpha, ts = rd.WavePacket(p, 1, hbar=0.1), np.linspace(0, 2, 5)
    return rd.expectation(rd.models.quartic(), alpha, lambda p, q: q[0], ts, **settings)


@pytest.mark.slow
def test_a_checkpoint_keeps_its_step_and_warns_once_that_dominates(tmp_path):
    path, settings = tmp_path / "run.nc", {"sampler": rd.Sobol()}
    first = quartic_mean(samples=1024, checkpoint=path, **settings)
    np.testing.assert_array_equal(rd.load(path).step_error, first.step_error)
    resumed, whole = quartic_mean(checkpoint=path, **settings), quartic_mean(**settings)
    np.testing.assert_allclose(resumed.value, whole.value, rtol=1e-12)
    with pytest.warns(rd.AccuracyWarning, match="step's error may be .* times the standard error"):
        longer = quartic_mean(samples=2**22, checkpoint=path, **settings)
    assert relative(longer.step_error, longer.stderr) > 1


def test_merged_runs_average_their_step_errors_and_warn_once_those_dominate():
    runs = [quartic_mean(key=key, samples=1024) for key in range(2)]
    runs[1] = dataclasses.replace(runs[1], step_error=2 * runs[1].step_error)
    np.testing.assert_allclose(rd.merge(runs).step_error, 1.5 * runs[0].step_error)
    with pytest.warns(rd.AccuracyWarning, match="times the merged standard error"):
        rd.merge([dataclasses.replace(run, step_error=run.stderr) for run in runs])


@pytest.mark.slow
def test_jit_takes_the_same_step():
    """The state gets no frame, so that both calls have the same points."""

    def run(p):
        alpha = rd.custom_state(lambda x: (p + 0.2 * x[0], 1 + 0.2 * x[1]), 2)
        H, ts = rd.models.quartic(), np.linspace(0, 2, 5)
        return rd.expectation(H, alpha, lambda p, q: q[0], ts, samples=1024, sampler=rd.Sobol())

    eager, traced = run(1.0), jax.jit(run)(1.0)
    np.testing.assert_allclose(traced.value, eager.value, rtol=1e-9)
    np.testing.assert_allclose(traced.step_error, eager.step_error, rtol=1e-3, atol=1e-12)
