"""`minimize` on losses whose minima are known."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdmc_jax as rd


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


UNLIKE = np.array([1.4e-25, 6e3])


@pytest.mark.parametrize(
    ("loss", "start", "best"),
    [
        (lambda x: (x - 30) ** 2, 0, 30),
        (lambda x: (x - 3) ** 2, 1e-9, 3),
        (lambda x: 1e9 + (x - 3) ** 2, 1, 3),
        (lambda x: abs(x - 2), 0.3, 2),
        (lambda x: x - jnp.log(x), 40.0, 1),  # Its first searches overshoot into NaN.
        (lambda z: abs(z - (1 - 2j)) ** 2, 1j, 1 - 2j),
        (lambda x: 1e-60 * (x / 2e-6 - 1) ** 2, 5e-6, 2e-6),
        (lambda x: jnp.sum((x / UNLIKE - 1) ** 2), UNLIKE * [2, 0.3], UNLIKE),
        (rosenbrock, np.array([-1.2, 1]), [1, 1]),
    ],
)
def test_the_default_needs_no_tuning(loss, start, best):
    minimum = rd.minimize(loss, start)
    np.testing.assert_allclose(minimum.params, best, rtol=1e-4)
    assert minimum.converged and (np.diff(minimum.losses) < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_random_quadratic(seed):
    random = np.random.default_rng(seed)
    A, y = random.normal(size=(20, 12)), random.normal(size=20)
    found = rd.minimize(lambda x: jnp.sum((A @ x - y) ** 2), random.normal(size=12)).params
    np.testing.assert_allclose(found, np.linalg.lstsq(A, y)[0], atol=1e-5)


class Knobs(eqx.Module):
    gain: jax.Array
    name: str


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1), optax.sgd(0.2), optax.lbfgs()])
def test_any_pytree_and_any_optimiser(optimizer):
    def loss(x):
        return abs(x["z"] - 2j) ** 2 + jnp.sum((x["knobs"].gain - 1) ** 2) + (x["J"][0] + 1) ** 2

    start = {"z": 1 + 0j, "knobs": Knobs(jnp.zeros((2, 2)), "left"), "J": (1, None), "on": True}
    minimum = rd.minimize(loss, start, optimizer, steps=200)
    best = minimum.params
    np.testing.assert_allclose([best["z"], best["J"][0]], [2j, -1], atol=1e-3)
    np.testing.assert_allclose(best["knobs"].gain, 1, atol=1e-3)
    assert best["knobs"].name == "left" and best["on"] is True and minimum.converged
    assert optimizer is None or len(minimum.losses) == 201
    assert "params['J'][0] = -" in repr(minimum) and minimum.plot().get_xlabel() == "step"


def test_a_run_from_the_minimum_has_converged():
    def loss(x):
        return 1 + rosenbrock(x)

    assert rd.minimize(loss, rd.minimize(loss, np.zeros(2)).params).converged


@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [(None, 0), (None, 5), (optax.adam(optax.cosine_decay_schedule(0.01, 100)), 100)],
)
def test_a_run_that_falls_short_says_so(optimizer, steps):
    with pytest.warns(rd.AccuracyWarning, match="not converged"):
        minimum = rd.minimize(rosenbrock, np.array([-1.2, 1]), optimizer, steps)
    assert not minimum.converged and len(minimum.losses) == steps + 1


def test_a_start_on_a_saddle_says_so():
    with pytest.warns(rd.AccuracyWarning, match="exactly 0 at the first guess"):
        assert not rd.minimize(lambda x: (x**2 - 1) ** 2, 0.0).converged


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1)])
@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda x: jnp.where(x["a"] > 0.5, x["a"], jnp.nan), "its value was not"),
        (
            lambda x: x["a"] + jnp.where(x["a"] > 0.5, 1e-9 * jnp.sqrt(x["a"] - 0.5), 0),
            "in params..a",
        ),
    ],
)
def test_a_nan_stops_the_run_and_keeps_the_best(loss, cause, optimizer):
    with pytest.warns(rd.AccuracyWarning, match=cause):
        minimum = rd.minimize(loss, {"a": 1.03, "b": np.ones(2)}, optimizer)
    assert 0.5 < minimum.params["a"] < 0.6 and not minimum.converged
    assert minimum.loss == minimum.losses.min() and "stopped" in repr(minimum)


def test_a_nan_at_the_start_returns_the_start():
    with pytest.warns(rd.AccuracyWarning, match="gradient in params was not at step 0"):
        minimum = rd.minimize(jnp.linalg.norm, np.zeros(2))
    assert not minimum.params.any() and minimum.plot()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3.0, 1.0), "loss must be a function"),
        ((jnp.sum, {"name": "a"}), "params must hold a number"),
        ((jnp.sum, {"J": np.nan}), r"params\['J'\] must be finite"),
        ((jnp.sin, np.ones(2)), "loss must return one real scalar"),
        ((jnp.sin, 1j), "loss must return one real scalar"),
        ((jnp.sin, 1.0, "adam"), "an optax optimiser"),
        ((jnp.sin, 1.0, None, -1), "steps"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rd.minimize(*arguments)


def position(p, q):
    return q[0]


def pushed(force, t=np.pi, **keywords):
    """The mean of q in an oscillator at rest, which a force F takes to 2 F at t = pi."""

    def H(p, q, t):
        return (p @ p + q @ q) / 2 - force(t) * q[0]

    return rd.expectation(H, rd.WavePacket(0, 0), position, [t], **keywords).value[0]


def push_to_three(F):
    return (pushed(lambda t: F) - 3) ** 2


def test_steps_compile_nothing_and_neither_does_a_second_run(compilations):
    assert rd.minimize(push_to_three, 1.0).params == pytest.approx(1.5, rel=1e-3)
    compilations.clear()
    assert rd.minimize(lambda F: push_to_three(F), 7.0).params == pytest.approx(1.5, rel=1e-3)
    assert not compilations


def test_a_jit_around_the_loss_is_taken_off():
    assert rd.minimize(jax.jit(push_to_three), 1.0).params == pytest.approx(1.5, rel=1e-3)


def test_float32():
    with jax.enable_x64(False):
        minimum = rd.minimize(rosenbrock, np.array([-1.2, 1]))
        fit = rd.fit(lambda x: jnp.exp(x * jnp.arange(3)), 0.1, np.exp(0.5 * np.arange(3)), 0.1)
    assert minimum.converged and fit.converged and minimum.params.dtype == np.float32
    np.testing.assert_allclose([*minimum.params, fit.params], [1, 1, 0.5], rtol=1e-3)


def test_a_loss_with_a_python_branch():
    minimum = rd.minimize(lambda x: (x - 3) ** 2 if x > 0 else 9 - 6 * x, -1.0)
    assert minimum.params == pytest.approx(3)


def test_a_loss_with_only_a_reverse_mode():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, weight: (2 * x * weight,))
    assert rd.minimize(lambda x: square(x - 3), 1.0).params == pytest.approx(3)


@pytest.mark.slow
def test_the_least_pulse_that_does_the_work():
    # With a penalty on the force's square, it follows the response to each piece.
    edges = np.linspace(0, np.pi, 7)
    response = np.diff(-np.cos(edges))

    def loss(heights):
        return (pushed(rd.pulse(edges, heights)) - 3) ** 2 + 0.1 * heights @ heights

    expected = 3 * response / (response @ response + 0.1)
    np.testing.assert_allclose(rd.minimize(loss, np.zeros(6)).params, expected, rtol=2e-3)


@pytest.mark.slow
def test_the_length_of_a_pulse_and_the_time_of_the_measurement():
    # A unit force for a time T leaves q = cos(t - T) - cos t, which is largest at t = T = pi.
    def loss(x):
        return -pushed(rd.pulse(jnp.array([0, x["T"]]), [1.0]), x["T"] + 0.5 * x["rest"] ** 2)

    best = rd.minimize(loss, {"T": 1.5, "rest": 1.0}).params
    assert best["T"] == pytest.approx(np.pi, abs=0.02) and abs(best["rest"]) < 0.15


@pytest.mark.optimised
@pytest.mark.parametrize("lossy", [False, True])
def test_parameters_that_outgrow_the_step(lossy):
    # The penalty draws omega from 1 to 20, where the first plan's steps would be unstable.
    def loss(omega):
        H = rd.models.from_amplitudes(lambda z: omega * abs(z[0]) ** 2 + 1e-6 * abs(z[0]) ** 4)
        H = rd.lindblad(H, lambda p, q: 0.1 * rd.observables.mean_field(p, q)) if lossy else H
        z = rd.expectation(
            H, rd.coherent_state(20.0), rd.observables.mean_field, [3.0], samples=512
        )
        return (omega - 20) ** 2 + 0.001 * z.value[0, 0].real

    def exact(omega):
        return (omega - 20) ** 2 + 0.02 * np.exp(-0.015 * lossy) * np.cos(3 * (omega + 8e-4))

    minimum = rd.minimize(loss, 1.0)
    omegas = np.linspace(19.5, 20.5, 10001)
    assert minimum.params == pytest.approx(omegas[exact(omegas).argmin()], abs=1e-3)
    assert minimum.loss == pytest.approx(exact(omegas).min(), abs=1e-4)


def test_an_optimum_that_fits_only_its_own_samples():
    # No function of p can predict q in the vacuum, but 24 weights can on 32 samples.
    def loss(weights):
        def miss(p, q):
            return (q[0] - weights @ jnp.sin(np.arange(1, 25) * 1.7 * p[0] + np.arange(24))) ** 2

        settings = {"method": rd.Full(), "sampler": rd.Random(), "samples": 32}
        return rd.expectation(H, rd.WavePacket(0, 0), miss, [0.1], **settings).value[0]

    H = rd.models.harmonic()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        minimum = rd.minimize(loss, np.zeros(24))
    assert any("fits only its own samples" in str(each.message) for each in caught)
    assert minimum.loss < 0.4 < 0.5 < minimum.fresh_loss


def test_parameters_that_an_estimator_refuses_stop_the_run():
    def loss(b):
        alpha = rd.WavePacket(0, 0, b)
        return b + 0 * rd.expectation(rd.models.harmonic(), alpha, position, [1.0]).value[0]

    with pytest.warns(rd.AccuracyWarning, match="at step 3|At step 3") as caught:
        minimum = rd.minimize(loss, 1.0, optax.sgd(0.4))
    assert "positive" in str(caught[-1].message) and minimum.params == pytest.approx(0.2)


@pytest.mark.slow
def test_a_loss_that_averages_over_a_vmap():
    def loss(F):
        ends = jax.vmap(lambda gain: pushed(lambda t: gain * F, samples=256))(gains)
        return jnp.mean((ends - 3) ** 2)

    gains = np.array([0.5, 1.0, 1.5])
    expected = 1.5 * gains.sum() / (gains @ gains)
    assert rd.minimize(loss, 1.0).params == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.1), 2),
        optax.lookahead(optax.sgd(0.1), 5, 0.5),
        optax.contrib.sophia(0.05, weight_decay=0),
    ],
    ids=["MultiSteps", "lookahead", "sophia"],
)
def test_optimisers_with_needs_of_their_own(optimizer):
    best = rd.minimize(lambda x: (x["a"] - 3) ** 2, {"a": 1.0}, optimizer, 400)
    assert best.params["a"] == pytest.approx(3, abs=0.01)


def test_a_model_keeps_its_indices_its_hbar_and_its_symmetry():
    first, x = rd.models.bose_hubbard(4, 1.0, 0.01, periodic=False), jnp.arange(1.0, 5)
    best = rd.minimize(lambda H: (H(x, x[::-1]) - 1) ** 2, first).params
    assert float(best(x, x[::-1])) == pytest.approx(1, abs=1e-5) and best.hbar == 1
    rows, columns, weights = best.hopping.entries()
    J = np.zeros((4, 4))
    J[rows, columns] = weights
    assert len(weights) == 6 and np.all(weights != 1) and np.allclose(J, J.T)
