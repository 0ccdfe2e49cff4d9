"""`fit` against linear algebra, SciPy, and the claims of its own errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.stats import binom, chi2

import rdmc_jax as rd

TS = np.linspace(0.2, 3, 15)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_model_has_the_normal_equations_covariance(seed):
    random = np.random.default_rng(seed)
    A, sigma = random.normal(size=(15, 3)), random.uniform(0.1, 1, 15)
    data = A @ [1, -2, 3] + sigma * random.normal(size=15)
    fit = rd.fit(lambda x: A @ x, np.zeros(3), data, sigma)
    covariance = np.linalg.inv(A.T @ (A / sigma[:, None] ** 2))
    np.testing.assert_allclose(fit.params, covariance @ A.T @ (data / sigma**2), atol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(fit.stderr, np.diagonal(covariance) ** 0.5)
    assert fit.converged and fit.degrees_of_freedom == 12
    assert fit.losses[-1] == pytest.approx(fit.chi_squared)


@pytest.mark.parametrize(("metre", "second"), [(1, 1), (1e-9, 1e-6), (1e20, 1e8), (1e-34, 1e34)])
def test_a_damped_wave_in_any_units(metre, second):
    def wave(t, height, rate, omega):
        return height * jnp.exp(-rate * t) * jnp.cos(omega * t)

    data = wave(TS, 2, 0.4, 3) + 0.05 * np.random.default_rng(0).normal(size=15)
    best, covariance = curve_fit(wave, TS, data, [1, 1, 2.7], np.full(15, 0.05), True)
    units = np.array([metre, 1 / second, 1 / second])
    fit = rd.fit(lambda x: wave(TS * second, *x), units * [1, 1, 2.7], data * metre, 0.05 * metre)
    np.testing.assert_allclose(fit.params / units, best, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance / np.outer(units, units), covariance, rtol=1e-3)


def test_complex_parameters_and_a_pytree_of_data():
    def model(x):
        return {"field": x["z"] * np.exp(-1j * TS), "level": x["level"] * np.ones(4)}

    data = {"field": (1 + 2j) * np.exp(-1j * TS), "level": [3, 3, 3, 3]}
    fit = rd.fit(model, {"z": 1j, "level": 1, "note": "a"}, data, {"field": 0.3, "level": 2})
    assert fit.params == pytest.approx({"z": 1 + 2j, "level": 3, "note": "a"})
    np.testing.assert_allclose(np.diagonal(fit.covariance), [1, 0.09 / 15, 0.09 / 15])
    assert fit.stderr["z"] == pytest.approx((0.18 / 15) ** 0.5)
    assert "params['level'] = 3. +- 1" in repr(fit) and len(fit.plot().lines[0].get_ydata()) == 34


def test_parameters_that_the_data_cannot_tell_apart():
    def model(x):
        return x["a"] * x["b"] * TS + x["c"]

    with pytest.warns(rd.AccuracyWarning, match=r"determine params\['a'\], params\['b'\], whose"):
        fit = rd.fit(model, {"a": 1, "b": 1, "c": 1}, 2 * TS, 0.1)
    A = np.c_[TS, np.ones(15)] / 0.1
    assert fit.stderr["a"] == fit.stderr["b"] == np.inf
    assert fit.stderr["c"] == pytest.approx(np.linalg.inv(A.T @ A)[1, 1] ** 0.5)


def test_a_false_minimum_shows_in_chi_squared():
    with pytest.warns(rd.AccuracyWarning, match="Chi-squared is"):
        rd.fit(lambda omega: jnp.cos(omega * TS), 1.0, np.cos(8 * TS), 0.05)


def test_a_nan_on_the_way_keeps_the_best():
    with pytest.warns(rd.AccuracyWarning, match="not converged.*value is not finite"):
        fit = rd.fit(lambda x: jnp.where(x > 1, x, jnp.nan) * TS, 3.0, 0 * TS, 0.1)
    assert 1 < fit.params < 1.001 and not fit.converged


@pytest.mark.parametrize(
    ("data", "sigma", "message"),
    [
        (TS[1:], 1, "data must have the model's shape"),
        (TS * np.inf, 1, "data must be finite"),
        (TS * 1j, 1, "data must be"),
        (TS, 0, "sigma must be positive"),
        (TS, TS[1:], "sigma must broadcast"),
    ],
)
def test_bad_input_is_named(data, sigma, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rd.fit(lambda x: x * TS, 1.0, data, sigma)


def test_too_few_data_and_a_bad_first_guess_are_refused():
    with pytest.raises(ValueError, match="at least as many numbers as the 2 parameters"):
        rd.fit(jnp.sum, np.ones(2), 1.0, 1.0)
    with pytest.raises(ValueError, match="first guess, the model's derivative in params is not"):
        rd.fit(lambda x: jnp.sqrt(x) * TS, 0.0, TS, 1.0)


def kerr(x, **keywords):
    H = rd.models.from_amplitudes(lambda z: x[0] * abs(z[0]) ** 2 + x[1] * abs(z[0]) ** 4 / 2)
    return rd.expectation(H, rd.coherent_state(3.0), real_field, TS, **keywords).value


def real_field(p, q):
    return q[0] / 2**0.5


def exact_kerr(omega, U):
    """The Gaussian average of z exp(-i (omega + U |z|^2) t), about z = 3."""
    c = 1 + 0.5j * U * TS
    return (3 / c**2 * np.exp(-1j * omega * TS - 9j * U * TS / c)).real


def assert_covers(fits, truth):
    """The counts within 1 and 2 errors are binomial, and the summed misfit is a chi-squared."""
    misses = np.array([fit.params - truth for fit in fits])
    scores = abs(misses) / np.array([fit.stderr for fit in fits])
    for width, share in [(1, 0.6827), (2, 0.9545)]:
        least, most = binom.interval(0.999, len(fits), share)
        assert (least <= (counts := (scores < width).sum(0))).all() and (counts <= most).all()
    joint = sum(x @ np.linalg.solve(fit.covariance, x) for x, fit in zip(misses, fits, strict=True))
    return chi2.cdf(joint, misses.size)


@pytest.mark.optimised
def test_the_intervals_cover_the_truth_as_often_as_they_claim():
    noise = 0.05 * np.random.default_rng(0).normal(size=(40, 15))
    truth, model = np.array([1.0, 0.15]), lambda x: kerr(x, samples=256)
    fits = [rd.fit(model, 1.1 * truth, exact_kerr(*truth) + each, 0.05) for each in noise]
    assert 5e-4 < assert_covers(fits, truth) < 1 - 5e-4


def test_the_errors_include_the_models_own():
    # Sigma is tiny, so the error of q(0) is that of a mean of 64 samples with a variance of 1/2.
    def model(q):
        settings = {"method": rd.Full(), "sampler": rd.Random(), "samples": 64}
        return rd.expectation(
            rd.models.harmonic(), rd.WavePacket(0, q), real_field, [np.pi], **settings
        ).value

    fit = rd.fit(model, 1.0, [-(2**0.5)], 1e-6)
    assert 5e-4 < chi2.cdf(7 * fit.stderr**2 / (0.5 / 64), 7) < 1 - 5e-4
    assert abs(fit.params - 2) < 3.5 * (0.5 / 64) ** 0.5
