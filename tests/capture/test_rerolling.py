"""A Python loop is turned back into operations on arrays, and stays the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import capture
from tests.cases import looped_ring, ring

D = 24
WEIGHTS = np.random.default_rng(0).normal(size=(D, D))


def disordered_chain(p, q):
    bonds = sum(float(WEIGHTS[0, i]) * (q[i + 1] - q[i]) ** 4 for i in range(D - 1))
    return sum(p[i] ** 2 / (i + 1) for i in range(D)) - bonds


def particles_in_a_plane(p, q):
    x = q.reshape(-1, 2)
    pairs = [(i, j) for i in range(len(x)) for j in range(i)]
    return p @ p / 2 + sum(1 / jnp.sqrt(1 + jnp.sum((x[i] - x[j]) ** 2)) for i, j in pairs)


def listed(p, q):
    return jnp.array([jnp.sin(q[(5 * i) % D]) * p[-1 - i] + i for i in range(D)])


def with_a_partial_sum_used_twice(p, q):
    number = sum(p[i] ** 2 + q[i] ** 2 for i in range(D))
    return number - sum(jnp.where(q[i] > 0, q[i], -2 * q[i]) / number for i in range(D))


def with_rows_of_a_matrix(p, q):
    return sum((WEIGHTS[i] @ q) ** 2 * jnp.cos(p[i] - q[0]) * p[i] for i in range(D))


def recursive(p, q):
    x = 0.0
    for i in range(D):
        x = jnp.tanh(x + q[i]) * p[i] + x
    return x


def assert_same_function(captured, function, seed):
    point = np.random.default_rng(seed).normal(size=(2, D))
    for transform in (lambda f: f, lambda f: jax.jacrev(f, (0, 1))):
        ours, theirs = (jax.jit(transform(f))(*point) for f in (captured.__call__, function))
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def equations(function):
    return len(jax.jit(function).trace(np.zeros(D), np.zeros(D)).jaxpr.eqns)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [looped_ring, disordered_chain, particles_in_a_plane, listed, with_a_partial_sum_used_twice],
)
def test_a_loop_shrinks_and_keeps_its_values_and_derivatives(function):
    captured = capture("f", function, D)
    assert len(captured.program.jaxpr.eqns) < equations(function) / 4
    assert_same_function(captured, function, 1)


@pytest.mark.parametrize(
    "function", [with_rows_of_a_matrix, pytest.param(recursive, marks=pytest.mark.slow)]
)
def test_other_loops_keep_their_values_too(function):
    assert_same_function(capture("f", function, D), function, 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_sums_of_a_few_forms(seed):
    rng = np.random.default_rng(seed)
    forms = [
        lambda a, b, c: c * a * b,
        lambda a, b, c: c * a * a,
        lambda a, b, c: (a - b) ** 2 - c,
        lambda a, b, c: (c - b) ** 3 + jnp.cos(a),
    ]
    terms = rng.integers([len(forms), 2, 2, D, D, 3], size=(60, 6)).tolist()

    def function(p, q):
        total = 0.0
        for form, subtract, half, i, j, number in terms:
            term = forms[form]((p, q)[half][i], q[j], number / 2)
            total = total - term if subtract else term + total
        return total

    assert_same_function(capture("f", function, D), function, seed)


@pytest.mark.slow
def test_a_looped_ring_moves_as_the_model_and_an_edit_compiles_nothing(compilations):
    alpha, ts = ring(16, 100)[1], [0.5, 2.0]

    def field(H):
        return rd.expectation(H, alpha, lambda p, q: q[0], ts, method=rd.Full(), samples=64).value

    field(looped_ring)
    compilations.clear()
    edited = field(lambda p, q: looped_ring(p, q, 0.002))
    assert compilations == []
    np.testing.assert_allclose(edited, field(ring(16, 100, 0.002)[0]), rtol=1e-6)


def test_a_much_larger_loop_is_told_how_to_vectorise():
    with pytest.warns(UserWarning, match=r"separate operations.*jnp\.roll"):
        capture("H", looped_ring, 256)
