"""Users' functions are known by what they compute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import rounding_error
from tests.cases import assert_within_errors


def test_a_changed_global_is_not_remembered():
    stiffness = 1.0

    def spring(p, q):
        return (p @ p + stiffness * q @ q) / 2

    before = rd.trajectory(spring, 0, 1, [1])[1]
    stiffness = 4.0
    np.testing.assert_allclose(
        [before[0, 0], rd.trajectory(spring, 0, 1, [1])[1][0, 0]], np.cos([1, 2])
    )


def test_a_mended_derivative_rule_is_not_served_the_old_code():
    def end(slope):
        @jax.custom_jvp
        def V(q):
            return q**2 / 2

        V.defjvp(lambda q, dq: (V(*q), slope * q[0] * dq[0]))
        return rd.trajectory(lambda p, q: p @ p / 2 + V(q[0]), 0, 1, [1])[1][0, 0]

    np.testing.assert_allclose([end(4), end(1)], np.cos([2, 1]))


def test_a_value_passed_through_a_reference_is_not_taken_for_a_constant():
    def f(p, q):
        box = jax.new_ref(jnp.zeros(()))
        box[...] = q[0] ** 4
        return box[...]

    estimate = rd.expectation(rd.models.harmonic(), rd.WavePacket(0, 0), f, [1], check=False)
    assert_within_errors(estimate, np.array(0.75))


def test_for_one_degree_of_freedom_H_may_keep_its_axis():
    q = rd.trajectory(lambda p, q: p**2 / 2 + q**2 / 2, 0, 1, [1])[1]
    assert q[0, 0] == pytest.approx(np.cos(1))


def test_a_complex_number_to_a_float_power():
    def field(power):
        H = rd.models.from_amplitudes(lambda z: jnp.sum((z.conj() * z) ** power))
        return rd.expectation(
            H, rd.coherent_state(2.0), lambda p, q: q[0], [0.1], method=rd.Full(), samples=256
        ).value

    np.testing.assert_allclose(field(2.0), field(2), rtol=1e-7)


@jax.custom_vjp
def half_square(x):
    return x * x / 2


half_square.defvjp(lambda x: (half_square(x), x), lambda x, g: (g * x,))


def looped_square(x):
    return jax.lax.while_loop(
        lambda both: both[0] < 2, lambda both: (both[0] + 1, both[1] * x), (0, 1.0)
    )[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("V", "f", "method", "refusal"),
    [
        (half_square, jnp.square, rd.Full(), None),
        (half_square, jnp.square, rd.Reduced(), r"H must .*custom_vjp.*custom_jvp.*rd.Full"),
        (looped_square, jnp.square, rd.Full(), r"H must .*while_loop.*lax.scan"),
        (lambda x: x * x / 2, looped_square, rd.Reduced(), None),
        (lambda x: x * x / 2, lambda x: 2 * half_square(x), rd.Aligned(), None),
        (lambda x: x * x / 2, half_square, rd.Reduced(), r"f must .*custom_vjp.*rd.Aligned"),
    ],
)
def test_what_lacks_a_derivative_works_or_is_told_what_would(V, f, method, refusal):
    problem = lambda p, q: p @ p / 2 + V(q[0]), rd.WavePacket(0, 0), lambda p, q: f(q[0]), [1]
    if refusal:
        with pytest.raises(TypeError, match=refusal):
            rd.expectation(*problem, method=method)
    else:
        assert_within_errors(rd.expectation(*problem, method=method, check=False), np.array(0.5))


def test_the_rounding_error_sees_cancellation():
    def error(function):
        return rounding_error(function, jnp.zeros(1), jnp.full(1, 1e-6)) / np.finfo(float).eps

    assert 0.05 < error(lambda p, q: 1 - jnp.cos(q[0])) < 10
    assert error(lambda p, q: 2 * jnp.sin(q[0] / 2) ** 2) < 1e-10
