"""States that come from the user's own rule, or from a list of starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import special

import rdmc_jax as rd
from tests.cases import SI_HBAR, assert_within_errors
from tests.cli.jobs import rdmc, written

TS = np.array([0.0, 0.7, 2.0])


def oscillator(p, q):
    return (p @ p + q @ q) / 2


def kerr(p, q):
    return oscillator(p, q) ** 2


def position(p, q):
    return q[0]


def cat_mixture(distance=3.0, odds=0.25):
    """Two packets, of which a third normal picks one."""
    return rd.custom_state(
        lambda n: (n[0], n[1] + jnp.where(ndtr(n[2]) < odds, -distance, distance)), 3
    )


def cloud(count, seed=0):
    return np.random.default_rng(seed).normal([[[0.0]], [[1.0]]], 0.5, (2, count, 1))


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "length", "rate"), [(1, 1, 1), (1.4e-25, 1e-6, 600.0)])
@pytest.mark.parametrize("sampler", [None, rd.Random(), rd.Spherical()])
def test_an_arc_turns_under_a_kerr_term(mass, length, rate, sampler):
    unit = mass * rate * length

    def draw(n):
        angle = 0.3 * n[0]
        return 2 * unit * jnp.sin(angle), 2 * length * jnp.cos(angle)

    def H(p, q):
        return unit * rate * length * kerr(p / unit, q / length)

    alpha = rd.custom_state(draw, 1, SI_HBAR if mass != 1 else 1.0)
    mean = rd.expectation(H, alpha, position, TS / rate, sampler=sampler, samples=2048)
    assert_within_errors(mean, 2 * length * np.exp(-0.045) * np.cos(4 * TS), floor=1e-5)


def test_more_normals_than_coordinates_and_a_jump():
    mean = rd.expectation(oscillator, cat_mixture(), position, TS)
    assert_within_errors(mean, 1.5 * np.cos(TS))
    assert mean.stderr.max() < 0.01 and "in 3 dimensions" in repr(mean)


def test_a_ring_round_a_singular_centre():
    def draw(n):
        direction = n / jnp.linalg.norm(n)
        return direction[::-1] * jnp.array([-1, 1]), direction

    def H(p, q):
        return p @ p / 2 - 1 / jnp.linalg.norm(q)

    alpha = rd.custom_state(draw, 2)
    radius = rd.expectation(H, alpha, lambda p, q: q @ q, TS, samples=256, ode_tol=1e-9)
    np.testing.assert_allclose(radius.value, 1, rtol=1e-6)


def test_starts_at_rest_in_a_pendulum():
    """p has no width and no size. The times are a quarter and a half of the period."""
    alpha = rd.custom_state(lambda n: (0.0, jnp.sign(n[0]) * 2.0), 1, hbar=SI_HBAR)
    ts = special.ellipk(np.sin(1.0) ** 2) * np.array([1, 2])
    H = lambda p, q: p @ p / 2 - jnp.cos(q[0])  # noqa: E731
    mean = rd.expectation(H, alpha, lambda p, q: q @ q, ts, method=rd.Full(), samples=64)
    np.testing.assert_allclose(mean.value, [0, 4], atol=1e-6)


@pytest.mark.slow
def test_the_default_finds_the_spherical_rule_for_many_nearly_linear_modes():
    def draw(n):
        return jnp.split(0.5**0.5 * n + 40 * (np.arange(32) >= 16), 2)

    H = rd.models.bose_hubbard(16, U=1e-4)
    arguments = H, rd.custom_state(draw, 32), rd.observables.occupations, [1.0]
    mean = rd.expectation(*arguments, samples=2048)
    assert mean.choice.spherical and mean.stderr.max() < 0.05
    assert_within_errors(mean, np.full((1, 16), 800.0))


def test_a_custom_state_decays_under_a_loss():
    system = rd.lindblad(oscillator, rd.observables.mean_field)
    mean = rd.expectation(system, cat_mixture(), position, TS, samples=4096)
    assert_within_errors(mean, 1.5 * np.cos(TS) * np.exp(-TS / 2))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_the_gradient_reaches_the_rule_and_warns_of_a_jump(transform):
    def mean(distance, odds=0.25):
        alpha = cat_mixture(distance, odds)
        return rd.expectation(oscillator, alpha, position, [2.0], method=rd.Full(), samples=1024)

    assert transform(lambda x: mean(x).value[0])(3.0) == pytest.approx(0.5 * np.cos(2), 1e-6)
    with pytest.warns(rd.AccuracyWarning, match="jump's share"):
        transform(lambda x: cat_mixture(3.0, x).widths[0])(0.25)


def test_a_rule_that_fails_gives_no_number_under_jit():
    def mean(shift):
        alpha = rd.custom_state(lambda n: (n[0], jnp.sqrt(n[1] + shift)), 2)
        return rd.expectation(oscillator, alpha, position, [1.0], method=rd.Full(), samples=256)

    with pytest.raises(ValueError, match=r"finite starts, but 1\d\.\d% of them"):
        mean(1.0)
    values = [jax.jit(mean)(shift).value[0] for shift in (1.0, 100.0)]
    assert np.isnan(values[0]) and values[1] == pytest.approx(10 * np.cos(1), 0.01)


def test_a_checkpoint_knows_its_rule(tmp_path):
    def run(alpha, samples):
        return rd.expectation(kerr, alpha, position, [0.1], samples=samples, checkpoint=file)

    file = tmp_path / "run.nc"
    run(cat_mixture(), 1024)
    longer = run(cat_mixture(), 2048)
    whole = rd.expectation(kerr, cat_mixture(), position, [0.1], samples=2048)
    np.testing.assert_allclose(longer.value, whole.value, 1e-12)
    with pytest.raises(FileExistsError, match="differs in: draw"):
        run(cat_mixture(odds=0.25 + 1e-6), 4096)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 37, 20_000])
def test_each_given_start_runs_once(count):
    p, q = cloud(count)
    turn = 2 * (p**2 + q**2) / 2 * TS
    truth = q * np.cos(turn) + p * np.sin(turn)
    mean = rd.expectation(kerr, rd.empirical_state(p, q), position, TS, ode_tol=1e-9)
    assert mean.samples == count and "from the given starts" in repr(mean)
    np.testing.assert_allclose(mean.value, truth.mean(0), atol=1e-6)


def test_trajectories_go_on_from_where_they_were_in_their_order():
    p, q = rd.ensemble(kerr, rd.WavePacket(0, 1, hbar=0.1), [1.0, 2.0], samples=100)
    later = rd.ensemble(kerr, rd.empirical_state(p[0], q[0]), [1.0])
    np.testing.assert_allclose(np.array(later)[:, 0], [p[1], q[1]], atol=1e-5)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("is_open", "memory", "count"), [(False, 0, 50), (True, 0, 20), (False, 0.8, 2000)]
)
def test_the_error_allows_for_the_finite_number_of_starts(is_open, memory, count):
    """An open system runs each start 50 times. With a memory, the starts are a Markov chain."""
    system = rd.lindblad(oscillator, rd.observables.mean_field) if is_open else oscillator
    truth, covered = np.cos(0.3) * np.exp(-0.15 * is_open), []
    for seed in range(100):
        p, q = cloud(count, seed)
        for i in range(1, count * bool(memory)):
            q[i] += memory * (q[i - 1] - 1)
        samples = {"samples": 1000} if is_open else {}
        mean = rd.expectation(system, rd.empirical_state(p, q), position, [0.3], **samples)
        low, high = mean.interval(0.8)
        covered.append(low[0] < truth < high[0])
    assert abs(np.mean(covered) - 0.8) < 3 * np.sqrt(0.8 * 0.2 / 100)


@pytest.mark.slow
def test_the_gradient_reaches_each_start():
    p, q = cloud(40)

    def mean(q):
        return rd.expectation(oscillator, rd.empirical_state(p, q), lambda p, q: q @ q, [1.0])

    truth = 2 * (q * np.cos(1) + p * np.sin(1)) * np.cos(1) / 40
    slopes = jax.jit(jax.grad(lambda q: mean(q).value[0]))(q)
    np.testing.assert_allclose(slopes, truth, atol=1e-5)


def test_given_starts_resume_but_do_not_merge(tmp_path):
    def run(p, q, **settings):
        return rd.expectation(kerr, rd.empirical_state(p, q), position, TS, **settings)

    (p, q), file = cloud(500), tmp_path / "run.nc"
    assert run(p, q, samples=100, checkpoint=file).samples == 100
    whole = run(p, q, key=1, samples=10**6)
    np.testing.assert_allclose(run(p, q, checkpoint=file).value, whole.value, 1e-12)
    with pytest.raises(ValueError, match="share their starts"):
        rd.merge([rd.load(file), whole])
    q[[100, 400]] = q[[400, 100]]
    with pytest.raises(FileExistsError, match="differs in: alpha"):
        run(p, q, checkpoint=file)


def test_a_correlation_of_given_starts():
    p, q = cloud(64)
    found = rd.correlation(
        oscillator, rd.empirical_state(p, q), position, position, TS, ode_tol=1e-9
    )
    np.testing.assert_allclose(found.value, (q * (q * np.cos(TS) + p * np.sin(TS))).mean(0), 1e-7)


def mean_from(alpha, **settings):
    return rd.expectation(oscillator, alpha, position, TS, **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rd.custom_state(3, 1), "draw must be a function"),
        (lambda: rd.custom_state(lambda n: (n, n), 0), "dims must be a whole number"),
        (lambda: rd.custom_state(lambda n: n, 2), r"^draw must return a pair \(p, q\)"),
        (lambda: rd.custom_state(lambda n: (n, n[:1]), 2), r"of one length.*\[2\]"),
        (lambda: rd.custom_state(lambda n: (n, 1j * n), 2), "real arrays.*complex"),
        (lambda: rd.custom_state(lambda n: (n[0], n[2]), 2), "dims = 2 normals.*IndexError"),
        (lambda: rd.custom_state(lambda n: (n, np.sin(n)), 2), "must be a JAX function"),
        (lambda: rd.empirical_state([1, 2], [1, 2]), r"one shape \(samples, D\)"),
        (lambda: rd.empirical_state([[1]], [[1]]), "at least 2 samples"),
        (lambda: rd.empirical_state([[1], [np.nan]], [[1], [2]]), "p must be finite"),
        (lambda: mean_from(rd.empirical_state(*cloud(9)), sampler=rd.Sobol()), "taken in turn"),
        (lambda: mean_from(cat_mixture(), method=rd.Reduced()), "a Gaussian unless"),
        (lambda: mean_from(cat_mixture(), gradient="score"), "gradient must be 'path'"),
        (lambda: rd.return_probability(oscillator, cat_mixture(), TS), "a Gaussian here"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


JOB = """
[hamiltonian]
model = "bose_hubbard"
U = 0
[alpha]
{}
[run]
quantity = "expectation"
observables = "q"
times = [0, 1]
"""


@pytest.mark.slow
def test_a_job_takes_a_rule_or_a_file_of_starts(tmp_path, capsys):
    def run(alpha, name):
        return rdmc("run", written(tmp_path, JOB.format(alpha), f"{name}.toml"))

    written(tmp_path, "def draw(n):\n    return 0 * n[:2], n[:2] ** 2 * n[2] ** 2\n", "own.py")
    np.savez(tmp_path / "starts.npz", p=np.zeros((3, 2)), q=[[0, 0], [1, 1], [2, 2]])
    assert (
        run('draw = "own.py:draw"\ndims = 3', "rule") == run('starts = "starts.npz"', "list") == 0
    )
    truth = np.cos([[0, 0], [1, 1]])
    assert_within_errors(rd.load(tmp_path / "rule.nc").map(lambda mean: mean["q"]), truth)
    np.testing.assert_allclose(rd.load(tmp_path / "list.nc").value["q"], truth, 1e-2)
    for wrong in ("missing.npz", "own.py"):
        assert run(f'starts = "{wrong}"', "wrong") == 2
        assert "In [alpha]: starts must name a file that np.savez" in capsys.readouterr().err


@pytest.mark.parametrize("settings", [{"samples": 1024}, {"target_stderr": 0.02}])
def test_a_short_run_sees_all_parts_of_starts_that_are_sorted(settings):
    q = np.sort(np.random.default_rng(0).normal(size=(16, 1024))).reshape(-1, 1)
    result = rd.expectation(oscillator, rd.empirical_state(0 * q, q), position, [0.0], **settings)
    assert result.samples == 1024 and abs(result.value) < 4 * result.stderr < 0.08
