"""The spherical-radial rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rdmc_jax as rd
from tests.cases import assert_covers, assert_within_errors

H, ALPHA, TS = rd.models.harmonic(), rd.WavePacket(0.3, 1), np.array([0.0, 1.0])
MEAN = np.cos(TS) + 0.3 * np.sin(TS)


def cosine(p, q):
    return jnp.cos(q[0])


def run(f=cosine, H=H, alpha=ALPHA, **settings):
    return rd.expectation(H, alpha, f, TS, method=rd.Full(), sampler=rd.Spherical(), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("dims", [1, 4, 6, 33])
def test_every_block_has_the_first_three_moments(dims):
    size = rd.Spherical.block(dims)
    z, weights = rd.Spherical().draw(jax.random.key(dims), size + jnp.arange(size), dims, 0)
    for subscripts, moment in [("ai,i", 0), ("ai,bi,i", np.eye(dims)), ("ai,bi,ci,i", 0)]:
        found = np.einsum(subscripts, *[z] * subscripts.count(","), weights) / size
        np.testing.assert_allclose(found, moment, atol=1e-13)


@pytest.mark.parametrize("column", [0, 5])
def test_each_column_is_uniform_on_the_sphere_at_a_chi_radius(column):
    z = np.asarray(
        rd.Spherical().draw(jax.random.key(0), 16 * jnp.arange(8000) + 2 * column, 8, 0)[0]
    )
    squares = (z**2).sum(0)
    assert scipy.stats.kstest(squares, scipy.stats.chi2(10).cdf).pvalue > 1e-3
    for axis in (np.eye(8)[3], np.full(8, 8**-0.5)):
        cosines = axis @ z / np.sqrt(squares)
        assert scipy.stats.kstest((cosines + 1) / 2, scipy.stats.beta(3.5, 3.5).cdf).pvalue > 1e-3


def test_a_cubic_and_its_gradient_are_exact_in_whole_blocks():
    def cube(b):
        return run(lambda p, q: q[0] ** 3, alpha=rd.WavePacket(0.3, 1, b), samples=30)

    def exact(b):
        return MEAN**3 + 1.5 * MEAN * (np.cos(TS) ** 2 / b + b * np.sin(TS) ** 2)

    estimate = cube(2.0)
    assert estimate.samples == 24 and estimate.stderr.max() < 1e-12
    np.testing.assert_allclose(estimate.value, exact(2.0), rtol=1e-7)
    slope = jax.grad(lambda b: cube(b).value[1])(2.0)
    assert slope == pytest.approx(float(jax.grad(lambda b: exact(b)[1])(2.0)), rel=1e-6)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_count_the_blocks():
    assert_covers(lambda key: run(samples=1024, key=key), np.cos(MEAN) * np.exp(-1 / 4))
    three = run(samples=24)
    reach = scipy.stats.t(2).ppf(0.975)
    np.testing.assert_allclose(three.interval()[1], three.value + reach * three.stderr)


def test_chunks_checkpoints_targets_and_mergers(tmp_path):
    whole = run(samples=4096)
    run(samples=1000, checkpoint=tmp_path / "run.nc", chunk_size=48)
    extended = run(samples=4096, checkpoint=tmp_path / "run.nc", chunk_size=48)
    np.testing.assert_allclose(
        [extended.value, extended.stderr], [whole.value, whole.stderr], rtol=1e-9
    )
    met = run(samples=2**20, target_stderr=0.6 * float(whole.stderr.max()))
    assert met.converged and 4096 < met.samples <= 2**15
    assert_within_errors(rd.merge([extended, run(key=1)]), np.cos(MEAN) * np.exp(-1 / 4))


def test_too_few_samples_for_a_block():
    with pytest.raises(ValueError, match="one block of rd.Spherical.*8 in 2 dimensions.*got 7"):
        run(samples=7)
    assert np.isnan(run(samples=8).stderr).all()


def test_a_centre_where_the_force_or_f_is_not_finite_does_no_harm():
    def norm_squared(p, q):
        return (p @ p + jnp.linalg.norm(q) ** 2) / 2

    def f(p, q):
        return q[0] ** 2 / (q @ q)

    estimate = run(f, norm_squared, rd.WavePacket([0, 0], [0, 0]))
    assert estimate.failed == 0
    assert_within_errors(estimate, np.array(0.5))


@pytest.mark.slow
def test_failed_trajectories_are_left_out_as_under_any_sampler():
    def hill(p, q):
        return (p @ p + q @ q) / 2 - jnp.sum(q**4) / 4

    problem = hill, rd.WavePacket(0, 0, hbar=0.1), lambda p, q: jnp.cos(3 * q[0]), [20.0]
    with pytest.warns(rd.AccuracyWarning, match="left out of the mean"):
        ours, sobol = (
            rd.expectation(*problem, method=rd.Full(), sampler=each)
            for each in (rd.Spherical(), rd.Sobol())
        )
    assert ours.failed > 100
    assert abs(ours.value - sobol.value) < 4 * np.hypot(ours.stderr, sobol.stderr)
