"""Bounds on the parameters of `minimize` and `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import rdmc_jax as rd

TARGET = np.array([3.0, -2.0, 0.2])
X = np.linspace(0, 1, 9)


def watched(function, seen):
    def call(params):
        jax.debug.callback(seen.append, jax.lax.stop_gradient(params))
        return function(params)

    return call


@pytest.mark.slow
def test_the_manuals_pulse_ends_at_its_largest_height():
    edges = jnp.linspace(0, jnp.pi, 7)

    def end(heights):
        force = rd.pulse(edges, heights)
        H = lambda p, q, t: (p @ p + q @ q) / 2 - force(t) * q[0]  # noqa: E731
        return rd.expectation(H, rd.WavePacket(0, 0), lambda p, q: q[0], edges[-1:]).value[0]

    best = rd.minimize(lambda h: (end(h) - 3) ** 2 + 0.1 * h @ h, jnp.zeros(6), bounds=(-1, 1))
    assert best.converged and np.array_equal(best.params, np.ones(6))
    assert end(best.params) == pytest.approx(2, abs=1e-6)


OPTIMIZERS = {
    "the default": None,
    "adam": optax.adam(optax.cosine_decay_schedule(0.2, 300)),
    "a line search": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
    "lookahead": optax.lookahead(optax.sgd(0.3), 3, 0.5),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_loss_is_never_evaluated_outside(name):
    seen = []
    loss = watched(lambda x: jnp.sum((x - TARGET) ** 2), seen)
    best = rd.minimize(loss, np.zeros(3), OPTIMIZERS[name], 300, bounds=(-0.7, 1.1))
    assert np.min(seen) >= -0.7 and np.max(seen) <= 1.1
    np.testing.assert_allclose(best.params, [1.1, -0.7, 0.2], atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_both_find_the_least_squares_within_random_bounds_in_any_units(seed):
    rng, unit = np.random.default_rng(seed), 10.0 ** (4 * seed - 9)
    A, data = rng.normal(size=(8, 4)), 5 * rng.normal(size=8)
    low, high = -rng.random(4) * [0, 1, 1, 1], rng.random(4) + [0, 0, 0, np.inf]
    truth = lsq_linear(A, data, (low, high), "bvls")
    model, bounds = (lambda x: A @ x / unit), (unit * low, unit * high)
    best = rd.minimize(lambda x: jnp.sum((model(x) - data) ** 2), np.zeros(4), bounds=bounds)
    with pytest.warns(rd.AccuracyWarning, match="rests on a bound of params,"):
        fit = rd.fit(model, np.zeros(4), data, 5.0, bounds=bounds)
    np.testing.assert_allclose([best.params / unit, fit.params / unit], [truth.x] * 2, atol=1e-4)
    assert fit.converged and np.array_equal(fit.on_bound, truth.active_mask != 0)


def line(params):
    return params["slope"] * X + params["offset"]


def test_a_fit_says_which_parameter_rests_on_its_bound():
    seen, guess = [], {"slope": 0.5, "offset": 1.0}
    bounds = {"slope": None, "offset": 0}, None
    with pytest.warns(rd.AccuracyWarning, match=r"bound of params\['offset'\], since"):
        fit = rd.fit(watched(line, seen), guess, 2 * X - 0.1, 0.1, bounds=bounds)
    assert fit.params["offset"] == 0 == min(each["offset"] for each in seen)
    assert fit.params["slope"] == pytest.approx(X @ (2 * X - 0.1) / (X @ X))
    assert fit.on_bound == {"slope": False, "offset": True}
    assert "on a bound: params['offset']" in repr(fit)


def test_bounds_that_are_not_reached_change_nothing():
    problem = line, {"slope": 0.5, "offset": 0.0}, 2 * X + 1, 0.1
    free, bounded = rd.fit(*problem), rd.fit(*problem, bounds=(0, 5))
    assert not any(bounded.on_bound.values())
    np.testing.assert_allclose(bounded.covariance, free.covariance)
    np.testing.assert_allclose([*bounded.params.values()], [*free.params.values()])


def test_a_complex_parameter_has_each_part_bounded():
    def loss(z):
        return abs(z - (3 - 3j)) ** 2

    assert rd.minimize(loss, 0j, bounds=(-1, 1)).params == 1 - 1j
    assert rd.minimize(loss, 0j, bounds=(-1 - 2j, 0.5 + 1j)).params == 0.5 - 2j


@pytest.mark.parametrize("params", [[0.0, 0.0, 0.0], (0, 0, 0), np.zeros(3)])
@pytest.mark.parametrize("high", [[1, None, 0.1], (1, np.inf, 0.1), np.array([1, 9, 0.1])])
def test_lists_and_arrays_stand_for_each_other(params, high):
    best = rd.minimize(lambda x: jnp.sum((jnp.array(x) - TARGET) ** 2), params, bounds=(None, high))
    np.testing.assert_allclose(best.params, [1, -2, 0.1], atol=1e-6)


def test_a_models_indices_and_hbar_need_not_lie_within():
    model, p, q = rd.models.bose_hubbard(5, 0.1, 0.01), np.zeros(5), np.ones(5)
    best = rd.minimize(lambda own: own(p, q), model, bounds=(-0.5, 0.5))
    assert best.converged and best.loss < best.losses[0]


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (1.0, "be a pair"),
        ([(0, 1)] * 3, "be a pair"),
        ((1, -1), r"bounds of params\['a'\] must have low under high"),
        ((np.nan, 1), "low under high"),
        ((0.5, 1), r"params\['a'\] must begin within its bounds"),
        (({"b": 0}, None), "have the form of params"),
        (({"a": [0, 0]}, None), r"have the shape \(3,\)"),
        (("low", 1), "be real numbers"),
        ((-1j, 1), "be real numbers"),
    ],
)
def test_bad_bounds_are_refused_by_name(bounds, words):
    with pytest.raises(ValueError, match=words):
        rd.minimize(lambda x: x["a"].sum(), {"a": np.zeros(3)}, bounds=bounds)
