"""What the default does with spins, and how long it says that it can be trusted."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm

import rdmc_jax as rd
from tests.spins.classical import along_x, assert_agrees, couplings, itself, turn
from tests.spins.quantum import (
    DOWN,
    UP,
    Spins,
    X,
    all_alike,
    case,
    chain,
    evolved,
    mean,
    rydberg,
    xy,
)

pytestmark = pytest.mark.checked
TS = np.linspace(0, 4, 9)
BLOCKADE, GROUND = rd.models.spins(**rydberg(8 * chain(12, True))), rd.spin_state([DOWN] * 12)


def mean_z(s):
    return s[:, 2].mean()


def outlasted(call, *arguments, **settings):
    with pytest.warns(rd.TruncationWarning, match="on a patch that was solved exactly") as caught:
        result = call(*arguments, **settings)
    assert len(caught) == 1
    return result


def test_a_few_spins_are_solved_exactly():
    H, alpha = rd.models.spins(**xy(chain(3))), rd.spin_state([UP, DOWN, DOWN])
    runs = [rd.expectation(H, alpha, lambda s: s[2, 2] + 0.5, TS, key=key) for key in (0, 1)]
    for result in (runs[0], rd.merge(runs)):
        assert np.allclose(result.value, np.sin(TS / 8**0.5) ** 4, atol=1e-7)
        assert result.valid_until == 4 and not result.method_error.any()
    assert "exact solution" in repr(runs[0].plan) and runs[0].plan.groups == ((0, 1, 2),)


def test_a_spin_1_is_solved_exactly():
    result = rd.expectation(
        lambda s: 1.3 * s[0, 2] ** 2, rd.spin_state([X], 1), lambda s: s[0, 0], TS
    )
    assert np.allclose(result.value, np.cos(1.3 * TS), atol=1e-9)


def test_free_spins_need_neither_groups_nor_a_check():
    H = rd.lindblad(rd.models.spins(field=X), rd.spin_bath(decay=1))
    result = rd.expectation(H, along_x(3), itself, TS, samples=64)
    assert result.plan.groups is None and result.valid_until == 4


@pytest.mark.slow
@pytest.mark.optimised
def test_a_blockade_takes_clusters_and_says_when_they_fail():
    problem = case("ryd16")
    result = outlasted(problem.run, samples=2048)
    error = problem.truth - result.value
    assert result.choice.grouped == 4 and "the plain method erred by 0.2" in repr(result.plan)
    assert np.all(abs(error) <= 0.10 + 3 * result.stderr)
    assert abs(error - result.method_error).max() < 0.03
    assert result.valid_until >= 0.5 and abs(error)[problem.ts <= result.valid_until].max() < 0.03
    assert "valid until" in repr(result) and "clusters of up to 4" in repr(result)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_plain_method_is_kept_where_clusters_are_worse_and_when_it_is_asked_for():
    assert outlasted(case("ion").run, samples=1024).plan.groups is None
    problem = case("ryd16")
    plain = outlasted(problem.run, method=rd.Full(), samples=1024)
    assert abs(problem.truth - plain.value).max() > 0.2 and plain.plan.groups is None
    assert abs(problem.truth - plain.value - plain.method_error)[:20].max() < 0.02
    unchecked = problem.run(check=False, samples=1024)
    assert unchecked.plan.groups is None and unchecked.valid_until is None


@pytest.mark.slow
@pytest.mark.optimised
def test_ising_spins_give_no_warning():
    result = rd.expectation(
        rd.models.spins(Jz=couplings(24)), along_x(24), itself, 3 * TS, samples=256
    )
    assert result.valid_until == 12 and result.plan.groups is None


@pytest.mark.slow
@pytest.mark.optimised
def test_many_spins_that_couple_alike_warn_only_when_they_interfere():
    assert (
        all_alike(200, 1, 0, [0, 0, 0], X, 0, 60).run(samples=256, ode_tol=1e-4).valid_until == 60
    )
    unstable = all_alike(200, 0, 4, X, X, 0, 20)
    until = outlasted(unstable.run, samples=64, ode_tol=1e-4).valid_until
    assert 5 <= until <= 10  # The error passes 0.02 at t = 10.
    twisted = rd.observables.spin_squeezing(
        lambda s: s[:, 2].sum() ** 2, along_x(200), [0.02, 0.05], samples=256
    )
    assert twisted.valid_until == 0.05
    # The square of S^z is conserved, so its standard error is 0 but for the steps.
    H, ts = rd.models.spins(Jx=0.005, Jy=0.005), np.linspace(0, 15, 11)
    assert rd.observables.spin_squeezing(H, along_x(200), ts).valid_until == 15


@pytest.mark.slow
@pytest.mark.optimised
def test_the_error_of_squeezing_is_measured():
    H, ts = rd.models.spins(**xy(couplings(12))), TS / 2
    exact = rd.observables.spin_squeezing(H, along_x(12), ts, method=rd.Clusters(12))
    assert abs(exact.value[4] - 0.39) < 0.005
    result = outlasted(rd.observables.spin_squeezing, H, along_x(12), ts)
    error = exact.value - result.value
    assert np.all(abs(error - result.method_error) < 0.03 + 0.25 * abs(error))
    assert result.valid_until >= 0.5 and abs(error)[ts <= result.valid_until].max() < 0.03


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("ordered", [False, True])
def test_a_correlation_is_checked_though_its_means_are_right(ordered):
    """All the spins stay up, and one flipped spin would hop as a free particle."""
    H, alpha, x = (
        rd.models.spins(**xy(chain(14, True), 1)),
        rd.spin_state([UP] * 14),
        lambda s: s[3, 0],
    )
    result = outlasted(
        rd.correlation, H, alpha, x, x, TS, ordered=ordered, method=rd.Full(), samples=8192
    )
    truth = np.exp(-1j * np.outer(TS, np.cos(2 * np.pi * np.arange(14) / 14) - 1)).mean(1) / 4
    error = (truth if ordered else truth.real) - result.value
    assert abs(error[:4]).max() > 0.02 and abs(error - result.method_error)[:4].max() < 0.01
    assert result.valid_until == 0


@pytest.mark.slow
@pytest.mark.optimised
def test_a_sequence_with_a_bath_a_drive_and_kicks_is_checked():
    J, spins = 3 * chain(8, True), Spins([DOWN] * 8)
    driven = rd.models.spins(Jz=J, field=lambda t: jnp.array([t, 0, 0]))
    entries = [turn(0, 0.4, 0), (driven, 1.0), (rd.models.spins(Jz=J, field=X), 1.0)]
    system, ts = rd.lindblad(rd.sequence(entries), rd.spin_bath(0.2)), np.array([1.0, 2.0])
    state, jumps = evolved(spins.H(field=[0, 0.4, 0]), spins.ket, [1.0])[0], spins.jumps(0.2)
    (first,) = evolved(
        [(lambda t: 1, spins.H(Jz=J)), (lambda t: t, spins.H(field=X))], state, [1.0], jumps
    )
    truth = spins.means([first, *evolved(spins.H(Jz=J, field=X), first, [1.0], jumps)]).mean(1)
    settings = {"method": rd.Full(), "sampler": rd.Orthogonal()}
    result = outlasted(
        rd.expectation, system, rd.spin_state([DOWN] * 8), lambda s: s.mean(0), ts, **settings
    )
    assert abs(truth - result.value).max() > 0.05
    assert abs(truth - result.value - result.method_error).max() < 0.02


@pytest.mark.slow
def test_a_master_equation_of_few_spins_is_solved():
    problem = case("ryd16_decay")
    result = problem._replace(ts=problem.ts[:11]).run()
    assert np.allclose(result.value, problem.truth[:11], atol=1e-5) and result.choice.solved


@pytest.mark.slow
def test_what_is_not_checked_says_why():
    both = rd.product_state(rd.coherent_state(0.0), along_x(4))
    joined = rd.expectation(lambda p, q, s: q[0] * s[:, 2].sum(), both, itself, [1.0], samples=64)
    assert "not checked, since the spins are joined to modes" in repr(joined)
    cubic = rd.expectation(
        rd.models.spins(Jz=1), along_x(4), lambda s: s.trace() ** 3, [1.0], samples=64
    )
    assert cubic.valid_until is None and "f is not a polynomial of degree 2" in repr(cubic)


def pair(h, **settings):
    H = rd.models.spins(**xy(chain(2)), field=jnp.array([[0, 0, h], [0, 0, 0]]))
    return rd.expectation(H, rd.spin_state([UP, DOWN]), lambda s: s[1, 2] + 0.5, [3.0], **settings)


def transferred(h):
    return jnp.sin(1.5 * jnp.hypot(1, h)) ** 2 / (1 + h * h)


@pytest.mark.slow
def test_under_jit_the_plain_method_runs_and_says_so_unless_there_is_a_plan():
    with pytest.warns(
        rd.AccuracyWarning, match=r"An eager call may choose.*`plan=`.*`method="
    ) as caught:
        plain = jax.jit(pair)(0.5)
    assert len(caught) == 1
    assert_agrees(plain, pair(0.5, check=False).value, 1e-5)
    assert np.isfinite(jax.jit(lambda h: pair(h, check=False).value)(0.5)).all()
    plan, hs = pair(0.4).plan, jnp.array([0.3, 0.5])
    assert np.allclose(
        jax.jit(jax.vmap(lambda h: pair(h, plan=plan).value[0]))(hs), transferred(hs), atol=1e-6
    )


@pytest.mark.slow
def test_grad_and_the_optimisers_plan_as_an_eager_call_does():
    assert np.isclose(
        jax.grad(lambda h: pair(h).value[0])(0.5), jax.grad(transferred)(0.5), atol=1e-6
    )
    fitted = rd.fit(lambda h: pair(h).value, 0.4, np.array([transferred(0.5)]), 1e-3)
    assert np.isclose(fitted.params, 0.5, atol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_optimiser_runs_clusters_and_checks_its_end():
    def loss(detuning):
        H = lambda s: BLOCKADE(s) + detuning * s[:, 2].sum()  # noqa: E731
        return -rd.expectation(H, GROUND, mean_z, [2.5], samples=256).value[0]

    with pytest.warns(rd.TruncationWarning), pytest.warns(rd.AccuracyWarning, match="converged"):
        best = rd.minimize(loss, 0.5, optax.sgd(0.5), steps=3)
    with pytest.warns(rd.TruncationWarning):
        assert np.isclose(best.loss, loss(best.params), atol=2e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_checkpoint_keeps_its_method_and_groups_are_never_pooled_with_others(tmp_path):
    def run(path=None, **settings):
        with warnings.catch_warnings(action="ignore", category=rd.TruncationWarning):
            return rd.expectation(
                BLOCKADE, GROUND, mean_z, TS, checkpoint=path and tmp_path / path, **settings
            )

    run("grouped.nc", samples=256)
    resumed, whole = run("grouped.nc", samples=512, check=False), run(samples=512)
    assert np.allclose(resumed.value, whole.value, atol=1e-12)
    loaded = rd.load(tmp_path / "grouped.nc")
    assert repr(loaded.plan) == repr(whole.plan) and loaded.valid_until == whole.valid_until < 4
    run("plain.nc", samples=256, check=False)
    plain = run("plain.nc", samples=512, key=0)
    assert plain.plan.groups is None and plain.samples == 512 and plain.valid_until < 4
    other = run(samples=512, key=1)
    assert np.array_equal(rd.merge([whole, other]).method_stderr, whole.method_stderr)
    with pytest.raises(ValueError, match="differ in their physics: groups"):
        rd.merge([plain, other])


@pytest.mark.slow
@pytest.mark.optimised
def test_a_mean_that_is_mapped_is_judged_in_the_spins_own_unit():
    H, alpha = rd.models.spins(**xy(chain(12, True), 0.5)), rd.spin_state([UP, DOWN] * 6)
    each = rd.expectation(H, alpha, lambda s: s[:, 2], TS / 4, samples=256)
    assert each.map(lambda z: z.mean(1)).valid_until == each.valid_until == 1


def counted(count):
    return rd.observables.histogram(lambda s: s[:, 2].sum() + count / 2, np.arange(count + 2) - 0.5)


@pytest.mark.slow
def test_a_few_spins_give_any_function_of_one_axis_exactly():
    model, spins = rydberg(8 * chain(5)), Spins([DOWN] * 5)
    states = evolved(spins.H(**model), spins.ket, TS)
    shares = counted(5)
    f = lambda s: (shares(s), s[:3, 1].prod(), s[:, 2].sum() > -1, jnp.exp(2j * s[0, 0]))  # noqa: E731
    result = rd.expectation(rd.models.spins(**model), rd.spin_state([DOWN] * 5), f, TS)
    counts = (spins.H(field=UP).diagonal().real + 2.5).round()
    histogram = abs(states) ** 2 @ (counts[:, None] == np.arange(6))
    string = [mean(spins.s[0][1] @ spins.s[1][1] @ spins.s[2][1], x).real for x in states]
    phase = np.cos(1) + 2j * np.sin(1) * spins.means(states)[:, 0, 0]
    truth = histogram, string, histogram[:, 2:].sum(1), phase
    assert all(np.allclose(*both, atol=1e-6) for both in zip(result.value, truth, strict=True))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_histogram_of_a_large_blockade_is_plain_and_warns():
    result = outlasted(rd.expectation, BLOCKADE, GROUND, counted(12), TS, samples=1024)
    exact = rd.expectation(BLOCKADE, GROUND, counted(12), TS, method=rd.Clusters(12))
    error = abs(exact.value - result.value).max(1)
    assert result.plan.groups is None and error.max() > 0.2
    assert result.valid_until > 0 and error[result.valid_until >= TS].max() < 0.03


@pytest.mark.slow
@pytest.mark.optimised
def test_a_quiet_spin_is_in_doubt_once_the_motion_can_reach_it():
    H, alpha, ts = rd.models.spins(**xy(chain(40))), rd.spin_state([UP] + [DOWN] * 39), 6 * TS
    result = outlasted(rd.expectation, H, alpha, lambda s: s[16, 2], ts, samples=4096)
    truth = np.array([abs(expm(-0.5j * t * chain(40))[16, 0]) ** 2 - 0.5 for t in ts])
    error = abs(truth - result.value)
    assert result.valid_until >= 6 and error[ts <= result.valid_until].max() < 0.03 < error.max()


@pytest.mark.slow
@pytest.mark.optimised
def test_couplings_that_act_only_in_a_short_pulse_are_found():
    def H(s, t):
        return jnp.where((t > 2e-3) & (t < 2e-3 + 6e-8), 1e8, 0) * (s[1:, 2] @ s[:-1, 2])

    alpha, settings = rd.spin_state([[1, 0, 1]] * 12), {"method": rd.Full(), "samples": 256}
    result = outlasted(rd.expectation, H, alpha, lambda s: s[:, 0].mean(), [1e-3, 3e-3], **settings)
    assert result.valid_until == 1e-3
