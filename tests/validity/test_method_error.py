"""`method_error` and `valid_until` beside exact quantum dynamics."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.exact import SOLVED, STORED, Fock, case, kerr, kerr_mean, n, particle, two_powers, z

pytestmark = [pytest.mark.checked, pytest.mark.filterwarnings("ignore::rdmc_jax.TruncationWarning")]
QUICK = ("kerr20", "quartic", "two-body loss")


def assert_measures(result, exact, second_order=0.1, resolved=4):
    """The error is the true one, and is clear of its noise somewhere."""
    true = exact - np.asarray(result.value)
    noise = np.hypot(result.method_stderr, result.stderr)
    assert np.all(abs(result.method_error - true) <= 4.5 * noise + second_order * abs(true).max(0))
    assert np.any(abs(true) > resolved * noise)


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
        for name in STORED | SOLVED
    ],
)
def test_the_true_error_is_small_while_the_method_is_valid(name):
    own = case(name)
    until, error = own.run().valid_until, own.true_error(2**14)
    assert error[own.ts <= until].max() < 0.015


@pytest.mark.slow
def test_the_valid_time_is_not_needlessly_short():
    def share(own):
        is_wrong = own.true_error(2**14) > 0.01
        return own.run().valid_until / own.ts[np.argmax(is_wrong) if is_wrong.any() else -1]

    assert np.median([share(case(name)) for name in STORED]) > 0.5


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("kerr20", 15),
        ("quartic", 20),
        pytest.param("two-body loss", 8, marks=pytest.mark.optimised),
        pytest.param("three-body loss", 6, marks=pytest.mark.optimised),
        pytest.param("iodine, in SI units", 12, marks=pytest.mark.slow),
        pytest.param("a driven oscillator", 20, marks=pytest.mark.slow),
        pytest.param("a pumped, lossy Kerr mode", 20, marks=pytest.mark.optimised),
        pytest.param("a sequence", 30, marks=pytest.mark.optimised),
        pytest.param("dimer4", 18, marks=pytest.mark.optimised),
    ],
)
def test_the_error_is_the_exact_mean_less_the_wigner_mean(name, count):
    own = case(name)
    early = own._replace(ts=own.ts[count // 2 : count])
    samples = 2**16 if name in ("kerr20", "quartic") else 2**19
    assert_measures(early.run(samples=samples), own.exact[count // 2 : count])


def test_the_error_falls_as_the_square_of_hbar():
    def error(hbar):
        alpha = rd.GaussianState(0, 2, [0.5, 0.5], hbar)  # The same starts, for any hbar.
        return rd.expectation(case("quartic").H, alpha, two_powers, [1.0, 3.0]).method_error

    np.testing.assert_allclose(error(1.0), 100 * error(0.1), rtol=2e-3)


def test_times_before_the_start_and_a_late_start():
    ts = np.array([-0.06, 0.04, -0.03, 0.0])
    result = rd.expectation(
        kerr(1.0, 20.0), case("kerr20").alpha, z, 5 + ts, start=5, samples=2**17
    )
    assert_measures(result, kerr_mean(1.0, 20.0, 20**0.5, ts)[:, None])
    assert result.valid_until == 5 - 0.06 and "valid throughout" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("bosons", [1e4, 1e6])
def test_a_well_filled_kerr_mode_collapses_with_no_warning(bosons):
    ts = np.linspace(0, 2.5, 26) / bosons**0.5
    result = rd.expectation(kerr(1.0, bosons), rd.coherent_state(bosons**0.5), z, ts)
    assert (
        abs(result.value[:, 0] - kerr_mean(1.0, bosons, bosons**0.5, ts)).max() < 3e-3 * bosons**0.5
    )
    assert result.valid_until == ts[-1]


@pytest.mark.slow
def test_one_early_output_is_measured_beside_a_far_later_one():
    own = case("kerr20")
    assert own._replace(ts=np.array([0.35, 1e3])).run(ode_tol=1e-2, samples=256).valid_until == 0


def test_numbers_that_are_constant_but_for_rounding_raise_no_alarm():
    def f(p, q):
        return jnp.array([q[0], n(p, q)[0], 1.0, (q[0] + 0.3) - 0.3 - q[0]])

    assert rd.expectation(kerr(1.0, 20.0), case("kerr20").alpha, f, [0.05]).valid_until == 0.05


def test_a_product_of_occupations_errs_even_in_linear_motion():
    """The mean of a symbol's square is 1/4 more than that of the operator's."""
    result = rd.correlation(rd.models.harmonic(), rd.coherent_state(1.0), n, n, [0.0, 1.0])
    assert_measures(result, 2.0, 0)
    assert result.valid_until == 0
    with pytest.warns(rd.TruncationWarning, match="at no output time"):
        rd.correlation(rd.models.harmonic(), rd.coherent_state(1.0), n, n, [0.0])


@pytest.mark.optimised
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("loss", [0.0, 0.5])
def test_a_correlation_obeys_the_regression_theorem(ordered, loss):
    mode, origin, lags = Fock(45), 0.1, np.array([0, 0.05, 0.1])
    H, jumps, square = mode.kerr(0.5, 5.0), [loss**0.5 * mode.a] * bool(loss), mode.q @ mode.q
    rho = mode.evolved(mode.state(3.0), H, jumps, [origin])[0]
    exact = np.einsum("tij,ji", mode.evolved(square @ rho, H, jumps, lags), mode.p @ mode.p)
    system = (
        rd.lindblad(kerr(0.5, 5.0), lambda p, q: loss**0.5 * z(p, q)) if loss else kerr(0.5, 5.0)
    )
    pair = lambda p, q: p[0] ** 2, lambda p, q: q[0] ** 2
    result = rd.correlation(
        system,
        rd.coherent_state(3.0),
        *pair,
        origin + lags,
        origin=origin,
        ordered=ordered,
        samples=2**19,
    )
    assert_measures(result, exact if ordered else exact.real)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": rd.Full(), "sampler": rd.Spherical()},
        {"chunk_size": 48, "target_stderr": 1e-3},
        pytest.param({"method": rd.Reduced()}, marks=pytest.mark.slow),
        pytest.param({"precision": "single"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::rdmc_jax.LinearizationWarning")
def test_the_way_of_sampling_does_not_change_the_error(keywords):
    own = case("quartic")._replace(ts=np.array([1.0, 2.4]))
    usual, other = own.run(), own.run(**keywords)
    gap = abs(other.method_error - usual.method_error)
    assert np.all(gap < 4.5 * np.hypot(usual.method_stderr, other.method_stderr))


@pytest.mark.slow
def test_adaptive_steps_give_the_same_error():
    own = case("morse")._replace(ts=np.array([2.0, 4.0]))
    fixed = own.run(samples=4096)
    steps = fixed.plan.steps._replace(all_hard=np.array(True))
    adapted = own.run(samples=4096, plan=dataclasses.replace(fixed.plan, steps=steps, reruns=True))
    assert adapted.plan.steps.all_hard
    assert np.all(abs(adapted.method_error - fixed.method_error) < 0.2 * fixed.method_stderr)


@pytest.mark.slow
def test_a_thermal_and_a_bogoliubov_state_are_checked():
    H = particle(lambda q: q**2 / 2 + 1e-3 * q**4)
    warm = rd.expectation(H, rd.thermal_state(H, 0.0, 0.0, 3.0), two_powers, [1.0, 5.0])
    gas = rd.models.bose_gas(32, 16.0, 0.01)
    quenched = rd.models.bose_gas(32, 16.0, 0.02)
    alpha = gas.bogoliubov_state(gas.ground_state(3000), temperature=1)
    for result in warm, rd.expectation(quenched, alpha, gas.density, [0.5, 1.0], samples=4096):
        assert result.valid_until == result.ts[-1] and result.method_stderr.any()
