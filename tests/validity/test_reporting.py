"""How the check of the Wigner method reaches the user."""

import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._cli.run_job import run_job
from tests.exact import kerr, n, particle, quadratures, z

pytestmark = pytest.mark.checked
past_it = pytest.mark.filterwarnings("ignore::rdmc_jax.TruncationWarning")
H, ALPHA = kerr(1.0, 20.0), rd.coherent_state(20**0.5)
EARLY, LATE = np.linspace(0, 0.05, 5), np.linspace(0, 0.4, 21)


def run(ts=LATE, f=quadratures, **keywords):
    return rd.expectation(H, ALPHA, f, ts, **keywords)


def same_check(one, other):
    for field in "method_error", "method_stderr":
        jax.tree.map(np.testing.assert_allclose, getattr(one, field), getattr(other, field))
    assert one.valid_until == other.valid_until


def test_one_warning_gives_the_time_and_the_value_is_left_alone():
    with pytest.warns(rd.TruncationWarning, match="Shorter times") as caught:
        result = run()
    assert len(caught) == 1 and f"until t = {result.valid_until:g}." in str(caught[0].message)
    assert caught[0].filename == __file__ and 0 < result.valid_until < LATE[-1]
    np.testing.assert_array_equal(result.value, run(check=False).value)
    rows = [line[2:16].strip() for line in str(result).splitlines()]
    assert [row for row in rows if "err" in row] == ["stderr", "step error", "method error"]
    assert f"valid until t = {result.valid_until:g}" in str(result)


def test_a_linear_problem_is_exact_and_runs_no_check(monkeypatch):
    monkeypatch.delattr("rdmc_jax._running.mode_check.ChunkRunner")
    cavity = rd.lindblad(rd.models.harmonic(), z)
    for result in (
        rd.expectation(cavity, ALPHA, n, LATE),
        rd.correlation(cavity.H, ALPHA, n, z, LATE),
    ):
        for each in result, result.map(jnp.square):
            assert each.valid_until == LATE[-1] and not each.method_error.any()
            assert "exact for linear motion" in str(each)


def test_a_checkpoint_and_a_merger_keep_that_verdict(tmp_path):
    def linear(**keywords):
        return rd.expectation(rd.models.harmonic(), ALPHA, n, LATE, method=rd.Full(), **keywords)

    first = linear(checkpoint=tmp_path / "run.nc")
    same_check(linear(checkpoint=tmp_path / "run.nc", check=False), first)
    same_check(rd.merge([linear(key=1, check=False), first]), first)


def position(p, q):
    return q[0]


def rotor(p, q):
    return p + jnp.sin(q), q


UNCHECKED = {
    "check=False": lambda: run(check=False),
    "traced": lambda: jax.jit(lambda: run(samples=64))(),
    "under 128 samples": lambda: rd.expectation(
        rd.models.bose_hubbard(1024, U=0.01),
        rd.coherent_state([9] * 1024),
        n,
        np.arange(400) / 1e3,
        samples=16,
    ),
    "only means and correlations": lambda: rd.return_probability(H, ALPHA, EARLY),
    "degree 2 in the spins": lambda: rd.expectation(
        lambda s: s[0, 2] * s[1, 2] * s[2, 2], rd.spin_state([[1, 0, 0]] * 3), jnp.sum, [1]
    ),
    "number state": lambda: rd.expectation(rd.models.harmonic(), rd.number_state([9]), n, [1.0]),
    "not smooth": lambda: run(f=rd.observables.histogram(quadratures, [0, 1, 2])),
    "one of its moments": lambda: run(f=lambda p, q: abs(q[0])),
    "kick is nonlinear": lambda: rd.expectation(rd.sequence([rotor, (H, 0.1)]), ALPHA, n, [0.1]),
    "force jumps": lambda: rd.expectation(particle(abs), rd.WavePacket(0, 9), n, [9.0], samples=64),
    "before the origin": lambda: rd.correlation(H, ALPHA, n, z, EARLY, origin=0.03),
    "valid throughout": lambda: rd.spectrum(rd.correlation(H, ALPHA, position, position, EARLY)),
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", UNCHECKED)
def test_where_there_is_no_check_the_summary_says_why(reason, tmp_path):
    result = UNCHECKED[reason]()
    result.save(tmp_path / "run.nc")
    for each in result, rd.load(tmp_path / "run.nc"):
        (line,) = (line for line in str(each).splitlines() if "method error" in line)
        assert each.valid_until is each.method_error is None
        assert "not checked" in line and reason in line


@past_it
def test_a_short_run_gets_more_octets_where_its_valid_time_ends():
    ts = np.linspace(0, 4, 201)[::-1]
    helped, usual = run(ts, samples=256), run(ts)
    assert 0.1 < helped.valid_until < 0.18
    assert helped.method_stderr[-8].max() < usual.method_stderr[-8].max()
    gap = abs(helped.method_error - usual.method_error)[-8:]
    assert np.all(gap <= 4.5 * np.hypot(helped.method_stderr, usual.method_stderr)[-8:])


@past_it
def test_files_keep_the_check(tmp_path):
    result = run(f=lambda p, q: {"z": z(p, q), "n": n(p, q)[0]})
    result.save(tmp_path / "run.nc")
    same_check(loaded := rd.load(tmp_path / "run.nc"), result)
    same_check(*(each.map(lambda value: abs(value["z"])) for each in (loaded, result)))
    assert str(loaded) == str(result)
    result.save(tmp_path / "run.csv")
    table = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, -4], result.method_error["n"])
    np.testing.assert_array_equal(table[:, -1], result.valid_until >= LATE)


@past_it
def test_a_map_carries_the_error_through():
    result = run()
    doubled = result.map(lambda value: 2 * np.asarray(value))
    np.testing.assert_allclose(doubled.method_error, 2 * result.method_error, 1e-6, 1e-12)
    np.testing.assert_allclose(doubled.method_stderr, 2 * result.method_stderr, 1e-6, 1e-12)
    assert doubled.valid_until == result.valid_until
    assert jax.jit(lambda each: each.map(jnp.square))(result).valid_until is None


@pytest.mark.slow
def test_a_map_that_is_spoilt_sooner_warns():
    """The occupation is exact, and hides the error of q until it is taken off."""
    means = run(LATE, lambda p, q: n(p, q)[0] + jnp.array([0, 1e-2 * q[0]]))
    with pytest.warns(rd.TruncationWarning):
        q = means.map(lambda value: value[:, 1] - value[:, 0])
    assert means.valid_until == LATE[-1] and 0.1 < q.valid_until < 0.3


@pytest.mark.slow
def test_a_ratio_warns_once_of_its_own_time():
    with pytest.warns(rd.TruncationWarning) as caught:
        g1 = rd.observables.g1(
            rd.models.bose_hubbard(2, U=1.0), rd.coherent_state([2, 1]), 5 * LATE
        )
    assert len(caught) == 1 and f"t = {g1.valid_until:g}." in str(caught[0].message)


@past_it
def test_merging_pools_the_checks():
    runs = [run(key=key) for key in range(4)]
    merged = rd.merge([run(key=9, check=False), *runs])
    np.testing.assert_allclose(merged.method_error, np.mean([r.method_error for r in runs], 0))
    noise = np.hypot.reduce([r.method_stderr for r in runs]) / 4
    np.testing.assert_allclose(merged.method_stderr, noise)
    assert min(r.valid_until for r in runs) <= merged.valid_until < 0.2


def test_a_checkpoint_keeps_its_check_until_a_better_one_is_made(tmp_path, monkeypatch):
    def resumed(**keywords):
        with pytest.warns(rd.TruncationWarning):
            return run(checkpoint=tmp_path / "run.nc", **keywords)

    assert run(checkpoint=tmp_path / "run.nc", samples=4096, check=False).valid_until is None
    first = resumed(samples=4096)
    with monkeypatch.context() as patched:
        patched.delattr("rdmc_jax._running.mode_check.ChunkRunner")
        same_check(resumed(samples=4096), first)
        np.testing.assert_array_equal(
            resumed(samples=8192, check=False).method_error, first.method_error
        )
    longer = resumed(samples=2**16)
    assert longer.validity.samples == 16 * first.validity.samples
    assert longer.method_stderr[5].max() < first.method_stderr[5].max()
    same_check(rd.load(tmp_path / "run.nc"), longer)


@past_it
def test_the_plot_shades_the_times_past_it():
    result = run(np.r_[-LATE[:0:-1], LATE])
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in result.plot().patches]
    np.testing.assert_allclose(spans, np.outer([1, -1], [result.valid_until, LATE[-1]]))
    assert not run(EARLY).plot().patches
    assert len(run(f=lambda p, q: q * np.arange(40)).plot().patches) == 1
    plt.close("all")


@pytest.mark.slow
def test_a_sweep_is_valid_as_long_as_its_worst_value(tmp_path):
    job = """
[hamiltonian]
model = "bose_hubbard"
sites = 2
[alpha]
p = [0, 0]
q = [4, 0]
[run]
quantity = "expectation"
observables = ["occupations"]
times = [0.2, 0.4, 3.0]
samples = 4096
[sweep]
parameter = "hamiltonian.U"
values = [1e-4, 0.5]
"""
    (tmp_path / "job.toml").write_text(job)
    with pytest.warns(rd.TruncationWarning) as caught:
        result = run_job(tmp_path / "job.toml", tmp_path / "out.nc", False, False)
    assert len(caught) == 1 and result.valid_until < 3
    same_check(rd.load(tmp_path / "out.nc"), result)
    assert f"t = {result.valid_until:g}," in str(result)


def mean_q(detuning, ts=LATE):
    return rd.expectation(kerr(1.0, detuning), ALPHA, quadratures, ts, samples=8192).value[:, 0]


def truncation_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(each.message) for each in caught if each.category is rd.TruncationWarning]


@pytest.mark.parametrize(("place", "count"), [(2, 0), pytest.param(15, 1, marks=pytest.mark.slow)])
def test_minimize_warns_only_if_the_loss_reads_a_late_time(place, count):
    _, messages = truncation_warnings(
        lambda: rd.minimize(lambda x: -mean_q(x)[place], 19.0, steps=5)
    )
    assert len(messages) == count and all("loss reads a later time" in each for each in messages)


@pytest.mark.slow
def test_fit_says_when_the_error_is_larger_than_sigma():
    exact = np.sqrt(2) * np.real(20**0.5 * np.exp(18j * LATE + 20 * np.expm1(-1j * LATE)))
    early = np.where(LATE < 0.09, exact, np.nan)
    loose, messages = truncation_warnings(lambda: rd.fit(mean_q, 17.5, early, 0.1))
    assert not messages and 0.03 < loose.method_error < 0.3
    tight, (message,) = truncation_warnings(lambda: rd.fit(mean_q, 17.5, early, 1e-3))
    assert "times sigma" in message and "later time" not in message and "sigma" in str(tight)
    _, (message,) = truncation_warnings(lambda: rd.fit(mean_q, 17.5, exact, 10.0))
    assert "model reads a later time" in message and "times sigma" not in message
