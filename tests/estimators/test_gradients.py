"""jit, vmap and grad through the estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import PERIOD, case, first_energy, n1

# b (two real entries, a coupling and a chirp), p1, q2, hbar and a parameter of H.
START = jnp.array([1.0, 1.0, 0.0, 0.0, 30.0, 0.0, 1.0, -0.6])
TS = np.array([0.0, 0.02, 0.75, 1.0])
SLOW = pytest.mark.slow


def problem(x, lam=None):
    b = jnp.array([[x[0] + 1j * x[3], x[2]], [x[2], x[1]]])
    alpha = rd.WavePacket(jnp.array([x[4], 40]), jnp.array([0, x[5]]), b, x[6])
    return rd.models.coupled_quartic(x[7] if lam is None else lam), alpha


def assert_matches_differences(function, x, slopes):
    """Along seeded directions that mix every parameter."""
    for direction in np.random.default_rng(0).normal(size=(2, len(x))) * 1e-5:
        difference = (function(x + direction) - function(x - direction)) / 2
        assert slopes @ direction == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "method", "lam"),
    [
        ("n1", rd.Full(), None),
        pytest.param("n1", rd.Auto(), None, marks=SLOW),
        pytest.param("C", rd.Aligned(), None, marks=SLOW),
        ("n1", rd.Reduced(), None),
        pytest.param("C", rd.Reduced(carry=True), None, marks=SLOW),
        pytest.param("C", rd.Reduced(frame="paper"), None, marks=SLOW),
        pytest.param("C", rd.Reduced(integrate_constants=True), None, marks=SLOW),
        pytest.param("C", rd.Reduced([first_energy], integrate_constants=True), 0.0, marks=SLOW),
    ],
    ids=["full", "auto", "aligned", "reduced", "carried", "paper", "recurrences", "lattice"],
)
def test_gradients_match_central_differences(quantity, method, lam):
    settings = {"method": method, "samples": 80, "chunk_size": 32, "check": False}

    def run(x, plan=None):
        if quantity == "n1":
            return rd.expectation(*problem(x, lam), n1, TS, plan=plan, **settings)
        return rd.return_probability(*problem(x, lam), TS, plan=plan, **settings)

    # A gradient holds the default's frame still, as a plan does.
    plan = run(START).plan if isinstance(method, rd.Auto) else None
    slopes = jax.grad(lambda x: run(x).value.sum())(START)
    assert_matches_differences(lambda x: run(x, plan).value.sum(), START, slopes)


@pytest.mark.parametrize("framed", [False, pytest.param(True, marks=SLOW)])
def test_vmap_gives_the_eager_result_with_or_without_a_frame(framed):
    H, alpha, _, ts, _ = case("chaotic_hbar1")

    def run(hbar, method):
        packet = rd.WavePacket(alpha.p, alpha.q, hbar=hbar)
        return rd.return_probability(H, packet, ts[::2], method=method, samples=64, check=False)

    eager = run(0.5, rd.Reduced())
    method = rd.Reduced(frame=rd.find_frame(H, alpha, ts) if framed else "numeric")
    batch = jax.jit(jax.vmap(lambda hbar: run(hbar, method)))(jnp.array([0.5, 1.0]))
    np.testing.assert_allclose(
        [batch.value[0], batch.stderr[0]], [eager.value, eager.stderr], atol=1e-7
    )
    assert (batch.sampled_dims[0], batch.bias) == (2, None)


@pytest.mark.parametrize("mode", [jax.jacfwd, pytest.param(jax.jacrev, marks=SLOW)])
def test_closed_form_gradients_for_an_oscillator(mode):
    def variance(x):
        omega, b, hbar = x
        H, alpha = rd.models.harmonic(omega), rd.WavePacket(0, 0, b, hbar)
        return rd.expectation(H, alpha, lambda p, q: q[0] ** 2, [0.0, 1.0]).value

    def exact(x):
        omega, b, hbar = x
        phase = omega * jnp.array([0.0, 1.0])
        return hbar / 2 * (jnp.cos(phase) ** 2 / b + b * jnp.sin(phase) ** 2 / omega**2)

    x = jnp.array([1.3, 1.0, 0.7])
    np.testing.assert_allclose(mode(variance)(x), mode(exact)(x), atol=1e-6)


@pytest.mark.slow
def test_a_function_of_the_stability_matrix_is_differentiable():
    def trace(rate):
        return jnp.trace(
            rd.stability_matrix(lambda p, q: (p @ p - rate**2 * q @ q) / 2, 0, 0, [2])[0]
        )

    assert jax.grad(trace)(0.8) == pytest.approx(4 * np.sinh(1.6), rel=1e-9)


@pytest.mark.optimised
def test_in_chaos_the_score_gradient_holds_and_the_path_gradient_warns():
    H = rd.models.coupled_quartic()

    def late(p1, key, samples=2**15, **settings):
        alpha = rd.WavePacket(jnp.array([p1, 40]), [0, 0])
        ts = [8 * PERIOD]
        return rd.expectation(
            H, alpha, n1, ts, method=rd.Full(), key=key, samples=samples, **settings
        )

    score = rd.gradient(lambda p1, key: late(p1, key, gradient="score").value[0], 30.0)
    above, below = (late(30 + step, key, 2**20) for key, step in enumerate((0.2, -0.2)))
    difference = (above.value[0] - below.value[0]) / 0.4
    noise = np.hypot(score.stderr, np.hypot(above.stderr[0], below.stderr[0]) / 0.4)
    assert abs(score.grad - difference) < 3 * noise < abs(difference)
    with pytest.warns(rd.GradientNoiseWarning, match="score"):
        rd.gradient(lambda p1, key: late(p1, key, 256).value[0], 30.0)
