"""A plan runs other numbers with no search, and is never wrong in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss

import rdmc_jax as rd
from rdmc_jax._planning import planner
from tests.cases import SI, assert_within_errors

TS, FEW = np.array([0.5, 1.0]), {"samples": 1024}


def kerr(U=0.1, omega=1.0, z=2.0, loss=None, ts=TS, **settings):
    H = rd.models.from_amplitudes(lambda a: omega * abs(a[0]) ** 2 + U / 2 * abs(a[0]) ** 4)
    if loss is not None:
        H = rd.lindblad(H, lambda p, q: loss**0.5 * rd.observables.mean_field(p, q))
    return rd.expectation(H, rd.coherent_state(z), rd.observables.mean_field, ts, **FEW | settings)


def exact_kerr(U=0.1, omega=1.0, z=2.0, ts=TS):
    spread = 1 + 0.5j * U * ts
    return (z / spread**2 * jnp.exp(-1j * ts * (omega + U * z**2 / spread)))[:, None]


def forced(width=0.5, centre=1.0, **settings):
    """An oscillator with an idle quartic term, so that it is sampled and stepped."""

    def H(p, q, t):
        force = jnp.exp(-(((t - centre) / width) ** 2) / 2) / width
        return (p @ p + q @ q) / 2 + 1e-12 * q[0] ** 4 - force * q[0]

    return rd.expectation(H, rd.WavePacket(0, 0), lambda p, q: q[0], [9.0], **FEW | settings)


def is_right_or_stale(result, truth, floor=1e-3):
    if is_stale := bool(np.isnan(result.value).any()):
        assert "stale" in result.why_nan
    else:
        assert_within_errors(result, truth, floor=floor)
    return is_stale


def test_it_prints_each_decision_with_its_reason():
    estimate = kerr()
    text = str(estimate.plan)
    assert f"at most {float(estimate.plan.step):.3g}, as the sampling error of 16,384" in text
    assert "Extrapolation of order" in text and "since H has no splitting" in text
    assert all(line in text for line in estimate.choice.in_words(2))


def test_it_gives_the_same_result_with_no_search_and_is_stored(monkeypatch, tmp_path):
    (first := kerr()).save(tmp_path / "run.nc")
    monkeypatch.setattr(planner, "_made", None)
    for plan in (first.plan, rd.load(tmp_path / "run.nc").plan):
        assert str(plan) == str(first.plan)
        np.testing.assert_array_equal(kerr(plan=plan).value, first.value)
    assert_within_errors(kerr(0.09, z=2.1, plan=first.plan), exact_kerr(0.09, z=2.1))


def test_it_supplies_the_keywords_that_it_was_made_with():
    first = kerr(method=rd.Full(), sampler=rd.Random(), ode_tol=1e-6)
    np.testing.assert_array_equal(kerr(plan=first.plan).value, first.value)


@pytest.mark.slow
def test_a_gradient_with_the_plan_as_an_argument():
    def real_part(x, plan):
        return kerr(*x, plan=plan).value[-1, 0].real

    x = jnp.array([0.11, 0.9, 2.05])
    slopes = jax.jit(jax.grad(real_part))(x, kerr().plan)
    expected = jax.grad(lambda x: exact_kerr(*x)[-1, 0].real)(x)
    np.testing.assert_allclose(slopes, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"loss": 0.1}, r"jumps \(no in the plan, but yes here\)"),
        ({"z": [2.0, 0.0]}, r"dimensions \(2 in the plan, but 4 here\)"),
        ({"method": rd.Full()}, r"method \(Auto\(\) in the plan, but Full\(\) here\)"),
        ({"ode_tol": 1e-6}, "ode_tol"),
        ({"precision": "single"}, "precision"),
    ],
)
def test_a_plan_for_another_kind_of_problem_is_refused_by_name(keywords, words):
    with pytest.raises(ValueError, match=f"another kind of problem.*{words}"):
        kerr(plan=kerr().plan, **keywords)


def test_what_is_no_plan_or_is_another_estimators_is_refused():
    with pytest.raises(TypeError, match="the `plan` of an eager call's result"):
        kerr(plan=kerr())
    with pytest.raises(ValueError, match="estimator .expectation in the plan"):
        rd.return_probability(rd.models.quartic(), rd.WavePacket(1, 0), TS, plan=kerr().plan)


def test_an_eager_call_plans_again():
    plan = kerr().plan
    faster = kerr(omega=60.0, plan=plan)
    assert_within_errors(faster, exact_kerr(omega=60.0))
    assert faster.plan.step < plan.step / 4


def test_random_numbers_under_jit_are_right_or_nan():
    plan, rng = kerr().plan, np.random.default_rng(0)
    run = jax.jit(lambda U, omega, z, end: kerr(U, omega, z, ts=end * TS, plan=plan))
    factors = np.exp(rng.normal(size=(60, 4)) * rng.uniform(0, 2, (60, 1)))
    stale = [
        is_right_or_stale(run(*x), exact_kerr(*x[:3], x[3] * TS))
        for x in factors * [0.1, 1.0, 2.0, 1.0]
    ]
    assert 0 < sum(stale) < 30


@pytest.mark.slow
def test_random_frequencies_and_losses_under_jit_are_right_or_nan():
    """The spread of the field shows a step that misses the bath, which its mean does not."""

    def occupation(omega, loss, plan=None):
        def H(p, q):
            return omega * (p @ p + q @ q) / 2

        system = rd.lindblad(H, lambda p, q: loss**0.5 * rd.observables.mean_field(p, q))
        alpha = rd.WavePacket(0, 1, 4.0)
        return rd.expectation(system, alpha, lambda p, q: q[0] ** 2, TS, plan=plan)

    plan, rng, stale = occupation(1.0, 0.5).plan, np.random.default_rng(1), []
    run = jax.jit(lambda omega, loss: occupation(omega, loss, plan))
    for omega, loss in [(4 * np.pi, 0.5), *np.exp(1.5 * rng.normal(size=(30, 2))) * [1, 0.5]]:
        cos, sin, left = np.cos(omega * TS), np.sin(omega * TS), np.exp(-loss * TS)
        truth = left * (9 / 8 * cos**2 + 2 * sin**2) + (1 - left) / 2
        stale.append(is_right_or_stale(run(omega, loss), truth))
    assert 0 < sum(stale) < 15


@pytest.mark.slow
def test_a_pulse_that_has_narrowed_or_moved_is_not_leapt():
    plan, (nodes, weights) = forced(centre=4.0).plan, hermegauss(40)
    run = jax.jit(lambda width, centre: forced(width, centre, plan=plan))
    for width, centre in [(0.5, 5.0), (0.1, 3.3), (0.01, 6.1), (0.002, 2.0)]:
        truth = weights @ np.sin(9 - centre - width * nodes)
        assert not is_right_or_stale(run(width, centre), np.array([truth]))


def test_in_si_units():
    def position(omega, plan=None):
        def H(p, q):
            return omega * SI.hbar * abs(SI.field(p, q)[0]) ** 4 / 2

        ts, f = SI.t * TS, lambda p, q: SI.field(p, q)
        return rd.expectation(H, SI.packet(0, 8**0.5), f, ts, plan=plan, **FEW)

    run = jax.jit(position)
    plan = position(0.1 / SI.t).plan
    assert not is_right_or_stale(run(0.12 / SI.t, plan), exact_kerr(0.12, 0))
    assert is_right_or_stale(run(50 / SI.t, plan), None)


@pytest.mark.slow
def test_each_nan_of_a_batch_has_its_own_reason():
    def run(hbar):
        alpha = rd.WavePacket(0, 1, hbar=hbar)
        return rd.expectation(rd.models.quartic(), alpha, lambda p, q: q[0], TS, plan=plan, **FEW)

    plan = None
    plan = run(0.1).plan
    batch = jax.vmap(run)(np.array([0.1, -1.0, 1e4]))
    good, bad, stale = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(3))
    assert good.why_nan is None and np.isfinite(good.value).all()
    assert "hbar is not positive" in str(bad) and "the plan is stale" in str(stale)
