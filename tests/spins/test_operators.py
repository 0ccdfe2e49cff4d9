"""A function of spins 1/2 stands for its operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import rdmc_jax as rd
from rdmc_jax._capture import capture
from rdmc_jax._core import PhaseSpace
from rdmc_jax._physics import System, as_operator
from rdmc_jax.observables import histogram
from tests.spins.classical import along_x, assert_agrees, lowering

RNG, SPACE = np.random.default_rng(0), PhaseSpace(0, (0.5,) * 4)
S, J = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 4))
Z, TOTAL, DOWN = S[:, 2], S.sum(0), rd.spin_state([[0, 0, -1]] * 4)


def symbol(f, space=SPACE):
    mended = as_operator("f", f, capture("f", f, space, may_be_timed=True), space)
    return mended.at(2.0)(*space.point(jnp.asarray(S)))


@pytest.mark.slow
def test_a_sum_of_squares_is_a_constant():
    result = rd.expectation(lambda s: (s[:, 2] ** 2).sum(), along_x(2), lambda s: s[0, 0], [np.pi])
    assert_agrees(result, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda s: s[:, 2] @ s[:, 2] + s[0, 0] * s[0, 1], 1),
        (lambda s: s[:, 2] @ J @ s[:, 2], Z @ J @ Z - J.diagonal() @ (Z * Z - 0.25)),
        (lambda s: jnp.outer(s[:, 2], s[:, 2]), np.outer(Z, Z) - np.diag(Z * Z - 0.25)),
        (lambda s: lowering(s) ** 2 + abs(lowering(s)) ** 2, 0.5),
        (lambda s, t: t * (s[:, 2] + 0.5) ** 2, 2 * Z + 1),
        (lambda s: s[:, 2] ** 3 + (s[:, 2] > 0), 1.25 * Z + 0.5),
        (
            lambda s: jnp.exp(s[0, 2]) * (s[0, 2] * s[1, 2]) ** 2,
            (np.cosh(0.5) + 2 * Z[0] * np.sinh(0.5)) / 16,
        ),
        (lambda s: s[:, 2].sum() ** 2 + 3 * (s[:, 2] ** 2).sum(), TOTAL[2] ** 2 + 3),
    ],
)
def test_own_products_are_replaced(f, truth):
    np.testing.assert_allclose(symbol(f), truth, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda s: abs(lowering(s).sum()) ** 2 + jnp.outer(s.sum(0), s.sum(0)),
        lambda s: s[:, 2].sum() ** 2 - (s[:, 2] ** 2).sum(),
        lambda s: jnp.linalg.norm(s.sum(0)),
    ],
)
def test_functions_of_collective_spins_are_kept(f):
    np.testing.assert_allclose(symbol(f), f(S))


def test_larger_spins_keep_their_squares():
    space = PhaseSpace(0, (0.5, 1.0, 0.5, 2.0))
    np.testing.assert_allclose(
        symbol(lambda s: s[:, 2] ** 2, space), [0.25, Z[1] ** 2, 0.25, Z[3] ** 2]
    )


@pytest.mark.slow
def test_a_mended_hamiltonian_keeps_its_split_and_its_gradient():
    assert System.of(lambda s: s[:, 2] @ J @ s[:, 2] + s[:, 0].sum(), SPACE).split
    slope = jax.jit(jax.grad(lambda J: symbol(lambda s: s[:, 2] @ J @ s[:, 2])))(J)
    np.testing.assert_allclose(slope, np.outer(Z, Z) - np.diag(Z * Z - 0.25), atol=1e-12)


def test_what_cannot_be_replaced_warns():
    with pytest.warns(rd.AccuracyWarning, match="not linear in several spins"):
        symbol(lambda s: jnp.sum((s[1:, 2] * s[:-1, 2]) ** 2))


@pytest.mark.slow
def test_a_count_of_independent_spins_is_binomial():
    def excited(s):
        return jnp.sum(s[:, 2] + 0.5)

    f = histogram(excited, np.arange(-1, 7))  # Every value lies on an edge.
    result = rd.expectation(rd.models.spins(field=[1, 0, 0]), DOWN, f, [np.pi / 4])
    assert_agrees(result, binom.pmf(np.arange(-1, 6), 4, np.sin(np.pi / 8) ** 2))


@pytest.mark.slow
def test_a_count_may_have_signs_and_leave_spins_out():
    f = histogram(lambda s: jnp.array([s[0, 2] - s[1, 2], 3 * s[2, 2]]), [-2, -0.5, 0.5, 2])
    up = Z + 0.5
    first = [(1 - up[0]) * up[1], up[0] * up[1] + (1 - up[0]) * (1 - up[1]), up[0] * (1 - up[1])]
    np.testing.assert_allclose(symbol(f), [first, [1 - up[2], 0, up[2]]], atol=1e-12)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda s: s[0, 2] * s[1, 2], "not linear"),
        (lambda s: abs(s[:, 2].sum()), "not linear"),
        (lambda s: s[0, 2] + 2 * s[1, 2], "different weights"),
    ],
)
def test_any_other_histogram_is_refused(f, cause):
    with pytest.raises(ValueError, match=f"^f must be a count of spins.*{cause}"):
        symbol(histogram(f, [0, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_short_run_holds_every_start_of_a_few_spins(count):
    for key, rounds in enumerate([2, 6, 8] if count == 1 else [1, 3, 8]):
        samples = rounds * 4**count
        signs = rd.Orthogonal().draw(jax.random.key(key), jnp.arange(samples), 2 * count, samples)
        each = np.unique(signs.normals, axis=1, return_counts=True)[1]
        assert len(each) == 4**count and np.ptp(each) == 0


@pytest.mark.slow
def test_an_optimiser_cannot_excite_a_spin_beyond_1():
    def loss(field):
        H, down = rd.models.spins(field=field), rd.spin_state([0, 0, -1])
        return -rd.expectation(H, down, lambda s: s[0, 2] + 0.5, [1.0], samples=32).value[0]

    assert rd.minimize(loss, np.array([1, 0.5, 0.3])).loss == pytest.approx(-1, abs=1e-7)
