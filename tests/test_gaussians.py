"""Packets, the split and the overlap, against quadrature on random correlated packets."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._core import as_halves
from rdmc_jax._integrands.sliding import SlidingTangents
from tests.cases import random_packet

SEEDS = pytest.mark.parametrize("seed", range(5))


def hermite(dims, order=40):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    points = np.array(list(itertools.product(nodes, repeat=dims)))
    return points, np.prod(list(itertools.product(weights / weights.sum(), repeat=dims)), 1)


def density(packet, x):
    return np.asarray(packet.wigner(*np.split(x, 2, -1)))


@SEEDS
def test_the_shape_matrix_and_its_symplectic_factor(seed):
    alpha, form = random_packet(np.random.default_rng(seed), 3), rd.paper.omega(3)
    inverse, d = np.linalg.inv(alpha.b.real), alpha.b.imag
    A = np.block([[inverse, inverse @ d], [d @ inverse, alpha.b.real + d @ inverse @ d]])
    factor = alpha.symplectic_factor
    np.testing.assert_allclose([alpha.A, factor.T @ factor], [A, A], atol=1e-12)
    np.testing.assert_allclose(factor.T @ form @ factor, form, atol=1e-12)
    np.testing.assert_allclose(alpha.covariance, 0.35 * np.linalg.inv(A), atol=1e-12)


@SEEDS
def test_the_density_is_the_wigner_transform_of_the_wave_function(seed):
    rng = np.random.default_rng(seed)
    alpha = random_packet(rng, 1)
    b, p0, q0 = alpha.b[0, 0], alpha.p[0], alpha.q[0]

    def psi(x):
        norm = (b.real / (np.pi * 0.7)) ** 0.25
        return norm * np.exp((-b * (x - q0) ** 2 / 2 + 1j * p0 * (x - q0)) / 0.7)

    (p, q), x = alpha.centroid + rng.normal(size=2) / 2, np.linspace(-20, 20, 4001)
    transform = np.trapezoid(np.exp(1j * p * x / 0.7) * psi(q - x / 2) * psi(q + x / 2).conj(), x)
    assert alpha.wigner(p, q) == pytest.approx(transform.real / (2 * np.pi * 0.7), rel=1e-9)


def test_coherent_states():
    by_z = rd.coherent_state([2, 3j], hbar=0.5)
    by_number = rd.coherent_state(occupations=[4, 9], phases=[0, np.pi / 2], hbar=0.5)
    np.testing.assert_allclose([by_z.centroid, by_number.centroid], [[0, 3, 2, 0]] * 2, atol=1e-14)
    np.testing.assert_allclose(by_z.covariance, np.eye(4) / 4)


@SEEDS
def test_the_overlap_equals_quadrature(seed):
    rng = np.random.default_rng(seed)
    beta, image = random_packet(rng, 2), rng.normal(size=(4, 2)) / 4
    x, (w, weights) = beta.centroid + rng.normal(size=4) / 2, hermite(2, 80)
    direct = (2 * np.pi * 0.7) ** 2 * weights @ density(beta, x + w @ image.T)
    assert rd.paper.gaussian_overlap(beta, x, image) == pytest.approx(direct, rel=1e-7)


@SEEDS
def test_any_split_gives_the_marginal_and_the_conditional_by_quadrature(seed):
    """The conditional mean is what gives the paper's cross term its sign."""
    rng = np.random.default_rng(seed)
    alpha, beta, (U, W) = random_packet(rng, 1), random_packet(rng, 1), rng.normal(size=(2, 2, 1))
    start, spread, offset = rd.paper.gaussian_split(alpha, U, W)
    xi, s = rng.normal(size=1), np.linspace(-60, 60, 20001)[:, None]
    line = alpha.centroid + start @ xi + s * spread.T
    marginal = np.trapezoid(density(alpha, line), s[:, 0]) * abs(
        np.linalg.det(np.hstack([start, spread]))
    )
    assert marginal == pytest.approx(np.exp(-(xi[0] ** 2) / 2) / np.sqrt(2 * np.pi), rel=1e-8)
    direct = (
        2 * np.pi * 0.7 * density(alpha, line) @ density(beta, line) / density(alpha, line).sum()
    )
    mean = alpha.centroid + start @ xi + spread @ offset @ xi
    assert rd.paper.gaussian_overlap(beta, mean, spread) == pytest.approx(direct, rel=1e-8)
    assert abs(np.linalg.det(np.hstack([start, U]))) < 1e-12


@SEEDS
def test_sliding_leaves_the_whole_integral_unchanged(seed):
    rng = np.random.default_rng(seed)
    beta, columns = random_packet(rng, 2), rng.normal(size=(4, 4)) / 2
    x, u = beta.centroid + rng.normal(size=4) / 2, np.linspace(-14, 14, 1001)[None]
    sliding = SlidingTangents.at_start(columns[:, :1], columns[:, 1:], 1001).slid(beta)
    y = as_halves(x[:, None] + columns[:, :1] @ u)
    left = sliding.residuals(beta, jnp.asarray(u), y)
    integrand = left.overlap(left.offset) * np.exp(-(u[0] ** 2) / 2) / np.sqrt(2 * np.pi)
    assert np.trapezoid(integrand, u[0]) == pytest.approx(
        float(rd.paper.gaussian_overlap(beta, x, columns)), rel=1e-8
    )


@SEEDS
def test_the_terms_of_int3_equal_quadrature_over_the_conditional(seed):
    """In free motion the paper's arcs are straight, so the expansion of a quadratic is exact."""
    rng = np.random.default_rng(seed)
    shape = random_packet(rng, 1)
    alpha, (z, weights) = rd.WavePacket(9, 2, shape.b, 0.7), hermite(2, 4)

    def f(p, q):
        return q[0] ** 2 + p[0] * q[0]

    terms = rd.paper.expectation_terms(
        lambda p, q: 3 * p[0], alpha, f, [0.0, 1.0], sampler=rd.Grid(8.0), samples=41
    ).value
    p, q = np.asarray(alpha.centroid + z @ alpha.factor.T).T
    direct = [weights @ f(p[None], q[None] + 3 * t) for t in (0, 1)]
    np.testing.assert_allclose(sum(terms.values()), direct, rtol=1e-10)
    assert all(abs(terms[name][0]) > 1e-6 for name in ("mean_shift", "mean_square", "variance"))
