"""NumPy gives what XLA gives, for each operation that planning evaluates on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri

from rdmc_jax._capture import host_function, on_host_if_short, threefry
from rdmc_jax._kernel import Numbering, SobolOrSpherical, draw_chunk


def real(x):
    names = "abs ceil cos exp expm1 floor log log1p sign sin sqrt square tanh isfinite"
    each = [getattr(jnp, name)(x) for name in names.split()]
    each += [x**-2, x**x.T, x / 0, lax.rem(x, 0.3), jnp.maximum(x, jnp.log(x)), jnp.minimum(x, 0)]
    each += [x.sum(0), x.prod(1), jnp.log(x).max(0), x.min(), x.argmax(1), (x > 0).any(0)]
    return [*each, (3 * x).astype(int), x.astype(np.float32), ndtri(jnp.exp(-4 * abs(x)))]


def whole(x):
    n, words = (9 * x).astype(np.int32), (1e8 * abs(x)).astype(np.uint32)
    shifts = [n >> 1, n << 2, lax.shift_right_logical(n, np.int32(3)), words >> 32]
    return [n // 4, n % 4, lax.div(n, np.int32(4)), ~n ^ 5, *shifts, threefry(words[:2], 1, n)]


def complex_and_linear(x):
    z, positive = lax.complex(x, x.T), x @ x.T + jnp.eye(4)
    products = [jnp.einsum("bij,bjk->bki", *[x.reshape(2, 2, 4)[..., :2]] * 2), z @ z.conj()]
    solved = [solve_triangular(z, z.T, turn, low) for turn in range(3) for low in (False, True)]
    solved.append(lax.linalg.triangular_solve(x, x.T, left_side=False, unit_diagonal=True))
    waves = [jnp.fft.fft2(z), jnp.fft.ifft(z, axis=0), jnp.fft.irfft(jnp.fft.rfft(x))]
    roots = [jnp.linalg.cholesky(positive), jnp.linalg.cholesky(-positive)[0, 0]]
    return [abs(z), jnp.sqrt(z), z.real, z.imag, *products, *solved, *waves, *roots]


def moved(x):
    rows, far = (3 * x[0]).astype(int) % 4, jnp.array([[1, 7], [-9, 2]])
    taken = [x[rows], x[:, rows], x[rows, rows[::-1]], x[far], jnp.take(x, far, 1), x[None, ::-2]]
    padded = lax.pad(x, 7.0, [(-1, 2, 1), (1, -2, 0)])
    joined = [jnp.block([[x, x.T]]), jnp.stack(jnp.split(x, 2), 1), jnp.unstack(x, axis=1)]
    return [*taken, padded, *joined, lax.dynamic_slice(x, (rows[0], 9), (2, 3)), jnp.diag(x)]


def controlled(x):
    def step(total, row):
        return 2 * total + row, lax.cond(row[0] > 0, jnp.sin, jnp.cos, total)

    return [lax.scan(step, x[0], x, reverse=way) for way in (False, True)]


def assert_alike(ours, theirs):
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, 1e-10, 1e-13)


@pytest.mark.parametrize("function", [real, whole, complex_and_linear, moved, controlled])
def test_each_operation(function, compilations):
    matrices, jitted = np.random.default_rng(0).normal(size=(5, 4, 4)), jax.jit(function)
    ours = [host_function(jitted.trace(x))(x) for x in matrices]
    assert compilations == []
    assert_alike(ours, list(map(jitted, matrices)))


def test_a_pilot_is_drawn_alike():
    numbering = Numbering.of(np.array(0), np.array(768), 1024, 16)
    inputs = SobolOrSpherical(), jax.random.key(3), numbering, np.array(768)
    draw = jax.jit(draw_chunk, static_argnums=4)
    assert_alike(host_function(draw.trace(*inputs, 5))(inputs), draw(*inputs, 5))


def test_only_what_is_short_and_small_stays_on_the_host():
    summed = on_host_if_short(lambda x: lax.scan(lambda a, b: (a + b, None), x[0], x)[0])
    for shape, kind in {(8, 2): np.ndarray, (4000, 2): jax.Array, (2, 10**5): jax.Array}.items():
        assert isinstance(total := summed(np.ones(shape)), kind)
        assert np.all(total == shape[0] + 1)
