"""The split and the integrands, against quadrature on random correlated packets."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._core import as_coordinates
from rdmc_jax._reduction.sliding import SlidingTangents
from tests.cases import random_packet

SEEDS = pytest.mark.parametrize("seed", range(5))


def hermite(dims, order=40):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    points = np.array(list(itertools.product(nodes, repeat=dims)))
    return points, np.prod(list(itertools.product(weights / weights.sum(), repeat=dims)), 1)


def density(packet, x):
    return np.asarray(packet.wigner(*np.split(x, 2, -1)))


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


@pytest.mark.slow
@SEEDS
def test_sliding_leaves_the_whole_integral_unchanged(seed):
    rng = np.random.default_rng(seed)
    beta, columns = random_packet(rng, 2), rng.normal(size=(4, 4)) / 2
    x, u = beta.centroid + rng.normal(size=4) / 2, np.linspace(-14, 14, 1001)[None]
    prepared = beta.prepared()
    sliding = SlidingTangents.at_start(columns[:, :1], columns[:, 1:], 1001).slid(prepared)
    y = as_coordinates(x[:, None] + columns[:, :1] @ u)
    left = sliding.residuals(prepared, jnp.asarray(u), y)
    integrand = left.overlap(left.offset) * np.exp(-(u[0] ** 2) / 2) / np.sqrt(2 * np.pi)
    assert np.trapezoid(integrand, u[0]) == pytest.approx(
        float(rd.paper.gaussian_overlap(beta, x, columns)), rel=1e-8
    )


@pytest.mark.slow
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
