"""`fit` on NIST's problems, and on data with gaps, correlations and given starts."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import rdmc_jax as rd

NIST = json.loads((Path(__file__).parents[1] / "reference/nist/regressions.json").read_text())
MODELS = {
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Thurber": lambda b, x: jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x))),
    **dict.fromkeys(["Lanczos1", "Lanczos3"], lambda b, x: b[::2] @ jnp.exp(-b[1::2, None] * x)),
}
X = np.arange(6.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NIST)
def test_nists_certified_values(name):
    problem = {key: np.array(value) for key, value in NIST[name].items()}
    for start in problem["starts"]:
        fit = rd.fit(lambda b: MODELS[name](b, problem["x"]), start, problem["y"], problem["sigma"])
        assert fit.converged
        np.testing.assert_allclose(fit.params, problem["params"], rtol=1e-5)
        np.testing.assert_allclose(fit.stderr, problem["stderr"], rtol=1e-3)


@pytest.mark.parametrize(
    "data", [np.ma.masked_equal([0, 2, 4, 99, 8, 10], 99), [0, 2, 4, np.nan, 8, 10]]
)
def test_missing_data_are_left_out(data):
    sigma = np.where(X == 3, np.nan, 1)
    fit = rd.fit(lambda a: a * np.where(X == 3, np.nan, X), 1.0, data, sigma)
    assert (fit.params, fit.stderr) == pytest.approx((2, 46**-0.5))
    assert fit.degrees_of_freedom == 4


def test_a_mask_is_refused_where_it_cannot_be_followed():
    with pytest.raises(ValueError, match="q must have no masked entries"):
        rd.empirical_state(X[:, None], np.ma.masked_equal(X[:, None], 3))


@pytest.mark.parametrize("missing", [[], [2]])
def test_a_covariance_gives_generalised_least_squares(missing):
    rng, covariance = np.random.default_rng(0), 0.8 ** abs(X[:, None] - X) * np.outer(1 + X, 1 + X)
    A, kept = np.c_[X, np.ones(6)], np.delete(np.arange(6), missing)
    data = rng.multivariate_normal(A @ [2, 1], covariance)
    data[missing] = np.nan
    fit = rd.fit(lambda b: A @ b, np.zeros(2), data, covariance)
    weights = A[kept].T @ np.linalg.inv(covariance[kept][:, kept])
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(weights @ A[kept]))
    np.testing.assert_allclose(fit.params, fit.covariance @ weights @ data[kept], atol=1e-7)


@pytest.mark.parametrize(
    ("sigma", "message"), [(np.ones((6, 6)), "positive definite"), (np.tri(6), "symmetric")]
)
def test_a_bad_covariance_is_refused(sigma, message):
    with pytest.raises(ValueError, match=message):
        rd.fit(lambda a: a * X, 1.0, X, sigma)


def test_the_errors_include_that_of_having_few_starts():
    alpha, ts = rd.empirical_state(*np.random.default_rng(0).normal(size=(2, 200, 1))), [1, 1.01]

    def model(force):
        return rd.expectation(
            lambda p, q: p @ p / 2 - force * q[0], alpha, lambda p, q: p[0], ts
        ).value

    fit = rd.fit(model, 0.5, ts, 1e-3)
    assert 5e-4 < chi2.cdf(14 * 200 * fit.stderr**2, 14) < 1 - 5e-4
