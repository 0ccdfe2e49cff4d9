"""A rewritten function is the user's own, in its values and its derivatives, or is not used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rdmc_jax as rd
from rdmc_jax._capture import capture, capturing, lanes, may_jump, values
from rdmc_jax._core import Coordinates
from tests.cases import looped_ring

M = np.array([[1.0, 2.0], [-3.0, 0.5]])


def assert_same_values(function, dof):
    p, q = np.random.default_rng(0).normal(size=(2, dof, 5))
    ours = values(capture("H", function, dof), Coordinates(jnp.asarray(p), jnp.asarray(q)))
    np.testing.assert_allclose(ours, jax.jit(jax.vmap(function, 1))(p, q), rtol=1e-11)


def test_a_broadcast_that_transposes():
    def H(p, q):
        return jnp.sum(p[:, None, None] * lax.broadcast_in_dim(M, (2, 2, 1), (1, 0)) * q[:, None])

    assert lanes._can_rewrite(capture("H", H, 2).program)
    assert_same_values(H, 2)


def test_a_loop_whose_terms_have_a_custom_derivative_is_rolled_up():
    def H(p, q):
        return p @ p / 2 + sum(jax.nn.softplus(q[i] - q[i - 1]) for i in range(24))

    assert len(capture("H", H, 24).program.jaxpr.eqns) < 50
    assert_same_values(H, 24)


def failing(rewrite):
    def spoilt(jaxpr, closure):
        raise AssertionError

    return spoilt


def miscounting(rewrite):
    def spoilt(jaxpr, closure):
        jaxpr, closure = rewrite(jaxpr, closure)
        last = max(i for i, each in enumerate(jaxpr.eqns) if each.primitive is lax.add_p)
        wrong = jaxpr.eqns[last].replace(primitive=lax.sub_p)
        return jaxpr.replace(eqns=[*jaxpr.eqns[:last], wrong, *jaxpr.eqns[last + 1 :]]), closure

    return spoilt


@pytest.mark.parametrize("spoil", [failing, miscounting])
@pytest.mark.parametrize("name", ["with_literals_lifted", "rerolled"])
def test_a_faulty_rewrite_is_not_used(monkeypatch, name, spoil):
    monkeypatch.setattr(capturing, name, spoil(getattr(capturing, name)))
    assert_same_values(lambda p, q: looped_ring(p, q) + p @ q, 10)


@pytest.mark.parametrize("spoil", [failing, miscounting])
def test_faulty_real_arithmetic_is_not_used(monkeypatch, spoil):
    monkeypatch.setattr(capturing, "in_real_arithmetic", spoil(capturing.in_real_arithmetic))
    assert_same_values(lambda p, q: jnp.sum(abs(q + 1j * p) ** 2), 2)


@pytest.mark.parametrize("power", [3, 5], ids=["wrong", "failing"])
def test_a_faulty_form_on_scalars_is_not_used(monkeypatch, power):
    faulty = (lambda x, axes, **_: np.prod(x, axes)) if power == 3 else None
    monkeypatch.setitem(lanes._REARRANGING, "reduce_sum", faulty)
    assert_same_values(lambda p, q: jnp.sum(p**power * q), 3)


@pytest.mark.parametrize(
    ("V", "jumps"),
    [
        (lambda q: jnp.copysign(1.0, q[0]), True),
        (lambda q: jnp.searchsorted(np.array([0.0, 1.0]), q[0]) * 1.0, True),
        (lambda q: jnp.argsort(q)[0] * 1.0, True),
        (lambda q: lax.top_k(q, 1)[1][0] * 1.0, True),
        (lambda q: jnp.arctan2(q[0], q[1]), True),
        (lambda q: lax.reduce_precision(q[0], 5, 2), True),
        (jax.checkpoint(lambda q: jnp.where(q[0] > 0, 1.0, 0.0)), True),
        (lambda q: jnp.sort(q)[0] + jnp.abs(q[1]) + jax.nn.softplus(q[0]), False),
        (lambda q: lax.fori_loop(0, 3, lambda i, x: jnp.where(i > 1, jnp.sin(x), x), q[0]), False),
    ],
)
def test_only_what_is_known_to_be_continuous_cannot_jump(V, jumps):
    assert may_jump(capture("H", lambda p, q: p @ p + V(q), 2)) == jumps


@pytest.mark.slow
def test_a_constant_with_an_infinite_slope_has_no_tangent():
    def H(p, q):
        return (p @ p + q @ q) ** 2 / 8 + (jnp.sqrt(0.0) + jnp.sqrt(np.zeros(1))[0]) * q[0]

    def mean(q):
        return rd.expectation(H, rd.WavePacket(0, q), lambda p, q: q[0], [1.0], samples=4096).value[
            0
        ]

    def exact(q):
        """Kerr's oscillator turns each point at the rate |z|^2."""
        return (q * jnp.exp(-0.5j * q * q / (1 + 0.5j)) / (1 + 0.5j) ** 2).real

    forward = jax.jvp(mean, (1.0,), (1.0,))[1]
    assert forward == pytest.approx(float(jax.grad(exact)(1.0)), abs=5 * 4096**-0.5)
    assert forward == pytest.approx(float(jax.grad(mean)(1.0)), rel=1e-9)
